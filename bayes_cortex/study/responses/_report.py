"""A report of a number."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output
from bayes_cortex.core._parameters import parameter, replace
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree
from bayes_cortex.models.adapters._brief import Brief
from bayes_cortex.study.responses._response import Read, Readings, Response, Series, mean_of, picked

_MANY_DEGREES = 40.0


class GaussianReport(Response):
    """A report of the belief's mean m, with normal error. Each option is off unless it is given.

    Args:
        sigma: The standard deviation of the error.
        rho: Errors follow a stationary AR(1) process within each block, with this correlation
            between successive trials. `sigma` remains their overall spread.
        read: What is reported: the name of an output, or a function of a step's output. It gives a
            belief or a number.
        gain: With `offset` and `pivot`, the report is about pivot + offset + gain * (m - pivot).
        df: The errors, or with `rho` their innovations, follow Student's t, with scale `sigma`.
        stay: The chance of leaving the slider exactly where it was.
        log_odds: Errors, gain and offset are on the log-odds scale of a probability. A report of
            exactly 0 or 1 stands for anything nearer to that end than the other reports come.
    """

    sigma: Scalar = parameter("positive", free=True, prior=(math.log(0.1), 1.5, 1))
    rho: Scalar | None = parameter("correlation", free=True)
    gain: Scalar | None = parameter("real", free=True, prior=(1.0, 1.0))
    offset: Scalar | None = parameter("real", free=True)
    df: Scalar | None = parameter("positive", free=True, prior=(math.log(5), 1.0))
    stay: Scalar | None = parameter("unit_interval", free=True)
    read: Read = eqx.field(static=True, default="belief")
    _edge: Scalar | None = None
    _pivot: Scalar | None = None

    def __init__(
        self,
        sigma: Numbers = 0.1,
        rho: Numbers = None,
        *,
        read: Read = "belief",
        gain: Numbers = None,
        offset: Numbers = None,
        df: Numbers = None,
        stay: Numbers = None,
        log_odds: bool = False,
        pivot: float = 0.0,
    ) -> None:
        self.read, self.sigma = read, checks.floats("sigma", sigma, 0)
        for name, value in {
            "rho": rho,
            "gain": gain,
            "offset": offset,
            "df": df,
            "stay": stay,
        }.items():
            setattr(self, name, None if value is None else checks.floats(name, value, 0))
        self._edge = jnp.asarray(0.005) if log_odds else None
        self._pivot = checks.floats("pivot", pivot, 0) if pivot else None

    @property
    def log_odds(self) -> bool:
        return self._edge is not None

    def reading(self, output: Output) -> Scalar:
        found = picked(self.read, output)
        return _log_odds(found) if self.log_odds else mean_of(found)

    def _centre(self, readings: Readings) -> Series:
        pivot = 0 if self._pivot is None else self._pivot
        centre = readings if self.gain is None else pivot + self.gain * (readings - pivot)
        return centre if self.offset is None else centre + self.offset

    def log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        if self.stay is None:
            return self._log_density(readings, responses, answered)
        before = jnp.pad(_latest(answered)[:-1], (1, 0), constant_values=-1)
        stayed = (before >= 0) & (responses == responses[before])
        moved = self._log_density(readings, responses, answered & ~stayed)
        kept = jnp.log(self.stay)
        moved += jnp.where(before < 0, 0, jnp.log1p(-self.stay))
        if self._edge is not None:  # An end has a probability of its own, so a move may repeat it.
            at_end = (responses == 0) | (responses == 1)
            kept = jnp.where(at_end, jnp.logaddexp(kept, moved + jnp.log(self._edge)), kept)
        return jnp.where(stayed, kept, moved)

    def _log_density(self, readings: Readings, responses: Series, answered: Array) -> Series:
        scaled = responses
        if self._edge is not None:
            inside = jnp.clip(responses, self._edge, 1 - self._edge)
            scaled = jax.scipy.special.logit(inside)
        error, scale = (scaled - self._centre(readings)) / self.sigma, self.sigma
        if (rho := self.rho) is not None:
            # Across missing responses the last error is carried on, and its weight decays.
            def step(carry: Tree, inputs: Tree) -> tuple[Tree, Tree]:
                (last, weight), (error, seen) = carry, inputs
                return (jnp.where(seen, error, last), rho * jnp.where(seen, 1, weight)), carry

            zero = jnp.zeros((), error.dtype)
            _, (last, weight) = jax.lax.scan(step, (zero, zero), (error, answered))
            share = jnp.sqrt((1 - weight) * (1 + weight))
            error, scale = (error - weight * last) / share, scale * share
        if self.df is None:
            logs = -(error**2 + math.log(2 * math.pi)) / 2 - jnp.log(scale)
        else:
            logs = _student_log_density(error, self.df) - jnp.log(scale)
        if self._edge is None:
            return logs
        beyond = norm.logcdf(jnp.where(responses > 0, -error, error)) - jnp.log(self._edge)
        return jnp.where(
            (responses > 0) & (responses < 1), logs - jnp.log(inside * (1 - inside)), beyond
        )

    def sample(self, key: Key, readings: Readings) -> Series:
        if self.df is None:
            error = jax.random.normal(key, readings.shape, readings.dtype)
        else:
            error = jax.random.t(key, self.df, readings.shape, readings.dtype)
        if (rho := self.rho) is not None:

            def step(error: Scalar, shock: Scalar) -> tuple[Scalar, Scalar]:
                return rho * error + jnp.sqrt(1 - rho**2) * shock, error

            error = jax.lax.scan(step, error[0], jnp.roll(error, -1))[1]
        said = self._unscaled(self._centre(readings) + self.sigma * error)
        if self.stay is None:
            return said
        stays = jax.random.bernoulli(jax.random.fold_in(key, 1), self.stay, said.shape)
        return said[jnp.maximum(_latest(~stays), 0)]

    def _unscaled(self, values: Series) -> Series:
        return jax.nn.sigmoid(values) if self.log_odds else values

    def mean(self, readings: Readings) -> Series:
        """On the log-odds scale this is the median. It leaves `stay` out."""
        return self._unscaled(self._centre(readings))

    def check(self, responses: Float[np.ndarray, " rows"], shape: tuple[int, ...]) -> None:
        if self.log_odds:
            checks.require(
                "response",
                responses,
                ~((responses < 0) | (responses > 1)),
                "log-odds need a probability",
            )
        if self.log_odds and self.df is not None:
            rule = "Student errors on the log-odds scale cannot take 0 or 1; drop one of the two"
            checks.require("response", responses, ~np.isin(responses, (0, 1)), rule)

    def _suited(self, kind: str | None, responses: Float[np.ndarray, " rows"]) -> Self:
        if kind in ("symbols", "bandit") and self.read == "belief":
            raise checks.InputError(
                f"a report is a number, but the responses of --task {kind} are labels"
            )
        gaps = np.minimum(responses, 1 - responses)
        if not self.log_odds or not (gaps > 0).any():
            return self
        return replace(self, {"_edge": jnp.asarray(gaps[gaps > 0].min() / 2, float)})


def _student_log_density(error: Series, df: Array) -> Series:
    """For many degrees of freedom the two log-gammas cancel, so their difference is a series."""
    is_few = df < _MANY_DEGREES
    few, many = jnp.where(is_few, df, 1), jnp.where(is_few, 1, df)
    exact = gammaln((few + 1) / 2) - gammaln(few / 2) - jnp.log(few / 2) / 2
    series = -1 / (4 * many) + many**-3 / 24 - many**-5 / 20
    constant = jnp.where(is_few, exact, series) - math.log(2 * math.pi) / 2
    return constant - (df + 1) / 2 * jnp.log1p(error**2 / df)


def _log_odds(found: Any) -> Scalar:
    """Of a belief's mean. One that is certain, to rounding, counts as the nearest that is not."""
    mean = mean_of(found)
    info = jnp.finfo(mean.dtype)
    rounded: Scalar = jax.scipy.special.logit(jnp.clip(mean, info.tiny**0.5, 1 - info.epsneg))
    if not isinstance(found, Categorical) or found.probs.shape != (2,):
        return rounded
    # Near an end the mean has lost its digits. If it is one state's probability, the logs have not.
    logs = found.log_probs
    logs = jnp.where(jnp.isneginf(logs), math.log(info.tiny), logs)
    odds, which = logs[1] - logs[0], jnp.isclose(mean, found.probs, 1e-6, info.tiny)
    exact = (abs(mean - 0.5) > 0.49) & which.any()
    return jnp.where(exact, jnp.where(which[1], odds, -odds), rounded)


def _latest(flags: Bool[Array, " steps"]) -> Int[Array, " steps"]:
    """The last step so far at which the flag was true, or -1."""
    return jax.lax.cummax(jnp.where(flags, jnp.arange(len(flags)), -1))


def from_flags(
    brief: Brief,
    autocorrelated: bool | None = None,
    gain: bool = False,
    log_odds: bool = False,
    student: bool = False,
    stay: bool = False,
) -> GaussianReport:
    """By default `rho` is 0, so errors are independent until a fit finds otherwise."""
    return GaussianReport(
        0.5 if log_odds else brief.scale.noise if brief.has_numbers else 0.1,
        0.0 if autocorrelated is None else 0.5 if autocorrelated else None,
        gain=1.0 if gain else None,
        offset=0.0 if gain else None,
        df=5.0 if student else None,
        stay=0.2 if stay else None,
        log_odds=log_odds,
        pivot=brief.scale.start if brief.has_numbers and gain and not log_odds else 0.0,
    )
