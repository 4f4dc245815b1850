"""A reaction time."""

import math

import equinox as eqx
import numpy as np
import numpyro.distributions as dist

from bayes_cortex.agent._response import DENSITY, Read, Response, mean_of, picked
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Output
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Numbers, Scalar
from bayes_cortex.data._table import Rows, Table
from bayes_cortex.models.adapters._spec import TaskSpec


class ReactionTime(Response):
    """The column `rt` is log-normal, with log mean `rt_intercept` + `rt_slope` times the surprise.

    Its density is that of the time, in any unit. A formula for `rt_intercept`, which may be written
    `rt ~ trial`, adds covariates. On a bandit the time comes before the outcome, so it reads the
    trial before. Where that is the surprise of a number and none was seen, the time is left out.

    Args:
        rt_intercept: The logarithm of the typical time without surprise.
        rt_slope: What each nat of surprise adds to it.
        rt_sigma: The standard deviation of the time's logarithm.
        read: Another output in place of the surprise, as in `GaussianReport`. It may also be
            "belief.entropy". On symbols that is of the belief before the row's symbol, unless a
            guess of the next one is fitted with the time.
    """

    rt_intercept: Scalar = parameter("real", free=True)
    rt_slope: Scalar = parameter("real", free=True, prior=(0.0, 0.5))
    rt_sigma: Scalar = parameter("positive", free=True, prior=(math.log(0.3), 1.0))
    read: Read = eqx.field(static=True, default="surprise")

    def __init__(
        self,
        rt_intercept: Numbers = -0.7,
        rt_slope: Numbers = 0.1,
        rt_sigma: Numbers = 0.3,
        *,
        read: Read = "surprise",
    ) -> None:
        self.rt_intercept, self.read = checks.floats("rt_intercept", rt_intercept, 0), read
        self.rt_slope, self.rt_sigma = (
            checks.floats("rt_slope", rt_slope, 0),
            checks.floats("rt_sigma", rt_sigma, 0),
        )

    @property
    def column(self) -> str:
        return "rt"

    def reading(self, output: Output) -> Scalar:
        return mean_of(picked(self.read, output))

    def distribution(self, reading: Scalar, trial: Trial, previous: Trial) -> dist.Distribution:
        centre = self.rt_intercept + self.rt_slope * reading
        return dist.LogNormal(centre, self.rt_sigma, validate_args=False)

    def recorded(self, table: Table, column: str) -> Rows:
        times, task = table.numbers(column), table.columns
        if self.read != "surprise" or task.holds != "numbers":
            return times
        # A density's surprise shifts with the unit, so the 0 of an unseen step is no value of it.
        seen = np.sum([table.values(name) for name in task.learned], axis=0)
        return np.where(np.isnan(table.before(seen) if task.chooses else seen), np.nan, times)

    def comes_first(self, table: Table) -> bool:
        """A symbol is awaited under the earlier belief."""
        reads_belief = isinstance(self.read, str) and self.read.startswith("belief")
        return reads_belief and table.columns.holds == "symbols"

    def check(self, responses: Rows, shape: tuple[int, ...]) -> None:
        rule = "a time must be above 0; leave it empty, or exclude it with `min_rt=`"
        checks.require("rt", responses, ~(responses <= 0), rule)

    def measure(self, responses: Rows) -> str:
        return DENSITY


def for_task(spec: TaskSpec, table: Table | None, read: str = "surprise") -> ReactionTime:
    """It starts at the data's own times, whatever their unit."""
    if table is not None and (column := table.spelling("rt")) in table:
        times = table.numbers(column)
        if (times > 0).any():
            return ReactionTime(np.log(times[times > 0]).mean(), read=read)
    return ReactionTime(read=read)
