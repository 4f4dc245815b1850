"""The settings of one region of the predictive-coding CLA."""

import dataclasses

import equinox as eqx
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.parts._dendrites import MOST_CELLS, MOST_SOURCES
from bayes_cortex.models.parts._segments import (
    Permanences,
    Segments,
    permanence,
    require_at_most,
    size,
)
from bayes_cortex.models.parts._winners import Inhibition

_SEGMENTS = Segments(slots=8, synapses=20, new=16, activation=7, matching=5, initial=0.31)


class CodingRegion(Permanences):
    """One level of `PredictiveCoding`: a cortical region of McCall and Franklin, section 7.1.

    Args:
        shape: The grid of mini-columns, with as many axes as the input. It wraps around.
        cells: In each mini-column, up to 32.
        sparsity: The share of a neighbourhood that may be active.
        radius: Of a neighbourhood. None makes all mini-columns compete.
        threshold: The activity that a mini-column must pass to compete.
        synapses: The proximal synapses of a mini-column.
        field: The standard deviation of their places, as a share of the input's side.
        connected: The least permanence of a connected proximal synapse.
        on_miss: What a proximal synapse gains when its input comes unpredicted.
        on_false_alarm: What it loses when its mini-column predicted an input that does not come.
        increment: Where errors are not processed: the gain of a winner's active synapses.
        decrement: Likewise, the loss of its other synapses.
        votes: The connected synapses from predicted mini-columns that predict an input. The
            default is the fewest above what an unrelated input would get.
        starved: A mini-column is boosted while its history is below this share of its neighbours'.
        boost: What each such step adds to its boost, or to its permanences.
        youth: Boosting lasts for this many steps of learning, and boosts fade over the same.
        segments: The rule of the distal segments.
        orders: How many steps ahead cells are predicted.
    """

    shape: int | tuple[int, ...] = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    cells: int = size(4)
    sparsity: float = size(0.02)
    radius: int | None = size(3)
    threshold: Numbers = parameter("nonnegative", default=0.0)
    synapses: int = size(48)
    field: float = size(0.2)
    connected: Numbers = permanence(0.2)
    on_miss: Numbers = permanence(0.002)
    on_false_alarm: Numbers = permanence(0.04)
    increment: Numbers = permanence(0.02)
    decrement: Numbers = permanence(0.005)
    votes: Numbers = parameter("positive", default=None)
    starved: Numbers = parameter("unit_interval", default=0.1)
    boost: Numbers = permanence(0.002)
    youth: int = size(100)
    segments: Segments = _SEGMENTS
    orders: int = size(2)

    def __post_init__(self) -> None:
        sides = tuple(checks.count("shape", side) for side in np.atleast_1d(self.shape).tolist())
        object.__setattr__(self, "shape", sides)
        for name in ("cells", "synapses", "youth", "orders"):
            checks.count(name, getattr(self, name))
        if self.radius is not None:
            checks.count("radius", self.radius)
        if self.votes is not None:
            self._require("votes", lambda x: x >= 1, "must be 1 or more")
        self._require_permanences(
            "connected", "on_miss", "on_false_alarm", "increment", "decrement", "boost"
        )
        for name in ("sparsity", "field", "starved"):
            self._require(name, lambda x: 0 < x <= 1, "must lie in (0, 1]")
        self._require("threshold", lambda x: 0 <= x < np.inf, "must be finite, and 0 or above")
        if not isinstance(self.segments, Segments):
            raise checks.InputError(f"segments cannot be {self.segments!r:.60}")
        grid = self._inhibition
        checks.at_most("cells", self.cells, MOST_CELLS, "the bits of a word")
        checks.at_most("the number of mini-columns", grid.size, MOST_SOURCES, "the limit")
        require_at_most("activation", self.segments.activation, self._usual, "the active columns")

    @property
    def _inhibition(self) -> Inhibition:
        assert isinstance(self.shape, tuple)
        return Inhibition(self.shape, self.sparsity, self.radius)

    @property
    def _usual(self) -> int:
        return max(round(self.sparsity * self._inhibition.size), 1)
