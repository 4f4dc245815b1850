"""A reaction time."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Output
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Key, Numbers, Scalar
from bayes_cortex.models.adapters._brief import Brief
from bayes_cortex.study.responses._response import Read, Readings, Response, Series, mean_of, picked


class ReactionTime(Response):
    """The column `rt` is log-normal, with log mean `rt_intercept` + `rt_slope` times the surprise.

    Its density is that of the time, in any unit. A formula for `rt_intercept`, which may be written
    `rt ~ trial`, adds covariates. On a bandit the time comes before the outcome, so it reads the
    trial before. Where that is the surprise of a number and none was seen, the time is left out.

    Args:
        rt_intercept: The logarithm of the typical time without surprise.
        rt_slope: What each nat of surprise adds to it.
        rt_sigma: The standard deviation of the time's logarithm.
        read: Another output in place of the surprise, as in `GaussianReport`. It may also be
            "belief.entropy". On symbols that is of the belief before the row's symbol, unless a
            guess of the next one is fitted with the time.
    """

    rt_intercept: Scalar = parameter("real", free=True)
    rt_slope: Scalar = parameter("real", free=True, prior=(0.0, 0.5))
    rt_sigma: Scalar = parameter("positive", free=True, prior=(math.log(0.3), 1.0))
    read: Read = eqx.field(static=True, default="surprise")

    def __init__(
        self,
        rt_intercept: Numbers = -0.7,
        rt_slope: Numbers = 0.1,
        rt_sigma: Numbers = 0.3,
        *,
        read: Read = "surprise",
    ) -> None:
        self.rt_intercept, self.read = checks.floats("rt_intercept", rt_intercept, 0), read
        self.rt_slope, self.rt_sigma = (
            checks.floats("rt_slope", rt_slope, 0),
            checks.floats("rt_sigma", rt_sigma, 0),
        )

    @property
    def column(self) -> str:
        return "rt"

    def reading(self, output: Output) -> Scalar:
        return mean_of(picked(self.read, output))

    def _centre(self, readings: Readings) -> Series:
        return self.rt_intercept + self.rt_slope * readings

    def log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        logs = jnp.log(responses)
        return norm.logpdf(logs, self._centre(readings), self.rt_sigma) - logs

    def sample(self, key: Key, readings: Readings) -> Series:
        return jnp.exp(
            self._centre(readings) + self.rt_sigma * jax.random.normal(key, readings.shape)
        )

    def mean(self, readings: Readings) -> Series:
        return jnp.exp(self._centre(readings) + self.rt_sigma**2 / 2)

    def check(self, responses: Float[np.ndarray, " rows"], shape: tuple[int, ...]) -> None:
        rule = "a time must be above 0; leave it empty, or exclude it with --min-rt"
        checks.require("rt", responses, ~(responses <= 0), rule)


def from_flags(brief: Brief, read: str = "surprise") -> ReactionTime:
    return ReactionTime(read=read)
