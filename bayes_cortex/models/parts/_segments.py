"""The settings of one kind of dendritic segment."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import Checked, parameter
from bayes_cortex.core._types import Numbers

# Permanences are whole numbers, in units of 1 / FULL.
FULL = 10_000


def size(default: Any) -> Any:
    """Declare a setting that shapes arrays, so that each value compiles anew."""
    return eqx.field(default=default, static=True)


def permanence(default: float, free: bool = False) -> Any:
    return parameter("unit_interval", default=default, free=free)


def rounded(count: Numbers) -> Any:
    """A threshold as a whole number of 1 or more."""
    if isinstance(count, float):
        return max(int(count + 0.5), 1)
    return jnp.clip(jnp.floor(count + 0.5), 1, 2**20).astype(jnp.int32)


class Permanences(Checked):
    """Settings, some of which are permanences."""

    def _units(self, name: str) -> Any:
        value = getattr(self, name)
        if isinstance(value, float):
            return round(value * FULL)
        return jnp.round(value * FULL).astype(jnp.int32)

    def _require_permanences(self, *names: str) -> None:
        for name in names:
            zero = name not in ("initial", "connected")
            rule = f"must lie from {1 / FULL} to 1"
            if zero:
                rule += ", or be 0"
            self._require(name, lambda x, zero=zero: 1 / FULL <= x <= 1 or (zero and x == 0), rule)

    def _require(self, name: str, test: Any, rule: str) -> None:
        value = getattr(self, name)
        if not checks.is_traced(value):
            number = value if isinstance(value, int | float) else checks.floats(name, value, 0)
            checks.require(name, value, test(number), rule)


class Segments(Permanences):
    """How one kind of dendritic segment fires and learns. The defaults are Cui et al.'s (2016).

    Permanences lie from 0 to 1, in steps of 0.0001. They and the two thresholds are parameters,
    which can be batched and fitted. The first three settings are sizes.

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

    _: dataclasses.KW_ONLY
    slots: int = size(32)
    synapses: int = size(32)
    new: int = size(32)
    activation: Numbers = parameter("positive", default=15.0)
    matching: Numbers = parameter("positive", default=15.0)
    initial: Numbers = permanence(0.21, free=True)
    connected: Numbers = permanence(0.5)
    increment: Numbers = permanence(0.1)
    decrement: Numbers = permanence(0.1)
    punishment: Numbers = permanence(0.02)

    def __post_init__(self) -> None:
        for name in ("slots", "synapses", "new"):
            checks.count(name, getattr(self, name))
        for name in ("activation", "matching"):
            self._require(name, lambda x: x >= 1, "must be 1 or more")
        self._require_permanences("initial", "connected", "increment", "decrement", "punishment")
        for part, total in (("matching", "activation"), ("activation", "new"), ("new", "synapses")):
            require_at_most(part, getattr(self, part), getattr(self, total), total)

    @property
    def _to_fire(self) -> Any:
        return rounded(self.activation)

    @property
    def _to_match(self) -> Any:
        """A segment that fires also matches, whatever values a fit tries."""
        fire, match = self._to_fire, rounded(self.matching)
        return min(fire, match) if type(fire) is type(match) is int else jnp.minimum(fire, match)


def require_at_most(name: str, value: Numbers, limit: Numbers, reason: str) -> None:
    if not checks.is_traced(value) and not checks.is_traced(limit):
        checks.at_most(name, value, limit, reason)
