"""How a belief turns into a response."""

import abc
import math
from collections.abc import Callable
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
from bayes_cortex.core._parameters import Checked, parameter
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree

Series = Float[Array, " steps"]
Readings = Float[Array, "steps ..."]


class Response(Checked):
    """A model of one block's responses, given what it reads from each step's output."""

    @abc.abstractmethod
    def _read(self, output: Output) -> Float[Array, "..."]:
        """The part of one step's output that the response depends on. It uses no parameter."""

    @abc.abstractmethod
    def _log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        """log P(response | earlier responses); any finite number where there is none."""

    @abc.abstractmethod
    def _sample(self, key: Key, readings: Readings) -> Array: ...

    @abc.abstractmethod
    def _expected(self, readings: Readings) -> Series: ...

    def _check(self, responses: Float[np.ndarray, " rows"], reading: tuple[int, ...]) -> None:
        """Refuse responses that cannot be given. `reading` is the shape of one."""


def _mean(output: Output) -> Scalar:
    mean = output.belief.mean
    if mean is None or mean.size != 1:
        raise checks.InputError(
            "this response reads one number, the belief's mean, and the belief has none; "
            "give the world values=, or use SoftmaxChoice(over='states')"
        )
    return mean.reshape(())


class GaussianReport(Response):
    """A report of the belief's mean, with normal error.

    Args:
        sigma: The standard deviation of the error.
        rho: If given, errors follow a stationary AR(1) process within each block, with this
            correlation between successive trials. `sigma` remains their overall spread.
    """

    sigma: Scalar = parameter("positive", free=True)
    rho: Scalar | None = parameter("correlation", free=True)

    def __init__(self, sigma: Numbers = 0.1, rho: Numbers = None) -> None:
        self.sigma = checks.floats("sigma", sigma, 0)
        self.rho = None if rho is None else checks.floats("rho", rho, 0)

    def _read(self, output: Output) -> Scalar:
        return _mean(output)

    def _log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        error = (responses - readings) / self.sigma
        constant = jnp.log(self.sigma) + math.log(2 * math.pi) / 2
        if self.rho is None:
            return -(error**2) / 2 - constant
        rho = self.rho

        # Across missing responses the last error is carried on, and its weight decays.
        def step(carry: Tree, inputs: Tree) -> tuple[Tree, Tree]:
            (last, weight), (error, seen) = carry, inputs
            return (jnp.where(seen, error, last), rho * jnp.where(seen, 1, weight)), carry

        zero = jnp.zeros((), error.dtype)
        _, (last, weight) = jax.lax.scan(step, (zero, zero), (error, answered))
        variance = (1 - weight) * (1 + weight)
        misfit: Series = (error - weight * last) ** 2 / variance + jnp.log(variance)
        return -misfit / 2 - constant

    def _sample(self, key: Key, readings: Readings) -> Series:
        error = jax.random.normal(key, readings.shape, readings.dtype)
        if (rho := self.rho) is not None:

            def step(error: Scalar, shock: Scalar) -> tuple[Scalar, Scalar]:
                return rho * error + jnp.sqrt(1 - rho**2) * shock, error

            error = jax.lax.scan(step, error[0], jnp.roll(error, -1))[1]
        return readings + self.sigma * error

    def _expected(self, readings: Readings) -> Series:
        return readings


class SoftmaxChoice(Response):
    """A choice with probabilities softmax(beta * belief).

    Args:
        beta: The inverse temperature.
        lapse: If given, the chance of choosing at random instead.
        over: With "mean", the options are 0 and 1 and the belief in them is (1 - m, m) for the
            belief's mean m, so P(1) = sigmoid(beta (2m - 1)). With "states", the options are the
            states. The default is "mean" if the belief has one.
    """

    beta: Scalar = parameter("nonnegative", free=True)
    lapse: Scalar | None = parameter("unit_interval", free=True)
    over: Literal["mean", "states"] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        beta: Numbers = 3.0,
        lapse: Numbers = None,
        *,
        over: Literal["mean", "states"] | None = None,
    ) -> None:
        checks.one_of("over", over, "mean", "states", None)
        self.beta = checks.floats("beta", beta, 0)
        self.lapse = None if lapse is None else checks.floats("lapse", lapse, 0)
        self.over = over

    def _read(self, output: Output) -> Float[Array, "..."]:
        if self.over == "mean" or (self.over is None and output.belief.mean is not None):
            return _mean(output)
        if not isinstance(output.belief, Categorical):
            raise checks.InputError("a choice over states needs a Categorical belief")
        return output.belief.probs

    def _log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        if readings.ndim == 1:
            logs = jax.nn.log_sigmoid(self.beta * (2 * readings - 1) * (2 * responses - 1))
        else:
            chosen = responses.astype(jnp.int32)[:, None]
            logs = jnp.take_along_axis(jax.nn.log_softmax(self.beta * readings), chosen, 1)[:, 0]
        if self.lapse is None:
            return logs
        chance = jnp.full_like(logs, -math.log(_options(readings.shape[1:])))
        return log_mix(logs, chance, self.lapse)

    def _probs(self, readings: Readings) -> Float[Array, "steps options"]:
        belief = jnp.stack([1 - readings, readings], axis=1) if readings.ndim == 1 else readings
        lapse = 0 if self.lapse is None else self.lapse
        return (1 - lapse) * jax.nn.softmax(self.beta * belief) + lapse / belief.shape[1]

    def _sample(self, key: Key, readings: Readings) -> Array:
        return jax.random.categorical(key, jnp.log(self._probs(readings)))

    def _expected(self, readings: Readings) -> Series:
        probs = self._probs(readings)
        return (probs * jnp.arange(probs.shape[1], dtype=probs.dtype)[None]).sum(axis=1)

    def _check(self, responses: Float[np.ndarray, " rows"], reading: tuple[int, ...]) -> None:
        checks.indices("response", responses, _options(reading), "choices")


class OwnEvidence(Response):
    """No response at all: the model is scored on how well it predicts its observations."""

    def _read(self, output: Output) -> Scalar:
        return output.surprise

    def _log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        return -readings

    def _sample(self, key: Key, readings: Readings) -> Array:
        raise checks.InputError("'evidence' has no responses to simulate")

    def _expected(self, readings: Readings) -> Series:
        return jnp.full_like(readings, jnp.nan)


def _options(reading: tuple[int, ...]) -> int:
    return reading[0] if reading else 2


_NAMED: dict[str, Callable[[], Response]] = {
    "report": GaussianReport,
    "choice": SoftmaxChoice,
    "evidence": OwnEvidence,
}


def as_response(response: Response | str | None, responses: Numbers = None) -> Response:
    """Resolve a name. None means a choice if all `responses` are 0 or 1, and else a report."""
    if isinstance(response, Response):
        return response
    if response is None and responses is not None:
        binary = np.isin(responses[~np.isnan(responses)], (0, 1)).all()
        response = "choice" if binary else "report"
    checks.one_of("response", response, *_NAMED)
    return _NAMED[str(response)]()
