"""The delta rule for numbers (Rescorla and Wagner 1972)."""

import jax.numpy as jnp
from jax.scipy.stats import norm

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.rivals._estimator import Estimate, Estimator
from bayes_cortex.models.updating._gaussian import measured


class RescorlaWagner(Estimator):
    """Move an estimate by `rate` times its error.

    The belief's variance is what that estimate would have if the quantity stood still. Surprise
    is that of a normal forecast with this variance and the noise's.

    Args:
        rate: The learning rate.
        noise: The standard deviation of an observation.
        start: With `spread`, the mean and standard deviation of the first belief.
        loss_rate: If given, the rate for an observation below the estimate.
        attention: If given, the rate is multiplied by an associability, which starts at 1 and
            moves by this share toward each absolute error (Pearce and Hall 1980).
        largest_error: The error that counts as 1 for that. A larger one counts as 1 too.
    """

    rate: Scalar = parameter("unit_interval", free=True)
    loss_rate: Scalar | None = parameter("unit_interval", free=True)
    attention: Scalar | None = parameter("unit_interval", free=True)
    largest_error: Scalar = parameter("positive")

    def __init__(
        self, rate: Numbers, *, noise: Numbers = 1.0, start: Numbers = 0.0, spread: Numbers = 1.0,
        loss_rate: Numbers = None, attention: Numbers = None, largest_error: Numbers = 1.0,
    ) -> None:  # fmt: skip
        super().__init__(noise, start, spread)
        self.rate, self.largest_error = (
            checks.floats("rate", rate, 0),
            checks.floats("largest_error", largest_error, 0),
        )
        self.loss_rate = None if loss_rate is None else checks.floats("loss_rate", loss_rate, 0)
        self.attention = None if attention is None else checks.floats("attention", attention, 0)

    def init(self, key: Key) -> tuple[Estimate, Scalar]:
        return super().init(key)[0], jnp.ones_like(self.rate)

    def step(self, state: tuple[Estimate, Scalar], observation: Tree) -> tuple[Tree, Output]:
        ((mean, variance), associability), (value, noise) = state, measured(observation, self.noise)
        error, rate = value - mean, self.rate
        if self.loss_rate is not None:
            rate = jnp.where(error < 0, self.loss_rate, rate)
        rate *= associability
        if self.attention is not None:
            associability += self.attention * (
                jnp.minimum(abs(error) / self.largest_error, 1) - associability
            )
        after = Estimate(mean + rate * error, (1 - rate) ** 2 * variance + (rate * noise) ** 2)
        surprise = -norm.logpdf(value, mean, jnp.sqrt(variance + noise**2))
        return (after, associability), Output(after.belief, surprise)


def for_task(spec: TaskSpec) -> Updater:
    return spec.over_numbers(
        lambda scale: RescorlaWagner(
            0.1,
            noise=scale.noise,
            start=scale.start,
            spread=scale.spread,
            loss_rate=0.1 if spec.loss_rate else None,
            attention=0.3 if spec.pearce_hall else None,
            largest_error=scale.high - scale.low,
        )
    )
