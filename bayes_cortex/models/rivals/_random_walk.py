"""The Kalman filter for one number (Kalman 1960)."""

import math

import jax.numpy as jnp
from jax.scipy.stats import norm

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Numbers, Scalar, Tree
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.rivals._estimator import Estimate, Estimator
from bayes_cortex.models.updating._gaussian import measured


class RandomWalk(Estimator):
    """Exact Bayes for a number that takes a normal step between trials.

    Args:
        drift: The standard deviation of a step.
        noise: That of an observation.
        start: With `spread`, the mean and standard deviation at the first observation.
    """

    drift: Scalar = parameter("nonnegative", free=True, prior=(math.log(0.1), 1.5, 1))

    def __init__(
        self, drift: Numbers, *, noise: Numbers = 1.0, start: Numbers = 0.0, spread: Numbers = 1.0
    ) -> None:
        super().__init__(noise, start, spread)
        self.drift = checks.floats("drift", drift, 0)

    def skip(self, state: tuple[Estimate, Scalar], observation: Tree) -> tuple[Tree, Output]:
        (mean, variance), begun = state
        ahead = Estimate(mean, variance + begun * self.drift**2)
        return super().skip((ahead, jnp.ones_like(begun)), observation)

    def step(self, state: tuple[Estimate, Scalar], observation: Tree) -> tuple[Tree, Output]:
        ((mean, variance), begun), _ = self.skip(state, observation)
        value, noise = measured(observation, self.noise)
        total = variance + noise**2
        after = Estimate(mean + variance / total * (value - mean), variance / total * noise**2)
        return (after, begun), Output(after.belief, -norm.logpdf(value, mean, jnp.sqrt(total)))


def for_task(spec: TaskSpec) -> Updater:
    drift = spec.scale.noise / (4 if spec.has_arms else 1)
    return spec.over_numbers(
        lambda scale: RandomWalk(drift, noise=scale.noise, start=scale.start, spread=scale.spread)
    )
