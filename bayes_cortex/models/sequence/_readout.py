"""An online readout from predictive cells to a distribution over what comes next.

It is a softmax regression, trained by AdaGrad. A class's logit is the sum of two learned terms:
a piecewise linear function of the share of its mini-columns that is predicted, and a weight for its
kind. There is one set of weights for use after a predicted input, and one for use after a burst.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core._types import Flag, Scalar
from bayes_cortex.models.parts._words import take
from bayes_cortex.models.sequence._encoders import Classes, shares

_LEVELS, _RATE = 8, 1.5


class Readout(NamedTuple):
    """The standing belief, `logs`, takes `amounts` of the weights that `uses` names."""

    weights: Float[Array, " weights"]
    squares: Float[Array, " weights"]
    uses: Int[Array, "3 classes"]
    amounts: Float[Array, "3 classes"]
    logs: Float[Array, " classes"]

    @classmethod
    def of(cls, classes: Classes, size: int) -> "Readout":
        """At first, a class that is wholly predicted is e**4 times as likely as another."""
        ramp = jnp.linspace(0, 4, _LEVELS + 1)
        weights = jnp.repeat(jnp.pad(ramp, (0, len(classes.kinds) + 2)), 2)
        start = cls(weights, jnp.ones_like(weights), *3 * [jnp.zeros(0)])
        return start.forecast(classes, jnp.zeros(size, bool), jnp.ones(()))

    def forecast(self, classes: Classes, predicted: Array, bursting: Scalar) -> "Readout":
        position = shares(classes, predicted) * _LEVELS
        level = jnp.minimum(jnp.floor(position), _LEVELS - 1)
        between, below = position - level, level.astype(jnp.int32)
        uses = jnp.stack([below, below + 1, classes.kinds + _LEVELS + 1])
        uses = 2 * uses + (bursting > 0.5).astype(jnp.int32)
        amounts = jnp.stack([1 - between, between, jnp.ones_like(between)])
        logs = jax.nn.log_softmax((take(self.weights, uses) * amounts).sum(axis=0))
        return self._replace(uses=uses, amounts=amounts, logs=logs)

    def learn(self, target: Float[Array, " classes"], on: Flag) -> "Readout":
        errors = jnp.where(on, target - jnp.exp(self.logs) * target.sum(), 0)
        slopes = jnp.zeros_like(self.weights).at[self.uses].add(errors[None] * self.amounts)
        squares = self.squares + slopes**2
        weights = self.weights + _RATE * slopes * jax.lax.rsqrt(squares)
        return self._replace(weights=weights, squares=squares)
