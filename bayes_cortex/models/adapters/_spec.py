"""What a model is told of a task when it is built by name, and the adapter that it then gets."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from bayes_cortex.core._checks import InputError, floats
from bayes_cortex.core._contract import Updater
from bayes_cortex.models.adapters._arms import BetterArm, EachArm
from bayes_cortex.models.adapters._forecasting import Forecasting
from bayes_cortex.models.adapters._numbers import Binned, Rescaled
from bayes_cortex.models.updating._filter import WorldFilter
from bayes_cortex.models.updating._world import World

_FEWEST_BINS, _MOST_BINS = 5, 24


class Scale(NamedTuple):
    """The numbers that a learner will see.

    Attributes:
        low: With `high`, the range of what is estimated.
        noise: The standard deviation of an observation around it.
        start: With `spread`, the mean and standard deviation of the first belief.
        two_valued: Whether every observation is `low` or `high`.
        unit: What default priors take for a large difference, as 1 is between 0 and 1.
    """

    low: float = 0.0
    high: float = 1.0
    noise: float = 0.5
    start: float = 0.5
    spread: float = 12**-0.5
    two_valued: bool = False
    unit: float = 1.0


class TaskSpec(NamedTuple):
    """What a task tells the models that are built for it. The fields after `model` are options.

    Attributes:
        holds: What an observation is.
        world: For the updaters that know where observations come from.
        has_arms: Whether each observation is the outcome of a chosen arm, so a pair of the two.
        size: The number of symbols, or of arms.
        no_grid: Why the world's states cannot serve a model, if they cannot.
        model: The model's own name, for messages.
    """

    holds: Literal["binary", "numbers", "symbols"] = "binary"
    world: World | None = None
    size: int = 2
    scale: Scale = Scale()
    has_arms: bool = False
    no_grid: str = ""
    model: str = ""
    temperature: float = 0.25
    order: int | None = None
    levels: int | None = None
    per_arm: bool = False
    loss_rate: bool = False
    pearce_hall: bool = False

    @property
    def has_numbers(self) -> bool:
        return self.holds == "numbers"

    def unsuited(self, reason: str) -> InputError:
        what = "0s and 1s" if self.holds == "binary" else self.holds
        return InputError(f"the model {self.model} does not suit {what}: {reason}")

    def over_world(self, build: Callable[[World], WorldFilter]) -> Updater:
        """For an updater over the states of a world."""
        if self.world is None:
            raise InputError(
                f"the model {self.model} needs a world; name a task, as in `task='coin'`"
            )
        if self.no_grid:
            raise self.unsuited(self.no_grid)
        if self.has_arms and not self.per_arm:
            inner, gap = build(World(np.full(self.size, 1 / self.size))), self.scale.noise / 2
            # One arm lies above the centre and the others below it, and their mean is the start.
            centre = self.scale.start + gap * (1 - 2 / self.size)
            return BetterArm(inner, centre, gap, self.scale.noise)
        model = build(self.world)
        return Forecasting(model) if self.holds == "symbols" else self._for_each_arm(model)

    def over_symbols(self, build: Callable[[int], Updater]) -> Updater:
        """For a learner of symbols, given their number. Numbers are put in bins."""
        if not self.has_numbers:
            return build(self.size)
        low, high, noise, *_ = self.scale
        bins = int(np.clip(round((high - low) / noise / 1.5) + 1, _FEWEST_BINS, _MOST_BINS))
        bins = 2 if self.scale.two_valued else bins
        return self._for_each_arm(
            Binned(build(bins), floats("low", low), floats("width", (high - low) / (bins - 1)))
        )

    def over_numbers(self, build: Callable[[Scale], Updater]) -> Updater:
        """For a learner of one number."""
        if not self.has_numbers:
            raise self.unsuited("it tracks a number, as in the tasks gaussian and bandit")
        return self._for_each_arm(build(self.scale))

    def over_unit_range(
        self, build: Callable[[Scale], Updater], unit: float | None = None
    ) -> Updater:
        """For a learner of one number, which is to see the range as 0 to 1, or in this `unit`."""
        low, high, noise, start, spread, two_valued, _ = self.scale
        unit = unit or high - low
        inner = Scale(
            0.0, (high - low) / unit, noise / unit, (start - low) / unit, spread / unit, two_valued
        )
        return self.over_numbers(
            lambda _: Rescaled(build(inner), floats("low", low), floats("unit", unit))
        )

    def _for_each_arm(self, model: Updater) -> Updater:
        return EachArm(model, self.size) if self.has_arms else model
