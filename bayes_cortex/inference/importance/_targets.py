"""A sampler's log target, as a sum of terms that are evaluated a strip of points at a time.

A term's own data is shared by the strip's points, which are a processor's lanes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core._types import Index, Tree
from bayes_cortex.engine._devices import gathered
from bayes_cortex.engine._jit import jit_with
from bayes_cortex.engine._members import where_active
from bayes_cortex.engine._pieces import bucket
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._space import Space
from bayes_cortex.inference.importance._rounds import strips_of
from bayes_cortex.inference.importance._students import STRIP

Strip = Float[Array, "strip size"]
Term = Callable[[Tree, Index, Strip], Float[Array, " strip"]]

# On a CPU this many rows advance together. One call should take about _CALL nanoseconds, and their
# terms take at most _MOST_CALLS.
TEAM, _CALL, _MOST_CALLS = 16, 2e6, 16
# On an accelerator, the terms that run at once hold about this many bytes.
_WIDE_BYTES = 2**31
# A long block runs at fewer points at a time, so that they have at most this many steps.
_MOST_STEPS = 2**24
MOST_SPARE, _LEAST_SPARE, _SPARE_NANOSECONDS = 2**15, 3000, 2e9


class Kind(NamedTuple):
    """Terms that share a program, `width` to a call."""

    evaluate: Callable[..., Any]
    width: int


class Terms(NamedTuple):
    """Some terms of one kind.

    Attributes:
        units: What the kind's function is told of each, such as its block.
        rows: The posterior that each belongs to.
        counted: Whether it is part of the target, or is only recorded.
        names: Its place among the recorded terms, or -1.
    """

    kind: Kind
    units: Int[np.ndarray, " terms"]
    rows: Int[np.ndarray, " terms"]
    counted: Bool[np.ndarray, " terms"]
    names: Int[np.ndarray, " terms"]


def is_wide(mesh: Mesh | None) -> bool:
    """Whether all rows and terms go into one call, and are not cut up for a CPU's threads."""
    return mesh is not None or jax.default_backend() != "cpu"


def at_once(nbytes: int) -> int | None:
    """How many pieces of work of this size run side by side."""
    return None if jax.default_backend() == "cpu" else max(_WIDE_BYTES // nbytes, 1)


def kind_of(
    term: Term,
    data: Tree,
    size: int,
    counts: tuple[int, int],
    cost: tuple[float, int],
    mesh: Mesh | None,
) -> Kind:
    """`counts` are the terms of one team and of all rows. `cost` is a point's time and bytes."""
    whole = 2 ** math.ceil(math.log2(counts[0]))
    suited = 2 ** max(round(math.log2(_CALL / (STRIP * cost[0]))), 0)
    width = bucket(counts[1]) if is_wide(mesh) else max(min(suited, whole), whole // _MOST_CALLS)
    return Kind(jit_with(_evaluate, term, data, size, at_once(STRIP * cost[1]), mesh), width)


class Piece(NamedTuple):
    """One call's terms. A row of -1 is padding."""

    units: Int[Any, " width"]
    rows: Int[Any, " width"]
    counted: Bool[Any, " width"]


def _evaluate(
    term: Term, data: Tree, size: int, batch: int | None, mesh: Mesh | None,
    piece: Piece, drawn: Float[Array, "rows padded ..."], summary: Float[Array, "rows fields"],
) -> tuple[Float[Array, "width slots"], Float[Array, "rows 2 slots"]]:  # fmt: skip
    """The terms, infinite if not awaited; and each row's sum, as a whole number and a rest."""
    width, strips = len(piece.units), drawn[0, 0].size // STRIP

    def run(_: Array, unit: Index, row: Index, strip: Index) -> Array:
        points = drawn.reshape(*drawn.shape[:2], strips, STRIP)[row, :size, strip]
        found = term(data, unit, points.T).astype(drawn.dtype)
        return jnp.where(found < jnp.inf, found, -jnp.inf)

    def each(live: Array, *items: Array) -> Any:
        return where_active(
            run, live, jnp.full((len(live), STRIP), jnp.inf, drawn.dtype), items, batch
        )

    live = (strips_of(summary, strips)[piece.rows] & (piece.rows >= 0)[:, None]).ravel()
    items = (
        piece.units.repeat(strips),
        piece.rows.repeat(strips),
        np.tile(np.arange(strips, dtype=np.int32), width),
    )
    terms = gathered(mesh, each, live, *items).reshape(width, -1)
    counted = jnp.where(piece.counted[:, None] & (terms < jnp.inf), terms, 0)
    whole = jnp.round(counted)
    parts = jnp.stack([whole, jnp.where(jnp.isfinite(whole), counted - whole, 0)], axis=1)
    return terms, jax.ops.segment_sum(parts, piece.rows, len(drawn))


def _block_term(data: Tree, block: Index, points: Strip) -> Array:
    likelihood, space, width = data

    def run(points: Strip) -> Array:
        one = likelihood.of_blocks(block[None], jnp.arange(len(points), dtype=jnp.int32))
        return jnp.broadcast_to(one.terms(space.constrain(points)), len(points))

    if width >= STRIP:
        return run(points)
    return jnp.ravel(jax.lax.map(run, points.reshape(-1, width, points.shape[1])))


def prior_term(space: Any, row: Index, points: Strip) -> Array:
    """Of a row of a `Space`, or of a `Population`."""
    own = space.of_row(row) if isinstance(space, Space) else space
    return jax.vmap(lambda point: own.log_prior(point, True))(points)


def prior_kind(space: Any, rows: int, mesh: Mesh | None) -> Kind:
    return kind_of(prior_term, space, space.size, (min(rows, TEAM), rows), (1.0, 64), mesh)


def prior_terms(kind: Kind, rows: Int[np.ndarray, " rows"]) -> Terms:
    return Terms(kind, rows, np.arange(len(rows)), np.ones(len(rows), bool), np.full(len(rows), -1))


class Blocks:
    """A density's likelihood as terms. Studies of like size are padded to share their programs.

    Attributes:
        kinds: One for each length of block; and last the prior's, if no group takes its place.
        spare: The points that each row can afford beyond the usual. A small study can afford many.
    """

    def __init__(self, density: LogDensity) -> None:
        self.density, self.mesh, likelihood = (
            density,
            density.likelihood.mesh,
            density.on(None).likelihood,
        )
        self._rows, self._weights = density.row_of_block, np.asarray(density.weights) > 0
        self._order = np.argsort(self._rows, kind="stable")
        self._ends = np.r_[0, np.bincount(self._rows, minlength=density.rows).cumsum()]
        self._kind_of, self._unit_of = np.zeros((2, len(self._rows)), np.int32)
        self.kinds: list[Kind] = []
        likelihood, total = jax.device_get(likelihood), 0.0
        space = density.space.without_priors()
        for index, (span, steps) in enumerate(density.likelihood.by_length):
            self._kind_of[span], self._unit_of[span] = index, np.arange(len(span))
            blocks = np.resize(span, bucket(len(span))).astype(np.int32)
            some = likelihood.of_blocks(blocks, np.zeros_like(blocks), _rounded(steps))
            state = max(likelihood.block_bytes, 1)
            cost = steps * (3 + state / 16), 8 * steps + 4 * state
            team = min(min(density.rows, TEAM) * np.bincount(self._rows[span]).max(), len(blocks))
            data = some, space, min(max(_MOST_STEPS >> steps.bit_length(), 1), STRIP)
            self.kinds.append(
                kind_of(_block_term, data, space.size, (int(team), len(span)), cost, self.mesh)
            )
            total += cost[0] * len(span)
        self.spare = float(np.clip(_SPARE_NANOSECONDS / total, _LEAST_SPARE, MOST_SPARE))
        self._spans = len(self.kinds)
        if density.population is None:
            self.kinds.append(prior_kind(density.space, density.rows, self.mesh))

    def of_row(self, row: int) -> Int[np.ndarray, " some"]:
        return self._order[self._ends[row] : self._ends[row + 1]]

    def target(
        self, rows: Int[np.ndarray, " rows"], held_out: Sequence[Any] = ()
    ) -> Iterator[Terms]:
        """Of these rows of the density, which may repeat. The first may have blocks `held_out`."""
        own = [self.of_row(row) for row in rows]
        counted = [self._weights[x] for x in own]
        for at, blocks in enumerate(held_out):
            counted[at] &= ~np.isin(own[at], blocks)
        blocks, places = np.concatenate(own), np.repeat(np.arange(len(own)), list(map(len, own)))
        every = self._unit_of[blocks], places, np.concatenate(counted), blocks
        for index, kind in enumerate(self.kinds[: self._spans]):
            yield Terms(kind, *(x[self._kind_of[blocks] == index] for x in every))
        for kind in self.kinds[self._spans :]:
            yield prior_terms(kind, rows)


def _rounded(steps: int) -> int:
    """Up, by an eighth at most."""
    unit = 1 << max(steps.bit_length() - 4, 0)
    return -(-steps // unit) * unit
