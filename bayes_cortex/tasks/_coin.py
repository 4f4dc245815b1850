"""0s and 1s from a coin of unknown bias."""

from typing import ClassVar

from bayes_cortex.data._columns import Columns
from bayes_cortex.data._table import Table
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.tasks._task import Task
from bayes_cortex.tasks._worlds import coin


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
