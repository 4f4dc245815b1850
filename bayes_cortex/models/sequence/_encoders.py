"""Encoders from values to sets of mini-columns, and the classes that a belief is over."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._types import Index, Numbers, Scalar, Seed, Tree
from bayes_cortex.models.parts._hashing import scramble
from bayes_cortex.models.parts._words import take
from bayes_cortex.models.sequence._pooler import require_input

Code = Int[Array, " active"]
# The mini-columns of Cui et al. (2016).
_USUAL_SIZE = 2048


class Classes(NamedTuple):
    """What may come next.

    Attributes:
        codes: Each class's mini-columns. The encoder's `size` stands for none.
        kinds: Classes of one kind share a learned prior weight.
        values: A number for each class, or None.
    """

    codes: Int[Array, "classes active"]
    kinds: Int[Array, " classes"]
    values: Float[Array, " classes"] | None


class Encoder(eqx.Module):
    size: int = eqx.field(static=True)
    active: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        checks.at_most(
            "active", checks.count("active", self.active), checks.count("size", self.size), "size"
        )

    def encode(self, values: Numbers) -> Bool[Array, "steps size"]:
        """The code of each value of a stream, as flags."""
        values = self._checked(checks.numeric("values", values))

        def step(state: Tree, value: Array) -> tuple[Tree, Array]:
            state, code = self._encode(state, value)
            return state, jnp.zeros(self.size, bool).at[code].set(True, mode="drop")

        return jax.lax.scan(step, self._init(), values)[1]

    def _init(self) -> Tree:
        return None

    @property
    def _count(self) -> int:
        """The number of classes."""
        return len(eqx.filter_eval_shape(lambda x: x._classes(x._init()), self).kinds)

    @abc.abstractmethod
    def _checked(self, values: Any) -> Array: ...

    @abc.abstractmethod
    def _encode(self, state: Tree, value: Array) -> tuple[Tree, Code]: ...

    @abc.abstractmethod
    def _classes(self, state: Tree) -> Classes: ...

    @abc.abstractmethod
    def _class(self, state: Tree, value: Array) -> Index: ...

    @abc.abstractmethod
    def _surprise(self, state: Tree, value: Array, logs: Float[Array, " classes"]) -> Scalar:
        """At a value, when each class spreads its probability over the values that it holds."""


class Categories(Encoder):
    """A code for each of `count` symbols, numbered from 0.

    Args:
        count: The number of symbols.
        size: Mini-columns, among which codes are random. By default each symbol has `active` of
            its own, unless that makes more than 2,048.
        active: Those in a code.
        predicted: Beliefs are over this many symbols and, if there are more, a last class for all
            the rest, which share its probability equally.
        seed: For the codes.
    """

    codes: Int[Array, "count active"]
    predicted: int = eqx.field(static=True)

    def __init__(
        self,
        count: int,
        size: int | None = None,
        active: int = 40,
        *,
        predicted: int | None = None,
        seed: Seed = 0,
    ) -> None:
        needed = checks.count("count", count) * checks.count("active", active)
        self.size = min(needed, _USUAL_SIZE) if size is None else checks.count("size", size)
        self.active, random = checks.count("active", active), checks.as_generator(seed)
        self.__check_init__()
        self.predicted = checks.count("predicted", count if predicted is None else predicted)
        checks.at_most("predicted", self.predicted, count, "count")
        limits.fits(count * (128 + 16 * active), "this encoder")
        if size is None and needed == self.size:
            codes = list(np.arange(needed).reshape(count, active))
        else:
            codes = [random.choice(self.size, active, replace=False) for _ in range(count)]
        self.codes = jnp.asarray(np.sort(codes), jnp.int32)

    def _checked(self, values: Any) -> Array:
        return checks.indices("observations", values, len(self.codes), "symbols")

    def _encode(self, state: None, value: Array) -> tuple[None, Code]:
        return None, self.codes[value.astype(jnp.int32)]

    def _classes(self, state: None) -> Classes:
        rest = [(0, int(self.predicted < len(self.codes))), (0, 0)]
        codes = jnp.pad(self.codes[: self.predicted], rest, constant_values=self.size)
        return Classes(codes, jnp.arange(len(codes), dtype=jnp.int32), None)

    def _class(self, state: None, value: Array) -> Index:
        return jnp.minimum(value.astype(jnp.int32), self.predicted)

    def _surprise(self, state: None, value: Array, logs: Float[Array, " classes"]) -> Scalar:
        own, rest = self._class(state, value), max(len(self.codes) - self.predicted, 1)
        return jnp.where(own == self.predicted, math.log(rest) - logs[own], -logs[own])


def in_blocks(count: int, active: int) -> Categories:
    """Each symbol has a run of `active` mini-columns to itself."""
    codes = jnp.arange(count * active, dtype=jnp.int32).reshape(count, active)
    encoder: Categories = eqx.tree_at(
        lambda x: x.codes, Categories(count, codes.size, active), codes
    )
    return encoder


def _finite(values: Any) -> Array:
    array = checks.floats("observations", values)
    if not checks.is_traced(array):
        rule = f"must be finite in {array.dtype}, or NaN if missing"
        checks.require("observations", values, ~np.isinf(np.asarray(array)), rule)
    return array


class Span(NamedTuple):
    """The first, least, greatest and last value so far."""

    origin: Scalar
    low: Scalar
    high: Scalar
    last: Scalar
    started: Bool[Array, ""]


class Scalars(Encoder):
    """Numbers, with no range given in advance. Near values share mini-columns.

    Each active bit cuts the number line into cells of a width of its own, and hashes the value's
    cell to a mini-column. The widths span one octave and follow the range seen so far, so when that
    grows by a tenth, about one bit in seven changes.

    Args:
        size: Mini-columns.
        active: Those in a code.
        resolution: Values that are more than about 1 / `resolution` of the range apart share none.
        bins: Beliefs are over this many equal parts of the range, and one class beyond each end.
            Surprise is of a density that is level in each part, and falls with the square of the
            distance beyond the ends.
    """

    resolution: float = eqx.field(static=True)
    bins: int = eqx.field(static=True)

    def __init__(
        self, size: int = 1024, active: int = 24, *, resolution: float = 8.0, bins: int = 32
    ) -> None:
        checks.require(
            "resolution", resolution, 1 <= resolution <= 1e4, "must lie from 1 to 10,000"
        )
        self.size, self.active = size, active
        self.resolution, self.bins = float(resolution), checks.count("bins", bins)

    def _init(self) -> Span:
        zero = jnp.zeros(())
        return Span(zero, zero, zero, zero, jnp.zeros((), bool))

    def _checked(self, values: Any) -> Array:
        return _finite(values)

    def _codes(self, span: Span, values: Float[Array, " values"]) -> Int[Array, "values active"]:
        # Halving first keeps differences finite. A constant stream has the narrowest widths.
        half = jnp.maximum((span.high / 2 - span.low / 2) / self.resolution, 2.0**-100)
        first = jnp.floor(self.active * (jnp.log2(half) - 0.5)).astype(jnp.int32)
        slots = jnp.arange(self.active, dtype=jnp.int32)
        rungs = first + (slots - first) % self.active
        widths = jnp.exp2(rungs.astype(half.dtype) / self.active)
        phases = (scramble(rungs, jnp.int32(1)) >> 16).astype(half.dtype) / 2**16
        cells = jnp.floor((values / 2 - span.origin / 2)[:, None] / widths[None] + phases[None])
        room = self.size // self.active
        place = scramble(cells.astype(jnp.int32), scramble(rungs, jnp.int32(2))[None]) % room
        return slots[None] * room + place.astype(jnp.int32)

    def _encode(self, span: Span, value: Array) -> tuple[Span, Code]:
        value = jax.lax.stop_gradient(value.astype(span.low.dtype))
        origin, low, high = (jnp.where(span.started, old, value) for old in span[:3])
        span = Span(
            origin, jnp.minimum(low, value), jnp.maximum(high, value), value, jnp.ones((), bool)
        )
        return span, self._codes(span, value[None])[0]

    def _classes(self, span: Span) -> Classes:
        places = jnp.arange(self.bins + 2, dtype=jnp.int32)
        shares = (places.astype(span.low.dtype) - 0.5) / self.bins
        values, inside = (
            span.low * (1 - shares) + span.high * shares,
            (places > 0) & (places <= self.bins),
        )
        steps = abs(places - self._class(span, span.last))
        kinds = jnp.where(inside, 33 - jax.lax.clz(steps), 0)
        return Classes(
            jnp.where(inside[:, None], self._codes(span, values), self.size), kinds, values
        )

    def _class(self, span: Span, value: Array) -> Index:
        value, half = value.astype(span.low.dtype), span.high / 2 - span.low / 2
        share = (value / 2 - span.low / 2) / jnp.where(half > 0, half, 1)
        inside = jnp.clip(jnp.floor(share * self.bins), 0, self.bins - 1).astype(jnp.int32) + 1
        return jnp.where(value < span.low, 0, jnp.where(value > span.high, self.bins + 1, inside))

    def _surprise(self, span: Span, value: Array, logs: Float[Array, " classes"]) -> Scalar:
        """While all values are one, that value has the probability of all the parts."""
        value, half = value.astype(span.low.dtype), span.high / 2 - span.low / 2
        own = logs[self._class(span, value)]
        # Without a range, the only scale is the value itself; and without that, 1.
        scale = jnp.where(half > 0, half, jnp.where(span.low == 0, 1, abs(span.low)) / 2)
        beyond = jnp.maximum(span.low / 2 - value / 2, value / 2 - span.high / 2)
        tail = 2 * jnp.log(scale + jnp.maximum(beyond, 0)) - jnp.log(scale) + math.log(2)
        level = jnp.log(scale) + math.log(2 / self.bins) - own
        inside = jnp.where(half > 0, level, -jax.nn.logsumexp(logs[1:-1]))
        return jnp.where(
            span.started, jnp.where(beyond > 0, tail - own, inside), tail + math.log(2)
        )


class Periodic(Encoder):
    """Values on a circle, such as the time of day, as a run of mini-columns around a ring.

    Args:
        period: Values this far apart are the same.
        size: Mini-columns.
        active: Those in a code.
        bins: Beliefs are over this many equal arcs. Surprise is of a density over one period.
    """

    period: float = eqx.field(static=True)
    bins: int = eqx.field(static=True)

    def __init__(self, period: float, size: int = 512, active: int = 24, *, bins: int = 32) -> None:
        checks.require("period", period, 0 < period < math.inf, "must be finite and above 0")
        self.size, self.active = size, active
        self.period, self.bins = float(period), checks.count("bins", bins)

    def _checked(self, values: Any) -> Array:
        _finite(values)
        # Wrapping on the host keeps the digits of a time in seconds since 1970.
        return jnp.asarray(
            values if checks.is_traced(values) else np.asarray(values) % self.period, float
        )

    def _part(self, value: Array, parts: int) -> Int[Array, "..."]:
        return (
            jnp.floor(value.astype(float) % self.period * (parts / self.period)).astype(jnp.int32)
            % parts
        )

    def _encode(self, state: None, value: Array) -> tuple[None, Code]:
        return None, (
            self._part(value, self.size) + jnp.arange(self.active, dtype=jnp.int32)
        ) % self.size

    def _classes(self, state: None) -> Classes:
        values = (jnp.arange(self.bins, dtype=float) + 0.5) * (self.period / self.bins)
        codes = jax.vmap(lambda value: self._encode(None, value)[1])(values)
        return Classes(codes, jnp.arange(self.bins, dtype=jnp.int32), None)

    def _class(self, state: None, value: Array) -> Index:
        return self._part(value, self.bins)

    def _surprise(self, state: None, value: Array, logs: Float[Array, " classes"]) -> Scalar:
        return math.log(self.period / self.bins) - logs[self._class(state, value)]


class Patterns(eqx.Module):
    """Arrays of `shape`, with entries of 0 or above, that go to the first region's pooler.

    Beliefs are then over that region's mini-columns, and surprise is the mean over the active ones.
    That is a score, and no probability of the array.
    """

    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: int | tuple[int, ...]) -> None:
        self.shape = tuple(checks.count("shape", side) for side in np.atleast_1d(shape).tolist())

    def _init(self) -> None:
        return None

    def _checked(self, values: Any) -> Array:
        require_input(values)
        return jnp.asarray(checks.own(values))


def shares(classes: Classes, predicted: Array) -> Float[Array, " classes"]:
    """The share of each class's mini-columns that is predicted."""
    return take(jnp.pad(predicted.astype(float), (0, 1)), classes.codes).mean(axis=1)
