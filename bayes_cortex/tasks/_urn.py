"""Beads from one of two urns."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._labelled import STEPS, Labels
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._steps import array_module
from bayes_cortex.core._types import Numbers, Tree
from bayes_cortex.data._columns import Columns
from bayes_cortex.data._table import Table
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._world import World
from bayes_cortex.tasks._task import Task


class UrnTask(Task):
    """People see beads, and say which urn they are from. `validity` may name a column."""

    columns: ClassVar[Columns] = Columns(holds="binary")
    validity: float | str | None = None

    def settle(self, table: Table | None) -> TaskSpec:
        if self.validity in (None, ""):
            raise checks.InputError("the task urn needs `validity=`: a number, or a column's name")
        if not isinstance(self.validity, str):
            return TaskSpec(world=urn(self.validity))
        if table is not None:
            with table.naming_rows(validity=(column := table.spelling(self.validity))):
                urn_evidence(table.numbers("observation"), table.numbers(column))
        return TaskSpec(world=World([0.5, 0.5], values=[0, 1]))

    @property
    def covariates(self) -> Mapping[str, str]:
        return {"validity": self.validity} if isinstance(self.validity, str) else {}

    def evidence(self, trial: Trial) -> Tree:
        if not self.covariates:
            return trial["observation"]
        return urn_evidence(trial["observation"], trial["validity"])

    def ideal_hazard(self) -> float:
        return 0.0


def urn(validity: Numbers) -> World:
    """Two urns, 0 and 1. Each gives its own symbol with probability `validity`.

    A belief's mean is the probability of urn 1.
    """
    validity = checks.floats("validity", validity, 0)
    require_support("validity", validity, "unit_interval")
    emission = [[validity, 1 - validity], [1 - validity, validity]]
    return World([0.5, 0.5], emission, values=[0, 1])


def urn_evidence(observations: Numbers, validity: Numbers) -> Evidence:
    """Evidence for `urn` with a validity for each step, which overrides the world's own.

    An observation that is NaN stays NaN, to be masked.
    """
    labels = Labels()
    symbols = checks.with_gaps("observations", labels("observations", observations, STEPS))
    validity = checks.numeric("validity", labels("validity", validity, STEPS))
    if validity.ndim:
        checks.require_shape("validity", validity, symbols.shape, "one number per observation")
    if not checks.is_traced(symbols):
        missing = np.isnan(symbols)
        checks.indices("observations", np.where(missing, 0, symbols), 2, "symbols")
        if validity.ndim:
            validity = array_module(validity).where(missing, 0.5, validity)
    require_support("validity", validity, "unit_interval")
    xp = array_module(symbols, validity)
    one = xp.where(symbols == 1, validity, xp.where(symbols == 0, 1 - validity, np.nan))
    return Evidence(symbols, likelihood=xp.stack([1 - one, one], axis=-1))
