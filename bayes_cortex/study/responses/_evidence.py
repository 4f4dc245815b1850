"""The observations themselves, in place of a response."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._protocols import Forecasts, offered
from bayes_cortex.core._types import Key, Scalar
from bayes_cortex.models.adapters._brief import Brief
from bayes_cortex.study.responses._response import Readings, Response, Series


class OwnEvidence(Response):
    """No response at all: the model is scored on how well it predicts its observations."""

    @staticmethod
    def require_forecast(model: Updater) -> None:
        if reason := offered(Forecasts, model)._no_forecast:
            raise checks.InputError(
                f"response='evidence' needs a surprise that is a probability, and that of this "
                f"{type(model).__name__} is not: {reason}. Fit it to responses instead"
            )

    def reading(self, output: Output) -> Scalar:
        return output.surprise

    def log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        return -readings

    def sample(self, key: Key, readings: Readings) -> Array:
        raise checks.InputError("'evidence' has no responses to simulate")

    def mean(self, readings: Readings) -> Series:
        return jnp.full_like(readings, jnp.nan)


def from_flags(brief: Brief) -> OwnEvidence:
    return OwnEvidence()
