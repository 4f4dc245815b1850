"""Dendritic segments that learn: lateral, basal or apical (Zeitler and Heyder, Eq. 2 to 4).

Each mini-column has a fixed pool of segments for its cells. A segment has at most one synapse from
any source mini-column, so a matrix of bits from source mini-columns to segments bounds its count
from above. Only the few segments that pass that bound are counted exactly, and none is missed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Real, UInt8, UInt32

from bayes_cortex.core._types import Flag, Index
from bayes_cortex.models.parts._bitsets import Words, at_least, bit, for_members, has, lowest, when
from bayes_cortex.models.parts._fusion import laid_out
from bayes_cortex.models.parts._hashing import scramble
from bayes_cortex.models.parts._segments import FULL, Segments
from bayes_cortex.models.parts._words import take

# A synapse is one word: source mini-column, source cell, and permanence in units of 1 / FULL.
_CELL, _COLUMN = 14, 19
MOST_SOURCES, MOST_CELLS = 2 ** (32 - _COLUMN) - 1, 32
# Added to the time at which a segment last learned, if it has enough connected synapses to fire.
STRONG = 2**30
_CHUNK = 64
# `Pool.listeners` parts a mini-column's cells into this many classes, by their number modulo it.
_CLASSES, _FIRST_CLASS = 4, 0x11111111

Masks = UInt32[Array, " columns"]
Rows = UInt32[Array, "segments synapses"]


class Activity(NamedTuple):
    """Active source cells.

    Attributes:
        columns: The mini-columns that have any, padded with the number of mini-columns.
        winners: For each of those, the cell that new synapses grow from.
        cells: For every mini-column its active cells as bits, and a last entry of 0.
    """

    columns: Int[Array, " active"]
    winners: Int[Array, " active"]
    cells: UInt32[Array, " sources_and_one"]

    @property
    def always(self) -> Flag:
        return self.columns[0] >= 0

    @classmethod
    def of(cls, columns: Array, winners: Array, masks: Array, size: int) -> "Activity":
        cells = jnp.zeros(size + 1, jnp.uint32).at[columns].set(jnp.where(columns < size, masks, 0))
        return cls(columns, winners, cells)

    @classmethod
    def none(cls, active: int, size: int) -> "Activity":
        columns = jnp.full(active, size, jnp.int32)
        return cls(columns, jnp.zeros_like(columns), jnp.zeros(size + 1, jnp.uint32))


class Wiring(NamedTuple):
    """Segments on the host. A permanence of 0 is no synapse, and a stamp of 0 no segment."""

    sources: Int[np.ndarray, "segments synapses"]
    cells: Int[np.ndarray, "segments synapses"]
    permanences: Real[np.ndarray, "segments synapses"]
    owners: Int[np.ndarray, " segments"]
    stamps: Int[np.ndarray, " segments"]


class Pool(NamedTuple):
    """Segment s belongs to mini-column s // slots.

    Attributes:
        synapses: An unused place has the number of sources for its mini-column.
        owners: Each segment's cell.
        stamps: 0 for a free slot, or else the order in which slots are given up.
        alive: The segments in use, as bits.
        strong: Those that can fire.
        listeners: For each source mini-column, the segments that name any of its cells, then those
            that name each class of cells. Dead synapses count until their places are reused.
    """

    synapses: Rows
    owners: UInt8[Array, " segments"]
    stamps: Int[Array, " segments"]
    alive: Words
    strong: Words
    listeners: UInt32[Array, "rows words"]

    def in_use(self, rule: Segments) -> Bool[Array, " segments"]:
        return self.stamps > 0

    def wiring(self) -> Wiring:
        parts: Any = fields(np.asarray(self.synapses))  # type: ignore[arg-type]
        return Wiring(*map(np.asarray, (*parts, self.owners, np.asarray(self.stamps) % STRONG)))


class Lesson(NamedTuple):
    """What the cells did. The first four have an entry for each active mini-column.

    Attributes:
        columns: The active mini-columns, padded with the number of mini-columns.
        eligible: The cells whose segments may be reinforced, as bits.
        fallback: The cell that learns if none of those has a matching segment.
        grow: Whether the learning cell may take on a segment that did not fire, or a new one.
        spared: For every mini-column, the cells whose segments are not punished.
        suspects: If given, a segment that only matched is punished just on these cells, and one
            that fired grows only where `grow` says so (McCall and Franklin, section 7.3).
    """

    columns: Int[Array, " active"]
    eligible: UInt32[Array, " active"]
    fallback: Int[Array, " active"]
    grow: Bool[Array, " active"]
    spared: Masks
    suspects: Masks | None = None


def fields(rows: Rows) -> tuple[Int[Array, "..."], Int[Array, "..."], Int[Array, "..."]]:
    """The source mini-column, source cell and permanence of each synapse."""
    parts = rows >> _COLUMN, rows >> _CELL & 31, rows & 2**_CELL - 1
    return tuple(part.astype(jnp.int32) for part in parts)  # type: ignore[return-value]


def _synapse(column: Any, cell: Any, permanence: Any) -> Rows:
    column, cell, permanence = (
        jnp.asarray(x).astype(jnp.uint32) for x in (column, cell, permanence)
    )
    word: Rows = column << _COLUMN | cell << _CELL | permanence
    return word


def _put(array: Array, places: Array, values: Array, real: Array) -> Array:
    return array.at[jnp.where(real, places, len(array))].set(
        values, mode="drop", wrap_negative_indices=False
    )


class Dendrites(NamedTuple):
    """Segments on `columns` mini-columns of `cells`, that listen to `sources` mini-columns.

    With `others_only`, a segment grows no synapse from its own mini-column.
    """

    rule: Segments
    columns: int
    cells: int
    sources: int
    source_cells: int = 1
    others_only: bool = False

    @property
    def _planes(self) -> int:
        return 1 + _CLASSES if self.source_cells > 1 else 1

    def nobody(self) -> Words:
        """The empty set of segments."""
        return jnp.zeros(-(-self.columns * self.rule.slots // 32), jnp.uint32)

    def init(self) -> Pool:
        size, words = self.columns * self.rule.slots, self.nobody()
        return Pool(
            jnp.full((size, self.rule.synapses), np.uint32(self.sources << _COLUMN)),
            jnp.zeros(size, jnp.uint8),
            jnp.zeros(size, jnp.int32),
            words,
            words,
            jnp.zeros(((self.sources + 1) * self._planes, len(words)), jnp.uint32),
        )

    def near(self, pool: Pool, activity: Activity) -> Words:
        """A set of segments that holds all that match `activity`, until the pool next learns."""
        rows = activity.columns * self._planes
        if self._planes > 1:
            masks = take(activity.cells, activity.columns)
            first = lowest(masks) % _CLASSES
            alone = masks & ~(np.uint32(_FIRST_CLASS) << first.astype(jnp.uint32)) == 0
            rows += jnp.where(alone, first + 1, 0)

        def count(index: Array, rows: Array) -> Words:
            return at_least([take(index, row) for row in rows], self.rule._to_match)

        return laid_out(activity.always, count, pool.listeners, rows)

    def wired(self, wiring: Wiring) -> Pool:
        """The inverse of `Pool.wiring`."""
        pool, alive = self.init(), wiring.permanences > 0
        sources, cells = np.where(alive, wiring.sources, self.sources), alive * wiring.cells
        rows = _synapse(sources, cells, wiring.permanences)
        listeners, segments = np.array(pool.listeners), np.nonzero(alive)[0]
        for plane in (0, cells[alive] % _CLASSES + 1)[: self._planes]:
            places = sources[alive] * self._planes + plane, segments // 32
            np.bitwise_or.at(listeners, places, np.uint32(1) << (segments % 32).astype(np.uint32))
        owners, every = jnp.asarray(wiring.owners, jnp.uint8), jnp.arange(len(rows), dtype="int32")
        pool = pool._replace(listeners=jnp.asarray(listeners), owners=owners)
        return self._store(pool, every, rows, jnp.asarray(wiring.stamps, jnp.int32), every >= 0)

    def _active(self, rows: Rows, activity: Activity) -> Bool[Array, "segments synapses"]:
        _, cell, permanence = fields(rows)
        masks = laid_out(
            activity.always, lambda x, cells: take(cells, fields(x)[0]), rows, activity.cells
        )
        return has(masks, cell) & (permanence > 0)

    def _connected(self, rows: Rows) -> Bool[Array, "segments synapses"]:
        return jnp.asarray(fields(rows)[2] >= self.rule._units("connected"))

    def predict(self, pool: Pool, activity: Activity, near: Words) -> Masks:
        """The cells that have a firing segment (Eq. 2)."""

        def visit(masks: Masks, segments: Array, real: Array) -> Masks:
            rows = take(pool.synapses, segments)
            fires = real & (
                _count(self._active(rows, activity) & self._connected(rows)) >= self.rule._to_fire
            )
            column, owner = (
                segments // self.rule.slots,
                take(pool.owners, segments).astype(jnp.int32),
            )
            # There is no scatter by "or", so each cell's bit is added just once.
            cell = jnp.where(fires, column * MOST_CELLS + owner, -1)
            bits = laid_out(activity.always, _once, cell) & ~take(masks, column)
            return masks.at[column].add(bits, mode="promise_in_bounds", wrap_negative_indices=False)

        return for_members(near & pool.strong, _CHUNK, visit, jnp.zeros(self.columns, jnp.uint32))

    def counts(self, pool: Pool, segments: Array, activity: Activity) -> tuple[Array, Array]:
        """The active synapses of some segments, and whether each segment fires."""
        rows = take(pool.synapses, segments)
        active = self._active(rows, activity)
        return _count(active), _count(active & self._connected(rows)) >= self.rule._to_fire

    def learn(
        self, pool: Pool, past: Activity, near: Words | None, lesson: Lesson, time: Index, on: Flag
    ) -> tuple[Pool, Int[Array, " active"]]:
        """Adapt to what followed `past`, if `on`. Return each active mini-column's learning cell.

        `near` saves work, if the pool has not learned since it was found for `past`.
        """
        slots, real = self.rule.slots, lesson.columns < self.columns

        def everything(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
            pool, scores = self._adapt(carry[0], past, near, lesson, time)
            best, matched = scores.argmax(axis=1).astype(jnp.int32), scores.max(axis=1)
            first = jnp.where(real, lesson.columns, 0)
            segments = first * slots + best
            cells = jnp.where(
                matched > 0, take(pool.owners, segments).astype(jnp.int32), lesson.fallback
            )

            stalest = take(pool.stamps.reshape(-1, slots), first).argmin(axis=1).astype(jnp.int32)
            segments = jnp.where(matched > 0, segments, first * slots + stalest)
            fired, overlap = jnp.divmod(matched, self.rule.synapses + 1)
            sources = (past.columns < self.sources).sum(dtype=jnp.int32)
            wanted = jnp.minimum(self.rule.new, sources) - overlap
            chosen = real & jnp.where(
                fired > 0, wanted > 0, lesson.grow & (sources >= self.rule._to_match)
            )
            chosen = chosen if lesson.suspects is None else chosen & lesson.grow

            def grow(pool: Pool) -> Pool:
                return self._grow(pool, past, segments, cells, matched, wanted, chosen, time)

            return when(chosen.any(), grow, pool), cells

        return when(on, everything, (pool, lesson.fallback))

    def _reinforced(self, rows: Rows, active: Array, right: Array, wrong: Array) -> Rows:
        """Eq. 3 for the segments that were right, and Eq. 4 for those that were wrong."""
        units, permanence = self.rule._units, fields(rows)[2]
        reward = jnp.where(active, units("increment"), -units("decrement"))
        change = jnp.where(
            right[:, None], reward, jnp.where(wrong[:, None] & active, -units("punishment"), 0)
        )
        changed = jnp.clip(permanence + change.astype(jnp.int32), 0, FULL).astype(jnp.uint32)
        return jnp.where(permanence > 0, rows >> _CELL << _CELL | changed, rows)

    def _adapt(
        self, pool: Pool, past: Activity, near: Words | None, lesson: Lesson, time: Index
    ) -> tuple[Pool, Int[Array, "active slots"]]:
        """Reinforce or punish the matching segments, and score those that are eligible."""
        rule, active_count = self.rule, len(lesson.columns)
        ranks = jnp.full(self.columns + 1, active_count, jnp.int32)
        ranks = ranks.at[lesson.columns].set(jnp.arange(active_count, dtype=jnp.int32))
        eligible = jnp.pad(lesson.eligible, (0, 1))

        def visit(carry: tuple[Pool, Array], segments: Array, real: Array) -> tuple[Pool, Array]:
            pool, scores = carry
            rows, owners = take(pool.synapses, segments), take(pool.owners, segments)
            active = self._active(rows, past)
            overlap, fired = (
                _count(active),
                _count(active & self._connected(rows)) >= rule._to_fire,
            )
            column, slot = jnp.divmod(segments, rule.slots)
            rank, matching = take(ranks, column), real & (overlap >= rule._to_match)
            counts = matching & has(take(eligible, rank), owners)
            right, wrong = counts & fired, matching & ~has(take(lesson.spared, column), owners)
            if lesson.suspects is not None:
                wrong &= fired | has(take(lesson.suspects, column), owners)
            rows = self._reinforced(rows, active, right, wrong)
            stamps = jnp.where(right, time + 1, take(pool.stamps, segments) % STRONG)
            score = overlap + fired.astype(jnp.int32) * (rule.synapses + 1)
            scores = _put(scores, rank * rule.slots + slot, score, counts)
            return self._store(pool, segments, rows, stamps, right | wrong), scores

        candidates = (self.near(pool, past) if near is None else near) & pool.alive
        scores = jnp.zeros(active_count * rule.slots, jnp.int32)
        pool, scores = for_members(candidates, _CHUNK, visit, (pool, scores))
        return pool, scores.reshape(active_count, rule.slots)

    def _grow(
        self,
        pool: Pool,
        past: Activity,
        segments: Array,
        cells: Array,
        matched: Array,
        wanted: Array,
        chosen: Array,
        time: Index,
    ) -> Pool:
        """Reinforce the chosen segments that did not fire, and add synapses from the winners."""
        old, unfired = take(pool.synapses, segments), matched <= self.rule.synapses
        rows = self._reinforced(old, self._active(old, past), unfired, jnp.zeros_like(chosen))
        source, _, permanence = fields(rows)
        kept = (permanence > 0) & (matched > 0)[:, None]
        added = self.offers(past, segments, jnp.where(kept, source, -1), wanted, time)
        new = _synapse(added // MOST_CELLS, added % MOST_CELLS, self.rule._units("initial"))
        rows = jnp.where(kept, rows, jnp.where(added >= 0, new, _synapse(self.sources, 0, 0)))

        index, (sources, cell, _) = pool.listeners.ravel(), fields(jnp.stack([old, rows]))
        moved = chosen[:, None] & (old >> _CELL != rows >> _CELL)
        planes = jnp.stack([jnp.zeros_like(cell), cell % _CLASSES + 1][: self._planes])
        places = (sources[None] * self._planes + planes) * len(pool.alive)
        places += (segments // 32)[None, None, :, None]
        places = jnp.where((moved[None] & (sources < self.sources))[None], places, len(index))
        flips = jnp.stack([-bit(segments % 32), bit(segments % 32)])[None, :, :, None]
        index = index.at[places].add(flips, mode="drop", wrap_negative_indices=False)
        owners = _put(pool.owners, segments, cells.astype(jnp.uint8), chosen)
        pool = pool._replace(listeners=index.reshape(pool.listeners.shape), owners=owners)
        return self._store(pool, segments, rows, jnp.full_like(segments, time + 1), chosen)

    def offers(
        self, past: Activity, segments: Array, kept: Array, wanted: Array, time: Index
    ) -> Int[Array, "segments synapses"]:
        """The cell that each empty place of some segments would listen to, or -1.

        `kept` has the source mini-column of each other place. A cell's number is its mini-column's
        times MOST_CELLS, plus its own. Each segment takes the winners in turn, from a place of its
        own in their list.
        """
        size, own = len(past.columns), segments // self.rule.slots
        start = (scramble(own, time) % size).astype(jnp.int32)
        order = (start[:, None] + jnp.arange(size, dtype=jnp.int32)[None]) % size
        offered = take(past.columns * MOST_CELLS + past.winners, order)
        columns = offered // MOST_CELLS
        free = (columns < self.sources) & ~(kept[:, :, None] == columns[:, None]).any(axis=1)
        if self.others_only:
            free &= columns != own[:, None]
        turn, vacancy = (jnp.cumsum(x, axis=1, dtype=jnp.int32) for x in (free, kept < 0))
        offered = jnp.where(free & (turn <= wanted[:, None]), offered, -1)
        added = jnp.where(turn[:, :, None] == vacancy[:, None], offered[:, :, None], -1).max(axis=1)
        return jnp.where(kept < 0, added, -1)

    def _store(self, pool: Pool, segments: Array, rows: Rows, stamps: Array, real: Array) -> Pool:
        alive = _count(fields(rows)[2] > 0) >= self.rule._to_match
        strong = _count(self._connected(rows)) >= self.rule._to_fire
        stamps = jnp.where(strong, stamps + STRONG, jnp.where(alive, stamps, 0))

        def flagged(words: Words, flags: Array) -> Words:
            mask = bit(segments % 32)
            change = jnp.where(flags, mask, 0) - (take(words, segments // 32) & mask)
            return words.at[segments // 32].add(
                jnp.where(real, change, 0), mode="promise_in_bounds"
            )

        return pool._replace(
            synapses=_put(pool.synapses, segments, rows, real),
            stamps=_put(pool.stamps, segments, stamps, real),
            alive=flagged(pool.alive, alive),
            strong=flagged(pool.strong, strong),
        )


def _once(cells: Int[Array, " chunk"]) -> UInt32[Array, " chunk"]:
    """The bit of each cell where it first appears, and 0 elsewhere and for -1."""
    places = jnp.arange(len(cells), dtype=jnp.int32)
    repeated = (cells[:, None] == cells[None]) & (places[None] < places[:, None])
    return jnp.where((cells >= 0) & ~repeated.any(axis=1), bit(cells % MOST_CELLS), 0)


def _count(flags: Bool[Array, "segments synapses"]) -> Int[Array, " segments"]:
    return flags.sum(axis=1, dtype=jnp.int32)
