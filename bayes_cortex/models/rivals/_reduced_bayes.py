"""The reduced Bayesian model of Nassar, Wilson, Heasly and Gold (2010)."""

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._logspace import log, log_mix
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Numbers, Scalar, Tree
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.rivals._estimator import Estimate, Estimator
from bayes_cortex.models.updating._gaussian import measured


class ChangeOutput(Output):
    change: Float[Array, "*steps"]


class ReducedBayes(Estimator):
    """A delta rule whose rate follows the chance of a change, and the time since the last one.

    With r the expected run length and c the chance of a change, which is the output `change`, the
    rate is (1 + c r) / (r + 1), and r becomes (r + 1)(1 - c) + c. The first observation is a
    change. After a change the paper takes an observation to be uniform on the range, and so does
    c. The forecast behind `surprise` blurs that by the noise, to cover every number.

    Args:
        hazard: The chance of a change at each step.
        noise: The standard deviation of an observation.
        low: With `high`, the range from which the quantity is drawn at a change.
    """

    hazard: Scalar = parameter("unit_interval", free=True)

    def __init__(
        self, hazard: Numbers, *, noise: Numbers, low: float = 0.0, high: float = 1.0
    ) -> None:
        super().__init__(noise, (low + high) / 2, (high - low) / 12**0.5)
        self.hazard = checks.floats("hazard", hazard, 0)

    def step(self, state: tuple[Estimate, Scalar], observation: Tree) -> tuple[Tree, Output]:
        ((mean, variance), run), (value, noise) = state, measured(observation, self.noise)
        hazard, half = jnp.where(run > 0, self.hazard, 1), 3**0.5 * self.spread
        same = norm.logpdf(value, mean, jnp.sqrt(variance + noise**2))
        change = -jnp.expm1(log(1 - hazard) + same - log_mix(same, -jnp.log(2 * half), hazard))
        near, far = (norm.logcdf((x - abs(value - self.start)) / noise) for x in (half, -half))
        fresh = near + jnp.log(-jnp.expm1(far - near) / (2 * half))

        rate = (1 + change * run) / (run + 1)
        run = (run + 1) * (1 - change) + change
        after = Estimate(mean + rate * (value - mean), noise**2 / run)
        return (after, run), ChangeOutput(after.belief, -log_mix(same, fresh, hazard), change)

    def skip(self, state: tuple[Estimate, Scalar], observation: Tree) -> tuple[Tree, Output]:
        zero = jnp.zeros_like(self.noise)
        return state, ChangeOutput(self.peek(state), zero, zero)


def for_task(spec: TaskSpec) -> Updater:
    return spec.over_numbers(lambda x: ReducedBayes(0.1, noise=x.noise, low=x.low, high=x.high))
