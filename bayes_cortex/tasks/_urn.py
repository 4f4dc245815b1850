"""Beads from one of two urns."""

from collections.abc import Mapping
from typing import ClassVar

from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Tree
from bayes_cortex.data._columns import Columns
from bayes_cortex.data._table import Table
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.updating._world import World
from bayes_cortex.tasks._task import Task
from bayes_cortex.tasks._worlds import urn, urn_evidence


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
