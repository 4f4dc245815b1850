"""A number that is seen with noise."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._types import Key, Numbers, Tree
from bayes_cortex.data._columns import Columns
from bayes_cortex.data._table import Rows, Table
from bayes_cortex.data.rules._options import ReadWarning
from bayes_cortex.models.adapters._spec import Scale, TaskSpec
from bayes_cortex.models.updating._gaussian import GaussianWorld, Measurement
from bayes_cortex.tasks._task import Task
from bayes_cortex.tasks._worlds import gaussian

# An observation may lie this many standard deviations of its noise outside the range.
_REACH = 5
# The fewest and the most points of a default grid.
_POINTS = 100, 1000


class GaussianTask(Task):
    """People see a number, and estimate its source. `noise` may name a column.

    The range is by default the observations' own, and the noise that of successive ones.
    """

    noise: float | str | None = None
    low: float | None = None
    high: float | None = None
    points: int | None = None
    columns: ClassVar[Columns] = Columns()

    def settle(self, table: Table | None) -> TaskSpec:
        noise = self.noise if table is None else self._from_table(table)
        low, high = self.low, self.high
        if noise is None or isinstance(noise, str) or low is None or high is None:
            raise checks.InputError(
                "without a table, the task gaussian needs numbers for `noise=`, `low=` and `high=`"
            )
        require_support("noise", noise, "positive")
        width = high - low
        self.points, no_grid = _points(width / noise, self.points)
        scale = Scale(low, high, noise, (low + high) / 2, width / math.sqrt(12), unit=width)
        world = gaussian(noise, low, high, self.points)
        return TaskSpec("numbers", world, scale=scale, no_grid=no_grid)

    def _from_table(self, table: Table) -> float:
        """Fill in the range and the noise, and return the typical noise."""
        seen = table.varied("observation")
        self.low = low = float(np.nanmin(seen)) if self.low is None else self.low
        self.high = high = float(np.nanmax(seen)) if self.high is None else self.high
        self.noise = _noise_of_steps(table, seen) if self.noise is None else self.noise
        noise: Any = self.noise
        with table.naming_rows(noise=(column := table.spelling(str(noise)))):
            if isinstance(noise, str):
                noise = table.numbers(column)
                checks.require("noise", noise, np.isnan(seen) | (noise > 0), "must be above 0")
            require_support("noise", typical := float(np.nanmedian(noise)), "positive")
            outside = np.maximum(low - seen, seen - high) > _REACH * noise
            rule = f"lies far outside the range {low:g} to {high:g}; "
            rule += "see `low=`, `high=` and `missing=`"
            checks.require("observations", seen, ~outside | (low >= high), rule)
        return typical

    @classmethod
    def around(cls, world: Any, model: Updater) -> Self | None:
        return cls.blank()._in(world) if isinstance(world, GaussianWorld) else None

    @property
    def covariates(self) -> Mapping[str, str]:
        return {"noise": self.noise} if isinstance(self.noise, str) else {}

    def evidence(self, trial: Trial) -> Tree:
        seen = trial["observation"]
        return Measurement(seen, trial["noise"]) if self.covariates else seen

    def draw(self, key: Key, steps: int, hazard: Numbers) -> dict[str, Any]:
        columns = super().draw(key, steps, hazard)
        return columns | {"state": self.world.values[columns["state"]]}

    def ideal_hazard(self) -> None:
        if guessed := [f"`{x}=`" for x in ("noise", "low", "high") if x not in self._given]:
            raise checks.InputError(
                "the weights depend on the noise and the range that the ideal observer knows, so "
                f"an audit does not guess them from the data; give {', '.join(guessed)} from your "
                "design"
            )


def _points(range_in_noises: float, given: int | None) -> tuple[int, str]:
    """The size of the grid, and why no model may use it if it is a default that is too coarse.

    A grid is coarse if a state can lie a standard deviation from every point of it.
    """
    enough = math.ceil(range_in_noises) if 0 < range_in_noises < math.inf else 0
    points = min(max(enough, _POINTS[0]), _POINTS[1]) if given is None else given
    if enough <= 2 * checks.count("points", points, 2):
        return points, ""
    doubt = (
        f"a grid of {points} points is too coarse for the noise; pass `points={enough}`, "
        "or use a model without a grid"
    )
    if given is None:
        return points, doubt
    warnings.warn(doubt, ReadWarning, stacklevel=2)
    return points, ""


def _noise_of_steps(table: Table, seen: Rows) -> float:
    """From the median difference between successive observations, which rare jumps do not move."""
    steps = abs(seen - table.before(seen))
    steps = steps[~np.isnan(steps)]
    if not len(steps) or not np.median(steps):
        raise checks.InputError(
            f"{table.source}: successive observations do not show the noise; pass `noise=`"
        )
    return float(np.median(steps) / (0.6745 * math.sqrt(2)))
