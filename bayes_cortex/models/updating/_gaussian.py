"""A world whose state is a number on a grid, and is seen with normal noise."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Numbers, Scalar, Seed, Tree
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._world import World


class Measurement(NamedTuple):
    """Numbers [steps], each with the standard deviation of its own noise."""

    value: Numbers
    noise: Numbers = None


def measured(observation: Tree, noise: Scalar) -> tuple[Scalar, Scalar]:
    """A step's value and noise. A bare number has the model's `noise`."""
    value, own = observation if isinstance(observation, Measurement) else (observation, None)
    return jnp.asarray(value, noise.dtype), noise if own is None else jnp.asarray(own, noise.dtype)


def checked_numbers(observations: Tree, steps: Steps) -> Measurement:
    value, noise = observations if isinstance(observations, Measurement) else (observations, None)
    value = checks.numeric("observations", value)
    checks.require_shape("observations", value, steps.shape, "one number per step")
    value = steps.without_unseen(value)
    noise = None if noise is None else steps.without_unseen(checks.numeric("noise", noise), 1)
    if not checks.is_traced((value, noise)):
        rule = "must be finite; mark a missing one with observed="
        checks.require("observations", value, np.isfinite(value), rule)
        if noise is not None:
            checks.require(
                "noise", noise, (noise > 0) & np.isfinite(noise), "must be finite and above 0"
            )
    return Measurement(
        jnp.asarray(value, float), None if noise is None else jnp.asarray(noise, float)
    )


class GaussianWorld(World):
    """Build it with `bc.tasks.gaussian`. Surprise is that of a density.

    A threshold on surprise counts from the least that is possible, log(noise * sqrt(2 pi)), so that
    it means the same in any unit.
    """

    noise: Scalar = parameter("positive", default=1.0)

    def __init__(self, values: Numbers, noise: Numbers) -> None:
        super().__init__(np.full(len(values), 1 / len(values)), values=values)
        self.noise = checks.floats("noise", noise, 0)

    def sample(self, key: Seed, steps: int, *, hazard: Numbers = 0.0) -> tuple[Array, Array]:
        """Draw hidden states, as indices into `values`, and the numbers that are seen."""
        first, second = jax.random.split(checks.as_key(key))
        states, _ = World(self.prior, np.ones((self.states, 1))).sample(first, steps, hazard=hazard)
        return states, jnp.asarray(self.values)[states] + self.noise * jax.random.normal(
            second, (steps,)
        )

    def prepare(self, observations: Tree, steps: Steps) -> Any:
        return checked_numbers(observations, steps)

    def _evidence(self, observation: Tree) -> tuple[Evidence, Scalar]:
        value, noise = measured(observation, self.noise)
        logs = -(((value - jnp.asarray(self.values)) / noise) ** 2) / 2
        return Evidence(log_likelihood=logs), jnp.log(noise) + math.log(2 * math.pi) / 2

    def _bounds(self, evidence: Evidence) -> None:
        """Far from an observation, the likelihood underflows."""
