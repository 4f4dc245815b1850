"""One job for each member of a batch, in the layout that suits the size of its state."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from bayes_cortex.core._types import Flag, Tree
from bayes_cortex.engine._lanes import over_lanes, over_rows

# A state of more numbers than this, or of many more than there are members, is vectorised as it is.
_MOST_NUMBERS, _FEWEST_LANES = 256, 16
# On a CPU, members run in tiles whose states hold about this many numbers, to stay in the cache.
_TILE_NUMBERS, _WIDEST_TILE = 16_000, 2048


class Part(NamedTuple):
    """What all members share, and what has a row for each."""

    module: Any
    own: Any


Parts = tuple[Any, ...]


class Job(eqx.Module):
    """What is done for one member. Each of its `parts` then has that member's row alone.

    Attributes:
        size: The numbers in a member's state.
        in_turn: Whether members run one after another.
    """

    size: int = eqx.field(static=True)
    in_turn: bool = eqx.field(static=True)

    @abc.abstractmethod
    def run(self, parts: Parts, data: Tree, is_quick: bool) -> Tree:
        """With `is_quick`, the model takes its shortcut."""

    @abc.abstractmethod
    def may_be_quick(self, parts: Parts, data: Tree) -> Flag | None:
        """Whether the shortcut is exact, or None if there is none."""


def suits_lanes(size: int, width: int) -> bool:
    return size <= _MOST_NUMBERS and width >= min(size, _FEWEST_LANES) and width > 1


def for_each(job: Job, parts: Parts, data: Tree, run: Callable[..., Tree] | None = None) -> Tree:
    """The job's results, stacked. An array with one row is shared. `run` replaces the job's own."""

    def tile(*rows: Tree) -> Tree:
        def each(function: Callable[..., Tree], *options: bool) -> Tree:
            def one(own: Tree, data: Tree) -> Tree:
                mine = tuple(x._replace(own=y) for x, y in zip(parts, own, strict=True))
                return function(mine, data, *options)

            if job.in_turn:
                return _in_tiles(partial(over_rows, one), rows, 1)
            return (over_lanes if suits_lanes(job.size, _width(rows)) else over_rows)(one, *rows)

        usual, quick = (partial(each, run or job.run, x) for x in (False, True))
        is_exact = each(job.may_be_quick)
        return usual() if is_exact is None else jax.lax.cond(is_exact.all(), quick, usual)

    rows = [x.own for x in parts], data
    most = min(max(_TILE_NUMBERS // max(job.size, 1), 1), _WIDEST_TILE)
    if job.in_turn or _width(rows) <= most or jax.default_backend() != "cpu":
        return tile(*rows)
    # Under reverse mode, the checkpoint keeps one tile's history in memory at a time.
    return _in_tiles(jax.checkpoint(tile), rows, most)


def where_active(
    function: Callable[..., Tree],
    active: Bool[Array, " rows"],
    old: Tree,
    rows: Tree,
    batch: int | None,
) -> Tree:
    """Replace the active rows of `old` by `function(old row, *row)`.

    Taken in turn, the others cost nothing. A `batch` of rows runs side by side, active or not.
    """

    def one(is_active: Flag, old: Tree, row: Tree) -> Tree:
        return jax.lax.cond(is_active, function, lambda old, *_: old, old, *row)

    if batch is not None:
        return jax.lax.map(
            lambda x: one(*x), (active, old, rows), batch_size=min(batch, len(active))
        )
    places = jnp.arange(len(active), dtype=jnp.uint32)

    def following(first: Array) -> Array:
        return jnp.where(active & (places >= first), places, len(active)).min()

    def replace(carry: Tree) -> Tree:
        """The condition always holds. It keeps the work out of the slow loop that writes a row."""
        at, whole = carry
        read = partial(jax.lax.dynamic_index_in_dim, index=at, keepdims=False)
        write = partial(jax.lax.dynamic_update_index_in_dim, index=at, axis=0)
        return following(at + 1), jax.tree.map(
            write, whole, one(*jax.tree.map(read, (active, whole, rows)))
        )

    return jax.lax.while_loop(lambda x: x[0] < len(active), replace, (following(places[0]), old))[1]


def _width(rows: Tree) -> int:
    return max(map(len, jax.tree.leaves(rows)))


def _in_tiles(function: Callable[..., Tree], rows: Tree, most: int) -> Tree:
    if (count := _width(rows)) <= most:
        return function(*rows)
    tiles = math.ceil(count / most)
    size = math.ceil(count / tiles)
    places = jnp.minimum(jnp.arange(tiles * size), count - 1).reshape(tiles, size)
    own, shared = eqx.partition(rows, lambda x: len(x) > 1)
    own = jax.tree.map(lambda x: x[places], own)
    result = jax.lax.map(lambda x: function(*eqx.combine(x, shared)), own)
    return jax.tree.map(lambda x: x.reshape(tiles * size, *x.shape[2:])[:count], result)
