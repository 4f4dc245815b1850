"""Cut a batch into pieces of a few shapes, and put their results together."""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._threads import threads

# Below this many steps in all, one more compilation costs more than any padding.
_FEW_STEPS = 50_000
_ALIGNMENT = 64
# Work is cut up for this many cores at most, however many there are.
SHARES = 16


class Piece(NamedTuple):
    """Some sequences, run for `length` steps. Those after the first `count` only fill it up."""

    rows: Int[np.ndarray, " width"]
    count: int  # type: ignore[assignment]
    length: int

    @property
    def where(self) -> slice | Int[np.ndarray, " width"]:
        """A slice where the rows are neighbours, since that takes a view and not a copy."""
        first, width = self.rows[0], len(self.rows)
        is_run = self.count == width == self.rows[-1] - first + 1
        return slice(first, first + width) if is_run else self.rows


def bucket(size: int) -> int:
    """The next of 8, 12, 16, 24, 32, 48 and so on."""
    power = 1 << max(int(size) - 1, 7).bit_length()
    return 3 * power // 4 if 8 < size <= 3 * power // 4 else power


def cut(lengths: Int[np.ndarray, " sequences"], chunk: int, devices: int) -> Iterator[Piece]:
    """A piece that stops short of the batch's end ends in padding, whose output is repeated."""
    longest = int(lengths.max())
    spans = np.full(len(lengths), longest if lengths.min() == longest else bucket(longest))
    if lengths.min() < longest and len(lengths) * longest > _FEW_STEPS:
        kinds, which = np.unique(np.minimum(lengths + 1, longest), return_inverse=True)
        spans = np.array([bucket(length) for length in kinds])[which]
    for span in np.unique(spans):
        rows = np.flatnonzero(spans == span)
        width = min(len(rows) if len(rows) == len(spans) else bucket(len(rows)), chunk)
        width += -width % devices
        for start in range(0, len(rows), width):
            some = rows[start : start + width]
            yield Piece(np.pad(some, (0, width - len(some)), "edge"), len(some), int(span))


def _is_key(leaf: Tree) -> bool:
    return bool(jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key))


def _on_host(leaf: Tree) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def rows_of(tree: Tree, piece: Piece) -> Tree:
    return jax.tree.map(lambda x: (x if _is_key(x) else np.asarray(x))[piece.rows], tree)


def cut_to(tree: Tree, piece: Piece) -> Tree:
    """The piece's part of arrays [sequences, steps, ...], with zeros after their end."""

    def part(leaf: Tree) -> np.ndarray:
        some = np.asarray(leaf)[piece.where, : piece.length]
        ends = [(0, 0), (0, piece.length - some.shape[1])] + [(0, 0)] * (some.ndim - 2)
        return np.pad(some, ends) if piece.length > some.shape[1] else some

    return jax.tree.map(part, tree)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX can take over on a CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _ALIGNMENT)


def joined(
    pieces: list[Piece],
    run: Callable[[Piece], tuple[Tree, Tree]],
    size: int,
    length: int,
    most: int | None,
) -> tuple[Tree, Tree]:
    """The whole batch's results on the host: first those that have steps. `most` run at a time."""
    whole: list[np.ndarray] = []
    first, lock = [], threading.Lock()

    def place(piece: Piece) -> None:
        result = run(piece)
        parts, timed = list(map(_on_host, jax.tree.leaves(result))), len(jax.tree.leaves(result[0]))
        with lock:
            if not whole:
                shapes = [(size, length, *x.shape[2:]) for x in parts[:timed]]
                shapes += [(size, *x.shape[1:]) for x in parts[timed:]]
                kinds = list(map(jax.ShapeDtypeStruct, shapes, (x.dtype for x in parts)))
                limits.fits(
                    limits.bytes_of(kinds),
                    "this batch's result",
                    "use keep= or bc.stream, or fewer inputs",
                )
                whole.extend(_aligned(x.shape, x.dtype) for x in kinds)
                first.append(jax.tree.map(lambda x: x if _is_key(x) else 0.0, result))
        rows = piece._replace(rows=piece.rows[: piece.count]).where
        for target, part in zip(whole[:timed], parts, strict=False):
            target[rows, : piece.length] = part[: piece.count, :length]
            if piece.length < length:
                target[rows, piece.length :] = part[: piece.count, -1:]
        for target, part in zip(whole[timed:], parts[timed:], strict=True):
            target[rows] = part[: piece.count]

    with threads(most) as parallel:
        parallel(place, pieces)
    leaves, structure = jax.tree.flatten(first[0])
    restored = (
        jax.random.wrap_key_data(jnp.asarray(x), impl=jax.random.key_impl(like))
        if _is_key(like)
        else x
        for x, like in zip(whole, leaves, strict=True)
    )
    result: tuple[Tree, Tree] = jax.tree.unflatten(structure, list(restored))
    return result
