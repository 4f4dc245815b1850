"""Bayes' rule with a weight on each of its terms (Grether 1980)."""

from typing import Any

import jax.numpy as jnp

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._logspace import finite_or_zero
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Index, Numbers, Scalar, Tree
from bayes_cortex.core._weights import LogWeights
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.updating._filter import Conditioned, WorldFilter
from bayes_cortex.models.updating._world import World


class Grether(WorldFilter):
    """The belief is proportional to prior ** `prior_weight` times likelihood ** `evidence_weight`.

    Bayes has weights of 1. A state that either term rules out stays ruled out, and impossible
    evidence leaves the predicted belief as it is.

    Args:
        world: What the observer knows.
        prior_weight: Below 1, the past is neglected.
        evidence_weight: Below 1, updating is conservative.
        hazard: The chance, between two steps, that the state is drawn afresh from the prior.
    """

    prior_weight: Scalar = parameter("nonnegative", free=True, prior=(0.0, 1.0))
    evidence_weight: Scalar = parameter("nonnegative", free=True, prior=(0.0, 1.0))
    hazard: Scalar = parameter("unit_interval")

    def __init__(
        self,
        world: World,
        prior_weight: Numbers = 1.0,
        evidence_weight: Numbers = 1.0,
        hazard: Numbers = 0.0,
    ) -> None:
        self.world, self.hazard = world, checks.floats("hazard", hazard, 0)
        self.prior_weight = checks.floats("prior_weight", prior_weight, 0)
        self.evidence_weight = checks.floats("evidence_weight", evidence_weight, 0)

    def _hazard(self) -> Scalar:
        return self.hazard

    def _combine(self, terms: Conditioned[Any], time: Index) -> tuple[Any, dict[str, Any]]:
        prior, evidence = terms.prediction.log_probs, terms.likelihood.log_probs
        logs = self.prior_weight * finite_or_zero(prior) + self.evidence_weight * finite_or_zero(
            evidence
        )
        possible = jnp.isfinite(prior + evidence) & jnp.isfinite(terms.surprise)
        return LogWeights(jnp.where(possible, logs, -jnp.inf)).normalize(terms.prediction)[0], {}

    def shortcut(self, state: Tree, observations: Tree) -> None:
        """Powers may underflow, so there is no scaled form."""


def for_task(spec: TaskSpec) -> Updater:
    return spec.over_world(lambda world: Grether(world, 0.9))
