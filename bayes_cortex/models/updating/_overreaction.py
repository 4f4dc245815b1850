"""Updating that overreacts to the latest observation."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Index, Numbers, Scalar
from bayes_cortex.models.updating._filter import Conditioned, FilterState, WorldFilter
from bayes_cortex.models.updating._world import World


class Overreaction(WorldFilter):
    """Mix the Bayesian posterior with the bare likelihood (Kawakami 2025, Eq. 5.4).

    Evidence that is impossible gives infinite surprise, and the predicted belief takes the place
    of the posterior in the mixture.

    Args:
        world: What the observer knows.
        gamma: The weight of the likelihood: 0 is Bayes, and 1 forgets the past. One number, or one
            per step, counted from the start and without padding.
        hazard: The chance, between two steps, that the state is drawn afresh from the prior.
    """

    gamma: Float[Array, "*steps"] = parameter("unit_interval", free=True)
    hazard: Scalar = parameter("unit_interval")
    _per_step: bool = eqx.field(static=True, default=False)

    def __init__(self, world: World, gamma: Numbers, hazard: Numbers = 0.0) -> None:
        self.world = world
        self.gamma = checks.floats("gamma", gamma, 0, 1)
        self.hazard = checks.floats("hazard", hazard, 0)
        self._per_step = self.gamma.ndim > 0
        if not self.gamma.size:
            raise checks.InputError("gamma is empty; give one number, or one per step")

    def _hazard(self) -> Scalar:
        return self.hazard

    def _least_reaction(self, least_surprise: Scalar) -> Scalar:
        return self.gamma.min()

    def _combine(self, terms: Conditioned[Any], time: Index) -> tuple[Any, dict[str, Any]]:
        gamma = self.gamma[time] if self._per_step else self.gamma
        return terms.posterior.mix(terms.likelihood, gamma), {}

    def check_length(self, state: FilterState | None, steps: Steps) -> None:
        start = 0 if state is None else state.time
        if not self._per_step or checks.is_traced((start, steps.mask)):
            return
        length = steps.shape[-1] if steps.mask is None else np.sum(steps.mask, axis=-1)
        if (needed := np.max(start + length)) > len(self.gamma):
            raise checks.InputError(
                f"gamma has {len(self.gamma)} values, one per step, but the run needs {needed}; "
                "for one gamma per sequence use run_batch(..., parameters={'gamma': ...})"
            )
