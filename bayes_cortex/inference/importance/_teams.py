"""Rows that advance in one call, and the arrays that the compiled programs hold for them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from bayes_cortex.engine._jit import jit_with
from bayes_cortex.inference.importance._normals import NEUTRAL
from bayes_cortex.inference.importance._proposals import MEMBERS, MODES
from bayes_cortex.inference.importance._rounds import STATUS, Orders, Sample, Stage, advance
from bayes_cortex.inference.importance._students import CELLS, Students, students
from bayes_cortex.inference.importance._targets import Kind, Piece, Terms, at_once

# How many groups stand for a subject's prior.
PREDICTORS = 64


def padded_size(size: int) -> int:
    return int(max(8, 2 ** math.ceil(math.log2(size))))


def floats(array: Any) -> Any:
    return np.asarray(array, jax.dtypes.canonicalize_dtype(float))


def blank_stage(rows: int, padded: int) -> Stage:
    """It asks nothing of any row."""
    unit = floats(students(np.zeros(1), np.eye(1), padded))
    group = floats(np.repeat([0, NEUTRAL, 0], [padded, padded, 1]))
    orders = floats(np.zeros((rows, len(Orders._fields))))
    return Stage(orders, np.tile(unit, (rows, MODES, 1, 1)), np.tile(group, (rows, PREDICTORS, 1)))  # type: ignore[arg-type]


def empty_sample(first: Students, slots: int) -> Sample:
    """`first` has two members for each row, which are its first proposal."""
    rows, _, padded, _ = first.shape
    members = floats(first)[:, np.minimum(np.arange(MEMBERS), 1)]
    table = np.zeros((rows, padded + 4, slots), members.dtype)
    table[:, -4:] = -np.inf
    drawn = np.zeros((rows, padded, slots // CELLS, CELLS), members.dtype)
    summary = np.zeros((rows, STATUS + padded * (1 + padded)), members.dtype)
    return Sample(table, drawn, np.stack([members, members], axis=1), summary)  # type: ignore[arg-type]


@dataclasses.dataclass
class Call:
    """Some of a team's terms, and those of them that are `kept` for the points in the slots."""

    kind: Kind
    piece: Piece
    names: Int[np.ndarray, " width"]
    kept: Float[Any, "width slots"]

    def __call__(self, sample: Sample) -> tuple[Array, Array]:
        terms, sums = self.kind.evaluate(self.piece, sample.drawn, sample.summary)
        return terms, sums


class Team:
    """After the first `count` of its `rows`, they only fill it up."""

    def __init__(
        self, rows: np.ndarray, width: int, first: Students, target: Sequence[Terms], slots: int
    ) -> None:
        self.rows, self.count, self._slots = np.resize(rows, width), len(rows), slots
        self.calls = [call for terms in target for call in self._calls(terms, rows[0], rows[-1])]
        self.sample = empty_sample(first[self.rows], slots)
        self._program = jit_with(advance, at_once(32 * PREDICTORS * slots), reuses=True)

    def _calls(self, terms: Terms, first: int, last: int) -> Iterator[Call]:
        own, width = np.flatnonzero((terms.rows >= first) & (terms.rows <= last)), terms.kind.width
        for some in np.array_split(own, math.ceil(len(own) / width)) if len(own) else ():
            places, is_real = np.resize(some, width), np.arange(width) < len(some)
            rows = np.where(is_real, terms.rows[places] - first, -1).astype(np.int32)
            piece = Piece(
                terms.units[places].astype(np.int32), rows, terms.counted[places] & is_real
            )
            names = np.where(is_real, terms.names[places], -1)
            yield Call(terms.kind, piece, names, floats(np.zeros((width, self._slots))))

    def begin(self, stage: Stage, shifts: UInt32[np.ndarray, "width shifts"]) -> Sample:
        """`stage` is for all the sampler's rows."""
        own = Stage(*(x[self.rows] for x in stage))
        own.orders[self.count :] = 0
        self._stage = jax.device_put(own)
        return self._advance(floats(np.zeros((len(self.rows), 2, self._slots))), shifts, True)

    def take(self, found: Sequence[tuple[Array, Array]], shifts: np.ndarray) -> Sample:
        """Go on, with what each of the `calls` found."""
        sums = [x for _, x in found]
        values = _total(sums) if sums[1:] else sums[0]
        # A round runs on one device, and would compile again for arrays that are on several.
        self._advance(np.asarray(values) if values.committed else values, shifts, False)
        for call, (terms, _) in zip(self.calls, found, strict=True):
            if call.names[0] >= 0:
                call.kept = _updated(call.kept, terms, self.sample.table, call.piece.rows)
        return self.sample

    def _advance(self, values: Any, shifts: np.ndarray, begins: bool) -> Sample:
        self.sample = self._program(self.sample, self._stage, values, shifts, np.bool_(begins))
        return self.sample


def idle_team(width: int, size: int, slots: int) -> Team:
    first = students(np.zeros((1, 2, size)), np.eye(size), padded_size(size))
    return Team(np.zeros(1, int), width, first, (), slots)


def compile_round(width: int, size: int, slots: int) -> Sample:
    shifts = np.zeros((width, padded_size(size) + 4), np.uint32)
    return idle_team(width, size, slots).begin(blank_stage(1, padded_size(size)), shifts)


def values_at(kind: Kind, points: Float[np.ndarray, "points size"], width: int, slots: int) -> Any:
    """The first of a kind's terms at any points, or none, by the program that a team will use."""
    (count, size), found = points.shape, []
    units = np.zeros(kind.width, np.int32)
    piece = Piece(units, -np.sign(np.arange(kind.width, dtype=np.int32)), units == 0)
    for start in range(0, max(count, 1), slots):
        sample: Any = idle_team(width, size, slots).sample
        some = points[start : start + slots]
        sample.drawn.reshape(width, -1, slots)[0, :size, : len(some)] = some.T
        sample.summary[0, :2] = bool(count), -1
        found.append(kind.evaluate(piece, sample.drawn, sample.summary)[0])
    return (
        np.concatenate([x[0] for x in jax.device_get(found)], dtype=float)[:count]
        if count
        else found
    )


@jax.jit
def _total(arrays: Sequence[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


@jax.jit
def _updated(kept: Array, new: Array, table: Array, rows: Array) -> Array:
    """A row that took no part in the round has terms of infinity."""
    return jnp.where((table[rows, -1] > 0) & (new < jnp.inf), new, kept)
