"""Symbols, of which one is favoured."""

from typing import Any, ClassVar, Self

import numpy as np

from bayes_cortex.agent._response import Response
from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._contract import Updater
from bayes_cortex.data._columns import Columns
from bayes_cortex.data._table import Table
from bayes_cortex.models.adapters._forecasting import Forecasting
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.updating._world import World
from bayes_cortex.tasks._labels import checked_labels
from bayes_cortex.tasks._task import Task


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


def symbols(count: int, strengths: int = 8) -> World:
    """One of `count` symbols is favoured, by an unknown strength s between 0 and 1.

    It comes with probability s, and otherwise any does. A state is a symbol with one of `strengths`
    evenly spaced values of s. For two symbols this is `coin`.
    """
    count, strengths = checks.count("count", count, 2), checks.count("strengths", strengths)
    limits.within("states", count**2 * strengths, "this world's table")
    strength = (np.arange(strengths)[:, None] + 0.5) / strengths
    emission = (strength * np.eye(count)[:, None] + (1 - strength) / count).reshape(-1, count)
    return World(np.full(len(emission), 1 / len(emission)), emission)
