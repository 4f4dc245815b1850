"""What the learners of one number share."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Gaussian
from bayes_cortex.core._contract import Output, Traits, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree
from bayes_cortex.models.updating._gaussian import Measurement, checked_numbers


class Estimate(NamedTuple):
    mean: Scalar
    variance: Scalar

    @property
    def belief(self) -> Gaussian:
        return Gaussian(self.mean[None], self.variance[None, None])


class Estimator(Updater):
    """It sees numbers with noise, and believes in a normal. A subclass defines `step`.

    Attributes:
        noise: The standard deviation of an observation, unless that brings its own.
        start: With `spread`, the mean and standard deviation of the first belief.
    """

    noise: Scalar = parameter("positive", prior=(math.log(0.2), 1.5, 1))
    start: Scalar = parameter("real")
    spread: Scalar = parameter("nonnegative", prior=(math.log(0.3), 1.5, 1))

    def __init__(self, noise: Numbers, start: Numbers, spread: Numbers) -> None:
        self.noise, self.start = checks.floats("noise", noise, 0), checks.floats("start", start, 0)
        self.spread = checks.floats("spread", spread, 0)

    def init(self, key: Key) -> tuple[Estimate, Tree]:
        """The state is the estimate, and one more number whose meaning is the subclass's."""
        return Estimate(self.start, self.spread**2), jnp.zeros_like(self.start)

    def skip(self, state: tuple[Estimate, Tree], observation: Tree) -> tuple[Tree, Output]:
        return state, Output(self.peek(state), jnp.zeros_like(self.noise))

    def peek(self, state: tuple[Estimate, Tree]) -> Gaussian:
        return state[0].belief

    @property
    def traits(self) -> Traits:
        return Traits(reads_evidence=True)

    def prepare(self, observations: Tree, steps: Steps) -> Measurement:
        return checked_numbers(observations, steps)
