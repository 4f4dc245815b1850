"""The settings of one region of the predictive-coding CLA."""

import dataclasses

import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.models.parts._dendrites import MOST_CELLS, MOST_SOURCES
from bayes_cortex.models.parts._segments import Segments, require_permanence
from bayes_cortex.models.parts._winners import Inhibition

_SEGMENTS = Segments(slots=8, synapses=20, new=16, activation=7, matching=5, initial=0.31)


@dataclasses.dataclass(frozen=True)
class CodingRegion:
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

    shape: int | tuple[int, ...]
    _: dataclasses.KW_ONLY
    cells: int = 4
    sparsity: float = 0.02
    radius: int | None = 3
    threshold: float = 0.0
    synapses: int = 48
    field: float = 0.2
    connected: float = 0.2
    on_miss: float = 0.002
    on_false_alarm: float = 0.04
    increment: float = 0.02
    decrement: float = 0.005
    votes: int | None = None
    starved: float = 0.1
    boost: float = 0.002
    youth: int = 100
    segments: Segments = _SEGMENTS
    orders: int = 2

    def __post_init__(self) -> None:
        sides = tuple(checks.count("shape", side) for side in np.atleast_1d(self.shape).tolist())
        object.__setattr__(self, "shape", sides)
        for name in ("cells", "synapses", "youth", "orders"):
            checks.count(name, getattr(self, name))
        for name in ("radius", "votes"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))
        for name in ("connected", "on_miss", "on_false_alarm", "increment", "decrement", "boost"):
            require_permanence(name, getattr(self, name), zero=name != "connected")
        for name in ("sparsity", "field", "starved"):
            value = getattr(self, name)
            checks.require(name, value, 0 < value <= 1, "must lie in (0, 1]")
        good = 0 <= self.threshold < np.inf
        checks.require("threshold", self.threshold, good, "must be finite, and 0 or above")
        if not isinstance(self.segments, Segments):
            raise checks.InputError(f"segments cannot be {self.segments!r:.60}")
        grid = self._inhibition
        checks.at_most("cells", self.cells, MOST_CELLS, "the bits of a word")
        checks.at_most("the number of mini-columns", grid.size, MOST_SOURCES, "the limit")
        checks.at_most("activation", self.segments.activation, self._usual, "the active columns")

    @property
    def _inhibition(self) -> Inhibition:
        assert isinstance(self.shape, tuple)
        return Inhibition(self.shape, self.sparsity, self.radius)

    @property
    def _usual(self) -> int:
        return max(round(self.sparsity * self._inhibition.size), 1)
