"""Updating that forgets the past when it is surprised."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import select
from bayes_cortex.core._types import Index, Numbers, Scalar
from bayes_cortex.models.updating._filter import Conditioned, WorldFilter
from bayes_cortex.models.updating._world import World


class ResetOutput(Output):
    gate: Float[Array, "*steps"]
    assumption_held: Bool[Array, "*steps"]
    hold_still: Bool[Array, "*steps"]


class SurpriseReset(WorldFilter):
    """Bayes until surprised, then the bare likelihood (Kawakami 2025, Definition 5.1).

    The gate opens when surprise is above `threshold`, and always on impossible evidence. The reset
    normalises over every state of positive likelihood, which is Eq. 5.6 under Assumption 5.1.
    Evidence that no state can give leaves the predicted belief as it is.

    Its output also has:

    - `gate`: the weight of the reset (Eq. 5.5);
    - `assumption_held`: false where surprise passed the threshold although a predicted state
      could have given the evidence (Assumption 5.1);
    - `hold_still`: true where it passed, and the next movement should be zero (Algorithm 5.1).

    Args:
        world: What the observer knows.
        threshold: In nats. At infinity, only impossible evidence opens the gate.
        temperature: Above 0 the gate is sigmoid((surprise - threshold) / temperature), so that
            the threshold has a gradient and can be fitted.
    """

    threshold: Scalar = parameter("nonnegative", free=True, prior=(0.0, 1.5))
    temperature: Scalar = parameter("nonnegative")

    def __init__(self, world: World, threshold: Numbers, temperature: Numbers = 0.0) -> None:
        self.world = world
        self.threshold = checks.floats("threshold", threshold, 0)
        self.temperature = checks.floats("temperature", temperature, 0)

    def _logit(self, surprise: Scalar) -> Scalar:
        threshold, temperature = (
            value.astype(surprise.dtype) for value in (self.threshold, self.temperature)
        )
        soft = (temperature > 0) & jnp.isfinite(surprise) & jnp.isfinite(threshold)
        excess = jnp.where(soft, surprise, 0) - jnp.where(soft, threshold, 0)
        hard = jnp.where((surprise > threshold) | jnp.isinf(surprise), jnp.inf, -jnp.inf)
        return jnp.where(soft, excess / jnp.where(soft, temperature, 1), hard)

    def _least_reaction(self, least_surprise: Scalar) -> Scalar:
        return jax.nn.sigmoid(self._logit(least_surprise))

    def _combine(self, terms: Conditioned[Any], time: Index) -> tuple[Any, dict[str, Any]]:
        logit = self._logit(terms.surprise)
        belief = jax.lax.cond(  # A hard gate needs no arithmetic.
            (self.temperature > 0).any(),
            lambda: terms.posterior.gate(terms.likelihood, logit),
            lambda: select(logit > 0, terms.likelihood, terms.posterior),
        )
        return belief, {"logit": logit}

    def _output(self, belief: Categorical, surprise: Scalar, **fields: Any) -> ResetOutput:
        logit = fields.get("logit", jnp.full_like(surprise, -jnp.inf))
        opened = logit > 0
        held = ~opened | jnp.isinf(surprise)
        return ResetOutput(belief, surprise, jax.nn.sigmoid(logit), held, opened)
