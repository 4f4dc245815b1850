"""A choice among options."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output
from bayes_cortex.core._logspace import log_mix
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree
from bayes_cortex.study.responses._response import Read, Readings, Response, Series, mean_of, picked


class SoftmaxChoice(Response):
    """A choice with probabilities softmax(beta * belief).

    Args:
        beta: The inverse temperature.
        lapse: If given, the chance of choosing at random instead.
        stickiness: If given, it is added to the logit of the previous trial's choice. Predictions
            of the mean response leave it out.
        read: As in `GaussianReport`. An array stands for a belief's mean or its probabilities.
        over: With "mean", the options are 0 and 1 and the belief in them is (1 - m, m) for the
            belief's mean m, so P(1) = sigmoid(beta (2m - 1)). With "states", the options are the
            states. The default is "mean" if the belief has one.
    """

    beta: Scalar = parameter("nonnegative", free=True)
    lapse: Scalar | None = parameter("unit_interval", free=True)
    stickiness: Scalar | None = parameter("real", free=True)
    over: Literal["mean", "states"] | None = eqx.field(static=True, default=None)
    read: Read = eqx.field(static=True, default="belief")

    def __init__(
        self,
        beta: Numbers = 3.0,
        lapse: Numbers = None,
        *,
        stickiness: Numbers = None,
        over: Literal["mean", "states"] | None = None,
        read: Read = "belief",
    ) -> None:
        checks.one_of("over", over, "mean", "states", None)
        self.beta = checks.floats("beta", beta, 0)
        self.lapse = None if lapse is None else checks.floats("lapse", lapse, 0)
        self.stickiness = None if stickiness is None else checks.floats("stickiness", stickiness, 0)
        self.over, self.read = over, read

    def reading(self, output: Output) -> Float[Array, "..."]:
        found = picked(self.read, output)
        if isinstance(found, jax.Array) and found.ndim == 1:
            return found
        if self.over == "mean" or (self.over is None and found.mean is not None):
            return mean_of(found)
        if not isinstance(found, Categorical) or found.probs.ndim != 1:
            raise checks.InputError("a choice over states needs one Categorical belief")
        return found.probs

    def _logits(self, readings: Readings, previous: Array | None = None) -> Array:
        """`previous` is -1 where there was no choice."""
        belief = jnp.stack([1 - readings, readings], axis=1) if readings.ndim == 1 else readings
        if self.stickiness is None or previous is None:
            return self.beta * belief
        return self.beta * belief + self.stickiness * jax.nn.one_hot(previous, belief.shape[1])

    def log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        chosen = responses.astype(jnp.int32)
        previous = jnp.pad(jnp.where(answered, chosen, -1)[:-1], (1, 0), constant_values=-1)
        if readings.ndim == 1:
            logit = self.beta * (2 * readings - 1)
            if self.stickiness is not None:
                logit += jnp.where(previous < 0, 0, 2 * previous - 1) * self.stickiness
            logs = jax.nn.log_sigmoid(logit * (2 * responses - 1))
        else:
            every = jax.nn.log_softmax(self._logits(readings, previous))
            logs = jnp.take_along_axis(every, chosen[:, None], 1)[:, 0]
        if self.lapse is None:
            return logs
        chance = jnp.full_like(logs, -math.log(_options(readings.shape[1:])))
        return log_mix(logs, chance, self.lapse)

    def _probs(self, readings: Readings, previous: Array | None = None) -> Array:
        logits, lapse = self._logits(readings, previous), 0 if self.lapse is None else self.lapse
        return (1 - lapse) * jax.nn.softmax(logits) + lapse / logits.shape[1]

    def sample(self, key: Key, readings: Readings) -> Array:
        if self.stickiness is None:
            return jax.random.categorical(key, jnp.log(self._probs(readings)))

        def step(previous: Array, inputs: Tree) -> tuple[Array, Array]:
            logs = jnp.log(self._probs(inputs[1][None], previous[None])[0])
            choice = jax.random.categorical(inputs[0], logs).astype(jnp.int32)
            return choice, choice

        return jax.lax.scan(step, jnp.int32(-1), (jax.random.split(key, len(readings)), readings))[
            1
        ]

    def mean(self, readings: Readings) -> Series:
        probs = self._probs(readings)
        return (probs * jnp.arange(probs.shape[1], dtype=probs.dtype)[None]).sum(axis=1)

    def check(self, responses: Float[np.ndarray, " rows"], reading: tuple[int, ...]) -> None:
        checks.indices("response", responses, _options(reading), "choices")


def _options(reading: tuple[int, ...]) -> int:
    return reading[0] if reading else 2


def from_flags(autocorrelated: bool = False, lapse: bool = False) -> SoftmaxChoice:
    return SoftmaxChoice(lapse=0.05 if lapse else None, stickiness=0.0 if autocorrelated else None)
