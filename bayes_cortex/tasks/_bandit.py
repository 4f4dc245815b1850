"""Arms that pay when they are chosen."""

from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._steps import array_module
from bayes_cortex.core._types import Key, Numbers, Scalar
from bayes_cortex.data._columns import Columns
from bayes_cortex.data._table import Table
from bayes_cortex.models.adapters._spec import Scale, TaskSpec
from bayes_cortex.tasks._labels import checked_labels
from bayes_cortex.tasks._task import Task
from bayes_cortex.tasks._worlds import Bandit, bandit, gaussian

# The default start may lie this many standard deviations from the mean outcome.
_REACH = 4


class BanditTask(Task):
    """People choose an arm, and see what it pays. A model observes the pair (arm, outcome).

    Every arm starts at `start`, by default the middle of the outcomes' range. The default `noise`
    is the outcomes' standard deviation, and `prior` their root mean square around `start`.
    """

    columns: ClassVar[Columns] = Columns(("outcome",), ("choice",), {"choice": None}, chooses=True)
    first_models: ClassVar[tuple[str, ...]] = ("rescorla-wagner", "kalman", "bayes")
    noise: float | None = None
    prior: float | None = None
    size: int | None = None
    start: float | None = None

    def settle(self, table: Table | None) -> TaskSpec:
        if isinstance(self.noise, str):
            raise checks.InputError("on a bandit, `noise=` must be a number")
        require_support("noise", self.noise, "positive")
        require_support("prior", self.prior, "positive")
        require_support("start", self.start, "real")
        self._labels = checked_labels(table, "choice", self.size)
        if table is None:
            noise, prior, start = self.noise or 1.0, self.prior or 1.0, self.start or 0.0
            low, high, two_valued = start - prior - 2 * noise, start + prior + 2 * noise, False
        else:
            paid = table.varied("outcome")
            paid = paid[~np.isnan(paid)]
            low, high, two_valued = float(paid.min()), float(paid.max()), len(np.unique(paid)) == 2
            start = (low + high) / 2 if self.start is None else self.start
            is_far = abs(start - paid.mean()) > _REACH * paid.std()
            if self.start is None and not two_valued and is_far:
                raise checks.InputError(
                    f"{table.source}: a few extreme outcomes put the middle of their range, "
                    f"{start:g}, far from their mean, {paid.mean():.4g}; pass `start=`, the value "
                    "that people expect of an arm at first, or `missing=` for a code"
                )
            noise = self.noise or float(paid.std())
            prior = self.prior or float(np.sqrt(np.mean((paid - start) ** 2)))
        self.noise, self.prior, self.size, self.start = noise, prior, len(self._labels), start
        self._world = bandit(start + np.linspace(-prior, prior, self.size) / 2, noise)
        unit = high - low if two_valued else 2 * noise
        scale = Scale(low, high, noise, start, prior, two_valued, unit)
        return TaskSpec("numbers", gaussian(noise, low, high, 20), self.size, scale, has_arms=True)

    @classmethod
    def around(cls, world: Any, model: Updater) -> Self | None:
        return cls.blank()._in(world) if isinstance(world, Bandit) else None

    def observation(self, trial: Trial) -> Float[Array, "*rows 2"]:
        arm, paid = trial["choice"], trial["outcome"]
        return array_module(arm, paid).stack([arm.astype(paid.dtype), paid], axis=-1)  # type: ignore[no-any-return]

    def outcome(self, key: Key, trial: Trial) -> dict[str, Scalar]:
        if "payoffs" not in trial:
            raise checks.InputError(
                "other choices would have had other outcomes, which trials do not hold; "
                "simulate from bc.tasks.bandit or a Task"
            )
        return {"outcome": trial["payoffs"][trial["choice"]]}

    def draw(self, key: Key, steps: int, hazard: Numbers) -> dict[str, Any]:
        return {"payoffs": self.world.sample(key, steps, hazard=hazard)}

    @property
    def settings(self) -> dict[str, Any]:
        arms = vars(self).get("_labels")
        return {"arms": arms, "start": self.start, "noise": self.noise, "prior": self.prior}
