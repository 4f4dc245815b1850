"""The settings of one kind of dendritic segment."""

import dataclasses
from typing import Any

from bayes_cortex.core import _checks as checks

# Permanences are whole numbers, in units of 1 / FULL.
FULL = 10_000


class Permanences:
    """Settings, some of which are permanences."""

    def _units(self, name: str) -> int:
        return round(float(getattr(self, name)) * FULL)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Segments(Permanences):
    """How one kind of dendritic segment fires and learns. The defaults are Cui et al.'s (2016).

    Permanences lie from 0 to 1, in steps of 0.0001.

    Attributes:
        slots: The segments that the cells of a mini-column share. In a full pool, a new segment
            replaces the stalest one that cannot fire yet, or else the stalest of all.
        synapses: The most on a segment. A full one grows no more until some die.
        new: The active synapses that a learning segment grows up to.
        activation: The active, connected synapses at which a segment fires.
        matching: The active synapses, connected or not, at which it may learn. With fewer left
            alive it is removed.
        initial: The permanence of a new synapse.
        connected: The least permanence of a connected one.
        increment: For an active synapse of a segment that was right.
        decrement: For its inactive ones.
        punishment: For an active synapse of a matching segment that was wrong.
    """

    slots: int = 32
    synapses: int = 32
    new: int = 32
    activation: int = 15
    matching: int = 15
    initial: float = 0.21
    connected: float = 0.5
    increment: float = 0.1
    decrement: float = 0.1
    punishment: float = 0.02

    def __post_init__(self) -> None:
        for name in ("slots", "synapses", "new", "activation", "matching"):
            checks.count(name, getattr(self, name))
        for name in ("initial", "connected", "increment", "decrement", "punishment"):
            require_permanence(name, getattr(self, name), zero=name not in ("initial", "connected"))
        for part, total in (("matching", "activation"), ("activation", "new"), ("new", "synapses")):
            checks.at_most(part, getattr(self, part), getattr(self, total), total)


def require_permanence(name: str, value: Any, zero: bool = True) -> None:
    number = checks.floats(name, value, 0) if not isinstance(value, int | float) else value
    good = (1 / FULL <= number <= 1) or (zero and number == 0)
    checks.require(name, value, good, f"must lie from {1 / FULL} to 1" + ", or be 0" * zero)
