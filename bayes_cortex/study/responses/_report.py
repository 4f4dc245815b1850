"""A report of a number."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Output
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree
from bayes_cortex.study.responses._response import Read, Readings, Response, Series, mean_of, picked


class GaussianReport(Response):
    """A report of the belief's mean, with normal error.

    Args:
        sigma: The standard deviation of the error.
        rho: If given, errors follow a stationary AR(1) process within each block, with this
            correlation between successive trials. `sigma` remains their overall spread.
        read: What is reported: the name of an output, or a function of a step's output. It gives a
            belief or a number.
    """

    sigma: Scalar = parameter("positive", free=True)
    rho: Scalar | None = parameter("correlation", free=True)
    read: Read = eqx.field(static=True, default="belief")

    def __init__(self, sigma: Numbers = 0.1, rho: Numbers = None, *, read: Read = "belief") -> None:
        self.read = read
        self.sigma = checks.floats("sigma", sigma, 0)
        self.rho = None if rho is None else checks.floats("rho", rho, 0)

    def reading(self, output: Output) -> Scalar:
        return mean_of(picked(self.read, output))

    def log_prob(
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

    def sample(self, key: Key, readings: Readings) -> Series:
        error = jax.random.normal(key, readings.shape, readings.dtype)
        if (rho := self.rho) is not None:

            def step(error: Scalar, shock: Scalar) -> tuple[Scalar, Scalar]:
                return rho * error + jnp.sqrt(1 - rho**2) * shock, error

            error = jax.lax.scan(step, error[0], jnp.roll(error, -1))[1]
        return readings + self.sigma * error

    def mean(self, readings: Readings) -> Series:
        return readings


def from_flags(autocorrelated: bool = False) -> GaussianReport:
    return GaussianReport(rho=0.5 if autocorrelated else None)
