"""0s and 1s from a coin of unknown bias."""

from typing import ClassVar

import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.data._columns import Columns
from bayes_cortex.data._table import Table
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.updating._world import World
from bayes_cortex.tasks._task import Task


class CoinTask(Task):
    """People see a coin's flips, and estimate its bias or bet on the next flip."""

    columns: ClassVar[Columns] = Columns(holds="binary")
    low: float = 0.0
    high: float = 1.0
    points: int = 40

    def settle(self, table: Table | None) -> TaskSpec:
        return TaskSpec(world=coin(self.low, self.high, self.points))

    def ideal_hazard(self) -> None:
        return None


def coin(low: float = 0.0, high: float = 1.0, points: int = 40) -> World:
    """A coin of unknown bias, uniform on [low, high].

    The states are the midpoints of `points` equal bins, and a belief's mean estimates P(1).
    """
    if not 0 <= low < high <= 1:
        raise checks.InputError(f"low is {low} and high is {high}, but 0 <= low < high <= 1")
    points = checks.count("points", points, least=2)
    limits.within("states", points, "this coin")
    bias = low + (high - low) * (np.arange(points) + 0.5) / points
    return World(np.full(points, 1 / points), np.stack([1 - bias, bias], axis=1), values=bias)
