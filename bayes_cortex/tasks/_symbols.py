"""Symbols, of which one is favoured."""

from typing import Any, ClassVar, Self

from bayes_cortex.agent._response import Response
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.data._columns import Columns
from bayes_cortex.data._table import Table
from bayes_cortex.models.adapters._forecasting import Forecasting
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.updating._world import World
from bayes_cortex.tasks._labels import checked_labels
from bayes_cortex.tasks._task import Task
from bayes_cortex.tasks._worlds import symbols


class SymbolsTask(Task):
    """People see a stream of labels, and guess the next one or react to each."""

    columns: ClassVar[Columns] = Columns(
        labels={"observation": None, "response": None}, holds="symbols"
    )
    first_models: ClassVar[tuple[str, ...]] = ("counts", "cloned", "bcpnn", "delta")
    size: int | None = None

    def settle(self, table: Table | None) -> TaskSpec:
        self._labels = checked_labels(table, "observation", self.size)
        self.size = len(self._labels)
        return TaskSpec("symbols", symbols(self.size), self.size)

    @classmethod
    def around(cls, world: Any, model: Updater) -> Self | None:
        if not isinstance(model, Forecasting) or type(world) is not World:
            return None
        return cls.blank(size=world._emission().shape[1])._in(world)

    def check_drawn(self, table: Table) -> None:
        if len(table.codes("observation")[1]) != self.size:
            raise checks.InputError("a symbol never came up; simulate more trials")

    def default_response(self, table: Table | None) -> str | Response:
        is_timed = table is not None and "response" not in table and "rt" in table
        return "rt" if is_timed else "choice"

    @property
    def settings(self) -> dict[str, Any]:
        return {"labels": vars(self).get("_labels")}
