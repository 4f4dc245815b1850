"""The nodes of one level, stacked, and the equations that they compute together.

Messages are the logarithms of `_edges`, as [nodes, rows, lanes]. Equation numbers are those of
George (2008).
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core._parameters import Checked, parameter
from bayes_cortex.core._types import Flag, Numbers
from bayes_cortex.models.hierarchy import _rows as rows
from bayes_cortex.models.hierarchy._node import Chains, Memory
from bayes_cortex.models.hierarchy._rows import RowIndex, Rows
from bayes_cortex.models.parts._fusion import apart

Mode = Literal["sum", "max", "pool"]
# The messages of more children than this are read in a loop, which compiles sooner.
_UNROLLED = 32
Flat = Float[Array, "messages lanes"]


def stacked(arrays: Sequence[np.ndarray], dtype: Numbers, filler: int = 0) -> Array:
    shape = np.max([array.shape for array in arrays], axis=0)
    if checks.is_traced(arrays):
        padded = [
            jnp.pad(x, [(0, n) for n in shape - x.shape], constant_values=filler) for x in arrays
        ]
        return jnp.stack(padded, dtype=dtype)
    result = np.full((len(arrays), *shape), filler, np.result_type(*arrays))
    for place, array in zip(result, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return jnp.asarray(result, dtype)


class Level(Checked):
    """Tables have a row per node, padded with states of weight zero, or one row if it is shared.

    The three kinds of weight are scaled to sum to 1 when they are used, so that they can be fitted.
    """

    _coincidences: Int[Array, "#nodes coincidences children"] | None
    # Where each child's groups begin in the messages from below; -1 for no child.
    _offsets: Int[Array, "nodes children"] | None
    _group: RowIndex
    _member: RowIndex
    _source: RowIndex | None
    _target: RowIndex | None
    _nodes: int = eqx.field(static=True)
    # For each row of the tables: its coincidences, groups, states and edges.
    _sizes: tuple[tuple[int, int, int, int], ...] = eqx.field(static=True)
    _layout: Literal["partition", "full", "sparse"] = eqx.field(static=True)
    weights: Float[Array, "#nodes states"] = parameter("nonnegative")
    initial: Float[Array, "#nodes states"] = parameter("nonnegative")
    transitions: Float[Array, "#nodes edges"] | None = parameter("nonnegative")

    def __init__(self, memories: Sequence[Memory], offsets: Sequence[np.ndarray] | None) -> None:
        self._nodes = len(memories)
        if all(memory is memories[0] for memory in memories):
            memories = memories[:1]
        self._coincidences = self._offsets = self._source = self._target = self.transitions = None
        if offsets is not None:
            self._coincidences = stacked([memory.stored for memory in memories], jnp.int32)
            self._offsets = stacked(offsets, jnp.int32, filler=-1)
        self._group = stacked([memory.group for memory in memories], jnp.int32)
        self._member = stacked([memory.member for memory in memories], jnp.int32)
        self.weights = stacked([memory.weights for memory in memories], float)
        self.initial = stacked([memory.initial for memory in memories], float)
        counts = [0] * len(memories)
        if any(memory.chains is not None for memory in memories):
            source, target, probs = zip(*(memory.edges() for memory in memories), strict=True)
            self._source, self._target = stacked(source, jnp.int32), stacked(target, jnp.int32)
            self.transitions, counts = stacked(probs, float), [len(each) for each in probs]
        self._sizes = tuple(
            (len(memory.stored), memory.groups, len(memory.group), links)
            for memory, links in zip(memories, counts, strict=True)
        )
        self._layout = "sparse"
        if all(np.array_equal(m.member, np.arange(len(m.stored))) for m in memories):
            self._layout = "partition"
        elif all(len(memory.group) == self._groups * self._size for memory in memories):
            self._layout = "full"

    @property
    def _size(self) -> int:
        return max(size[0] for size in self._sizes)

    @property
    def _always(self) -> Flag:
        return self._group[0, 0] >= 0

    @property
    def _groups(self) -> int:
        return max(size[1] for size in self._sizes)

    def _log_weights(self, mode: Mode = "sum") -> Rows:
        """log P(coincidence | group) for each state. Max pooling weighs all members alike."""
        logs = rows.log_normalized(self.weights, self._group, self._groups)
        return jnp.where(jnp.isneginf(logs), logs, 0) if mode == "pool" else logs

    def _log_initial(self) -> Rows:
        return rows.log_normalized(self.initial, self._group, self._groups)

    def _child_rows(self, neutral: int) -> Int[Array, "children nodes coincidences"]:
        """For each child, the row of the messages from below that each coincidence reads."""
        assert self._offsets is not None
        assert self._coincidences is not None
        offsets = self._offsets.T[..., None]
        return jnp.where(offsets < 0, neutral, offsets + jnp.moveaxis(self._coincidences, -1, 0))

    def _likelihood(self, below: Flat, finite: bool = False) -> Rows:
        """Eq. A.2. The last row of `below` is zero, and stands in for absent children.

        If the messages are known to be `finite`, a gradient has nothing to remember of them.
        """
        times = jnp.add if finite else edges.times

        def total(below: Flat, indices: Array) -> Rows:
            return functools.reduce(times, (rows.flat_take(below, index) for index in indices))

        indices = self._child_rows(len(below) - 1)
        if len(indices) > _UNROLLED:
            spare = [(0, -len(indices) % 8), (0, 0), (0, 0)]
            parts = jnp.pad(indices, spare, constant_values=len(below) - 1)
            return jax.lax.scan(
                lambda so_far, some: (times(so_far, total(below, some)), None),
                jnp.zeros((*indices.shape[1:], below.shape[-1]), below.dtype),
                parts.reshape(-1, 8, *indices.shape[1:]),
            )[0]
        # Left to itself, XLA writes out each child's factor before it adds them.
        return (
            apart(self._always, total, below, indices)
            if len(indices) > 2
            else total(below, indices)
        )

    def _to_states(self, per_coincidence: Rows) -> Rows:
        if self._layout == "partition":
            return per_coincidence
        return rows.take(per_coincidence, self._member)

    def _to_coincidences(self, per_state: Rows, mode: Mode = "sum") -> Rows:
        if self._layout == "partition":
            return per_state
        return rows.log_add(per_state, self._member, self._size, mode != "sum")

    def _pool(self, alpha: Rows, mode: Mode = "sum") -> Rows:
        """Eq. A.3 and A.14: the message to the parent."""
        return rows.log_add(alpha, self._group, self._groups, mode != "sum")

    def _expectation(self, weights: Rows, from_parent: Rows, mode: Mode = "sum") -> Rows:
        """Eq. A.5: the top-down probability of each coincidence."""
        return self._to_coincidences(
            edges.times(weights, rows.take(from_parent, self._group)), mode
        )

    def _to_children(self, expectation: Rows, below: Flat, mode: Mode = "sum") -> Flat:
        """Eq. A.7 over Eq. A.4: each child gets the product that leaves its own message out."""
        indices = self._child_rows(len(below) - 1)
        factors = [rows.flat_take(below, index) for index in indices]
        before = itertools.accumulate([expectation, *factors[:-1]], edges.times)
        after = [*itertools.accumulate([jnp.zeros_like(factors[0]), *factors[:0:-1]], edges.times)][
            ::-1
        ]
        parts = (
            rows.flat_log_sum(edges.times(first, last), index, len(below), mode != "sum")
            for first, last, index in zip(before, after, indices, strict=True)
        )
        # Each row belongs to one child, and is minus infinity in all other parts.
        return functools.reduce(either, parts)

    def _advance(self, alpha: Rows) -> Rows:
        """The sum in Eq. 4.3: carry each chain one step on."""
        if self.transitions is None:
            return edges.times(rows.take(self._pool(alpha), self._group), self._log_weights())
        assert self._source is not None
        assert self._target is not None
        states = self._group.shape[1]
        steps = rows.log_normalized(self.transitions, self._source, states)
        return rows.log_add(
            edges.times(rows.take(alpha, self._source), steps), self._target, states
        )

    def _memory(self, node: int, stored: np.ndarray) -> Memory:
        """One node's tables as they now stand."""
        row = node % len(self._sizes)
        size, _, states, links = self._sizes[row]
        group, member = (np.asarray(x[row, :states]) for x in (self._group, self._member))
        weights, initial = (
            np.exp(np.asarray(logs[row, :states, 0], float))
            for logs in (self._log_weights(), self._log_initial())
        )
        chains = None
        if self.transitions is not None:
            parts = self._source, self._target, self.transitions
            source, target, probs = (np.asarray(part)[row, :links] for part in parts)
            chains = Chains(source, target, probs / np.bincount(source, probs)[source])
        return Memory(stored[:size], group, member, weights, initial, chains)


@jax.custom_jvp
def either(first: Array, second: Array) -> Array:
    """Join two arrays that have no entry in common, and are minus infinity where they have none."""
    return jnp.where(jnp.isneginf(first), second, first)


@either.defjvp
def _either_jvp(primals: edges.Arrays, tangents: edges.Arrays) -> edges.Dual:
    return either(*primals), tangents[0] + tangents[1]


def normalized(logs: Rows) -> Rows:
    return edges.normalize(logs, 1)[0]
