"""A choice among options."""

import dataclasses
import math
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._contract import Output
from bayes_cortex.core._logspace import log_mix
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree
from bayes_cortex.models.adapters._brief import Brief
from bayes_cortex.study.responses._response import Read, Readings, Response, Series, mean_of, picked

Over = Literal["mean", "states", "arms"] | None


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
            states. With "arms", the belief is each arm's mean outcome. The default is "arms" on a
            bandit, "states" for symbols, and else "mean" if the belief has one.
        bias: If given, it is added to the logit of each option but the first: one number for two
            options, and else one for each of the others.
        bonus: If given, this many standard deviations are added to each arm's mean.
    """

    beta: Scalar = parameter("nonnegative", free=True, prior=(math.log(3), 1.5, -1))
    lapse: Scalar | None = parameter("unit_interval", free=True)
    stickiness: Scalar | None = parameter("real", free=True, prior=(0.0, 2.0))
    bias: Float[Array, "*others"] | None = parameter("real", free=True, prior=(0.0, 2.0))
    bonus: Scalar | None = parameter("real", free=True, prior=(0.0, 2.0))
    over: Over = eqx.field(static=True, default=None)
    read: Read = eqx.field(static=True, default="belief")

    def __init__(
        self,
        beta: Numbers = 3.0,
        lapse: Numbers = None,
        *,
        stickiness: Numbers = None,
        over: Over = None,
        read: Read = "belief",
        bias: Numbers = None,
        bonus: Numbers = None,
    ) -> None:
        checks.one_of("over", over, "mean", "states", "arms", None)
        self.beta, self.over, self.read = checks.floats("beta", beta, 0), over, read
        self.bias = None if bias is None else checks.floats("bias", bias, 0, 1)
        for name, value in {"lapse": lapse, "stickiness": stickiness, "bonus": bonus}.items():
            setattr(self, name, None if value is None else checks.floats(name, value, 0))

    def _suited(self, kind: str | None, responses: Float[np.ndarray, " rows"]) -> Self:
        over = self.over or {"bandit": "arms", "symbols": "states"}.get(str(kind))
        if kind == "gaussian" and over is None and self.read == "belief":
            raise checks.InputError("--task gaussian has no options to choose among; fit a report")
        if self.bonus is not None and over != "arms":
            raise checks.InputError("a bonus for uncertainty belongs to --task bandit")
        return dataclasses.replace(self, over=over)  # type: ignore[arg-type]

    def reading(self, output: Output) -> Float[Array, "..."]:
        """One number, or one for each option; with a bonus, [options, 2]."""
        found = picked(self.read, output)
        if self.bonus is not None:
            if not isinstance(found, Gaussian):
                raise checks.InputError("a bonus needs a Gaussian belief over the arms")
            variance = jnp.diagonal(found.cov)
            sd = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
            return jnp.stack([found.mean, sd], axis=1)
        if isinstance(found, jax.Array) and found.ndim == 1:
            return found
        if self.over == "arms" and isinstance(found, Gaussian):
            return found.mean
        if self.over == "mean" or (self.over is None and found.mean is not None):
            return mean_of(found)
        if not isinstance(found, Categorical) or found.probs.ndim != 1:
            raise checks.InputError("a choice over states needs one Categorical belief")
        return found.probs

    def _logits(self, readings: Readings, previous: Array | None = None) -> Array:
        """`previous` is -1 where there was no choice. A parameter may differ by step."""
        if self.bonus is not None:
            readings = readings[..., 0] + self.bonus[..., None] * readings[..., 1]
        belief = jnp.stack([1 - readings, readings], axis=1) if readings.ndim == 1 else readings
        # The best option's logit is exactly 0, or the rounding of a large one would outweigh all.
        best = jax.lax.stop_gradient(belief.max(axis=1, keepdims=True))
        logits = self.beta[..., None] * (belief - best)
        if self.bias is not None:
            logits = logits.at[:, 1:].add(self.bias.reshape(-1, belief.shape[1] - 1))
        if self.stickiness is None or previous is None:
            return logits
        return logits + self.stickiness[..., None] * jax.nn.one_hot(previous, belief.shape[1])

    def log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        chosen = responses.astype(jnp.int32)
        previous = jnp.pad(jnp.where(answered, chosen, -1)[:-1], (1, 0), constant_values=-1)
        if readings.ndim == 1:
            logit = self.beta * (2 * readings - 1) + (0 if self.bias is None else self.bias)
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
        logits, lapse = (
            self._logits(readings, previous),
            0 if self.lapse is None else self.lapse[..., None],
        )
        return (1 - lapse) * jax.nn.softmax(logits) + lapse / logits.shape[1]

    def sample(self, key: Key, readings: Readings) -> Array:
        if self.stickiness is None:
            return jax.random.categorical(key, jnp.log(self._probs(readings)))

        def step(previous: Array, inputs: Tree) -> tuple[Array, Array]:
            key, time = inputs
            logs = jnp.log(every[time, previous])
            choice = jax.random.categorical(key, logs).astype(jnp.int32)
            return choice, choice

        # The last entry of the second axis is for no previous choice.
        steps, options = len(readings), _options(readings.shape[1:])
        every = jax.vmap(lambda x: self._probs(readings, jnp.full(steps, x)), out_axes=1)(
            jnp.arange(options + 1)
        )
        return jax.lax.scan(step, jnp.int32(-1), (jax.random.split(key, steps), jnp.arange(steps)))[
            1
        ]

    def _next(self, key: Key, reading: Tree, previous: Array) -> Array:
        return jax.random.categorical(key, jnp.log(self._probs(reading[None], previous[None])[0]))

    def mean(self, readings: Readings) -> Series:
        probs = self._probs(readings)
        return (probs * jnp.arange(probs.shape[1], dtype=probs.dtype)[None]).sum(axis=1)

    def check(self, responses: Float[np.ndarray, " rows"], shape: tuple[int, ...]) -> None:
        options = _options(shape)
        checks.indices("response", np.nan_to_num(responses), options, "choices")
        if self.bias is not None and self.bias.size != options - 1:
            raise checks.InputError(
                f"bias needs {options - 1} numbers, for the options but the first"
            )


def _options(reading: tuple[int, ...]) -> int:
    return reading[0] if reading else 2


def from_flags(
    brief: Brief,
    autocorrelated: bool | None = None,
    lapse: bool = False,
    bias: bool = False,
    bonus: bool = False,
) -> SoftmaxChoice:
    return SoftmaxChoice(
        3.0 / (brief.scale.noise if brief.kind == "bandit" else 1),
        0.05 if lapse else None,
        stickiness=0.0 if autocorrelated else None,
        bias=np.zeros(brief.size - 1).squeeze() if bias else None,
        bonus=0.0 if bonus else None,
    )
