"""The observations themselves, in place of a response."""

from typing import ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from bayes_cortex.agent._response import Response
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core._contract import Output
from bayes_cortex.core._types import Scalar, Tree
from bayes_cortex.data._table import Table
from bayes_cortex.models.adapters._spec import TaskSpec


class _Forecast(dist.Distribution):  # type: ignore[misc]
    """The model's forecast, of which its output tells only the value at what was seen."""

    pytree_data_fields = ("surprise",)

    def __init__(self, surprise: Scalar) -> None:
        self.surprise = surprise
        super().__init__(validate_args=False)

    def log_prob(self, value: Array) -> Scalar:
        return -self.surprise

    @property
    def mean(self) -> Scalar:
        return jnp.full_like(self.surprise, jnp.nan)


class OwnEvidence(Response):
    """No response at all: the model is scored on how well it predicts its observations."""

    scores_observations: ClassVar[bool] = True

    def distribution(self, reading: Scalar, trial: Trial, previous: Tree) -> dist.Distribution:
        return _Forecast(reading)

    def reading(self, output: Output) -> Scalar:
        return output.surprise

    @property
    def column(self) -> str:
        return "observation"

    def columns(self, table: Table) -> tuple[str, ...]:
        return (table.columns.seen,)


def for_task(spec: TaskSpec, table: Table | None) -> OwnEvidence:
    return OwnEvidence()
