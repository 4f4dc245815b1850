"""Student-t distributions, and mixtures of them, as proposals.

Points are columns. Their coordinates are padded with zeros, so that posteriors of several sizes
share one program. A distribution is one array, since each array that a program slices costs as
much to compile as a formula does. Its columns are the transposed Cholesky factor of its scale, that
factor's inverse, and its mean.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from bayes_cortex.core._types import Index, Scalar
from bayes_cortex.core._weights import matmul

Points = Float[Array, "size points"]
Weights = Float[Array, " points"]
Real = Bool[Array, " size"]
Students = Float[Any, "*members size 2*size+1"]

DEGREES = 6
# Slots are evaluated a strip at a time, and each strip is dealt to a mixture's members in cells.
# The first two members get _SHARE cells each, and the second any that no other member takes.
STRIP, CELLS, _SHARE = 256, 32, 5
# Up to this size, a product is written out, and so fuses with what is around it.
_FEW = 8
# Korobov's multiplier for lattices of any power of two points.
_MULTIPLIER = 17797


def students(means: np.ndarray, scales: np.ndarray, padded: int) -> Students:
    """On the host."""
    size, batch = means.shape[-1], means.shape[:-1]
    mean, root = np.zeros((*batch, padded, 1)), np.tile(np.eye(padded), (*batch, 1, 1))
    mean[..., :size, 0], root[..., :size, :size] = means, np.linalg.cholesky(scales)
    return np.concatenate([root.mT, np.linalg.inv(root), mean], axis=-1)


def student(mean: Float[Array, " size"], scale: Float[Array, "size size"], size: Index) -> Students:
    """By Gaussian elimination, since batched LAPACK calls from threads can deadlock jaxlib."""
    rows, columns = jnp.ogrid[: len(mean), : 2 * len(mean)]
    floor = 1e-6 * jnp.diagonal(scale) + 1e-30

    def eliminate(index: Index, both: Array) -> Array:
        own = lax.dynamic_index_in_dim(both, index, allow_negative_indices=False)
        pivot = jnp.maximum(own[0, index], floor[index])
        row = jnp.where(columns > index, own, pivot * (columns == index)) * lax.rsqrt(pivot)
        return jnp.where(rows == index, row, both - (rows > index) * row.T[: len(mean)] * row)

    both = lax.fori_loop(0, size, eliminate, jnp.hstack([scale, jnp.eye(len(mean))]))
    return jnp.hstack([both, mean[:, None]])


def widened(members: Students, factor: Any, real: Real) -> Students:
    each = jnp.where(real, factor, 1)[:, None]
    powers = np.repeat([1, -1, 0], [len(real), len(real), 1])[None]
    return members * jnp.expand_dims(
        jnp.where(powers > 0, each, jnp.where(powers < 0, 1 / each, 1)), range(members.ndim - 2)
    )


def log_constant(size: int) -> float:
    halves = math.lgamma((DEGREES + size) / 2) - math.lgamma(DEGREES / 2)
    return halves - size / 2 * math.log(DEGREES * math.pi)


def log_peaks(members: Students) -> Float[Array, "*members"]:
    """Each density at its mean, less `log_constant`."""
    size = members.shape[-2]
    return jnp.log(jnp.stack([members[..., x, size + x] for x in range(size)])).sum(axis=0)


def log_falls(members: Students, points: Points, size: Scalar) -> Float[Array, "*members points"]:
    """How far each density is below its peak. `size` counts the real coordinates."""
    count, columns = len(points), members[..., None]
    points = jnp.expand_dims(points, range(members.ndim - 2))
    squares: Any
    if count > _FEW:
        squares = (matmul(members[..., count:-1], points - members[..., -1:]) ** 2).sum(axis=-2)
    else:
        away = [points[..., x, :] - columns[..., x, -1, :] for x in range(count)]
        squares = sum(
            sum(columns[..., row, count + x, :] * away[x] for x in range(row + 1)) ** 2
            for row in range(count)
        )
    return (DEGREES + size) / 2 * jnp.log(1 + squares / DEGREES)


def cells_of(others: Index, turn: Index | int = 0) -> Int[Array, " cells"]:
    """The member that each cell is drawn from, where there are so many beyond the first two."""
    cell = (np.arange(CELLS, dtype=np.int32) + 13 * turn) % CELLS
    later = jnp.where(others > 0, 2 + cell % jnp.maximum(others, 1), 1)
    return jnp.where(cell < 2 * _SHARE, cell // _SHARE, later)


def log_density(members: Students, others: Index, points: Points, size: Scalar) -> Weights:
    """Of a mixture, less `log_constant`."""
    counts = (cells_of(others)[:, None] == np.arange(len(members))[None]).sum(
        axis=0, dtype=points.dtype
    )
    heights = log_peaks(members) + jnp.log(counts / CELLS)

    def add(index: Index, total: Weights) -> Weights:
        return jnp.logaddexp(total, heights[index] - log_falls(members[index], points, size))

    return lax.fori_loop(0, 2 + others, add, jnp.full_like(points[0], -jnp.inf))  # type: ignore[no-any-return]


def draw(
    members: Students, others: Index, turn: Index, uniform: Float[Array, "size+3 slots"], real: Real
) -> Float[Array, "size slots/cells cells"]:
    """A chi-square of six degrees is the log of a product of three uniforms, times -2.

    Each `turn` deals the cells anew, so that no slot is left with a poor member for ever.
    """
    size = len(real)
    divisor = jnp.sqrt(-jnp.log(uniform[:1] * uniform[1:2] * uniform[2:3]) / DEGREES)
    noise = (real[:, None] * lax.erf_inv(2 * uniform[3:] - 1) / divisor).reshape(size, 1, -1, CELLS)
    owners = jax.nn.one_hot(cells_of(others, turn), len(members), dtype=members.dtype, axis=0)
    own: Any = matmul(members.reshape(len(members), -1).T, owners).reshape(size, -1, 1, CELLS)
    return jnp.asarray(sum((own[x, :size] * noise[x] for x in range(size)), own[:, -1]))


def lattice(shifts: UInt32[Array, " size"], slots: int) -> Float[Array, "size slots"]:
    """Evenly spread uniforms. Each cell's slots hold a lattice, and so do all of them together."""
    order = np.arange(slots).reshape(CELLS, -1).T.ravel()
    turns = sum(((order >> bit) & 1) << (31 - bit) for bit in range(slots.bit_length()))
    steps = [pow(_MULTIPLIER, x, 2**32) for x in range(len(shifts))]
    table = np.outer(np.array(steps, np.uint32), np.array(turns, np.uint32))
    places = ((table + shifts[:, None]) >> 9).astype(float)
    # They are folded, since a lattice suits what is periodic.
    return jnp.asarray(abs(places + (0.5 - 2.0**22)) / 2.0**22)
