"""Covariances as square roots, and the conditioning of a Gaussian in that form.

Roots change only by reflections about their largest entry, so no variance is a difference of large
numbers, and the scale of each variable is its own. Any reflection leaves the covariance as it is,
so derivatives hold it constant, and are finite at any rank. Nothing here calls LAPACK.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bayes_cortex.core._types import Scalar
from bayes_cortex.core._weights import matmul

Matrix = Float[Array, "rows columns"]
Row = Bool[Array, " rows"]
_MOST_FUSED = 512


def product(left: Matrix, right: Matrix) -> Matrix:
    """A matrix product. A small one is written out, so that XLA can fuse it."""
    if left.size * right.shape[1] > _MOST_FUSED:
        return matmul(left, right)
    return (left[:, :, None] * right[None]).sum(axis=1)


def apply(matrix: Matrix, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
    return (matrix * vector[None]).sum(axis=1)


def _vanished(values: Array) -> Array:
    """Exactly zero, for what is zero but for rounding. The derivatives stay."""
    return values - jax.lax.stop_gradient(values)


def _row(matrix: Matrix, row: Row) -> Float[Array, " columns"]:
    return jnp.where(row[:, None], matrix, 0).sum(axis=0)


def _each_row(step: Callable[[Any, Row], Any], start: Any, count: int, rows: int) -> Any:
    return jax.lax.scan(step, start, jnp.eye(count, rows, dtype=bool), unroll=count <= 2)


def _reflect(root: Matrix, row: Row) -> tuple[Matrix, Bool[Array, " columns"]]:
    """Gather one row into the column that holds its largest entry, and flag that column."""
    entries = jax.lax.stop_gradient(_row(root, row))
    peak = abs(entries).max()
    pivot = jnp.arange(len(entries), dtype=jnp.int32) == abs(entries).argmax().astype(jnp.int32)
    entries /= jnp.where(peak > 0, peak, 1)
    norm = jnp.sqrt((entries**2).sum())
    normal = jnp.where(pivot, entries * (1 + norm), entries)
    weights = normal / jnp.where(peak > 0, norm * (1 + norm), 1)
    root -= jnp.outer(apply(root, normal), weights)
    return jnp.where(row[:, None] & ~pivot[None], _vanished(root), root), pivot


class Spread(NamedTuple):
    """The covariance root @ root.T + rest.

    The value of `rest` is always zero. It carries the derivatives that a root cannot, which are
    those at a variance of zero.
    """

    root: Float[Array, "size columns"]
    rest: Float[Array, "size size"]

    @classmethod
    def from_root(cls, root: Matrix) -> "Spread":
        return cls(root, jnp.zeros((len(root), len(root)), root.dtype))

    @classmethod
    def of(cls, cov: Float[Array, "size size"]) -> "Spread":
        """Cholesky's method, pivoting on the variable that the earlier ones explain least."""
        size, whole = len(cov), jax.lax.stop_gradient(cov.diagonal())

        def step(rest: Matrix, _: Row) -> tuple[Matrix, Array]:
            shares = rest.diagonal() / jnp.where(whole > 0, whole, 1)
            row = jnp.arange(size, dtype=jnp.int32) == shares.argmax().astype(jnp.int32)
            row &= shares > size * jnp.finfo(cov.dtype).eps  # A smaller share is rounding.
            cross = _row(rest, row)
            column = cross / jnp.sqrt(jnp.where(row.any(), jnp.where(row, cross, 0).sum(), 1))
            return jnp.where(row[:, None] | row[None], 0, rest - jnp.outer(column, column)), column

        rest, columns = _each_row(step, (cov + cov.T) / 2, size, size)
        return cls(columns.T, _vanished(rest))

    @property
    def cov(self) -> Float[Array, "size size"]:
        cov = product(self.root, self.root.T) + self.rest
        return (cov + cov.T) / 2

    @property
    def variances(self) -> Float[Array, " size"]:
        return (self.root**2).sum(axis=1) + self.rest.diagonal()

    def through(self, matrix: Matrix) -> "Spread":
        return Spread(product(matrix, self.root), product(product(matrix, self.rest), matrix.T))

    def plus(self, other: "Spread") -> "Spread":
        return Spread(jnp.concatenate([self.root, other.root], axis=1), self.rest + other.rest)

    def only(self, kept: Row) -> "Spread":
        both = kept[:, None] & kept[None]
        return Spread(jnp.where(kept[:, None], self.root, 0), jnp.where(both, self.rest, 0))

    def square(self) -> "Spread":
        """The same covariance, with as many columns as rows."""

        def step(root: Matrix, row: Row) -> tuple[Matrix, Array]:
            root, pivot = _reflect(root, row)
            return jnp.where(pivot[None], 0, root), _row(root.T, pivot)

        size = len(self.root)
        if not size:
            return Spread(self.rest, self.rest)
        left, columns = _each_row(step, self.root, size, size)
        return Spread(columns.T, self.rest + product(left, left.T))


class Conditioned(NamedTuple):
    """What is left once the first variables are known, and the error of each given those before.

    A variable of no variance tells nothing, and its standardised error is 0.
    """

    spread: Spread
    errors: Float[Array, "size series"]
    standardised: Float[Array, "known series"]
    variances: Float[Array, " known"]


def condition(joint: Spread, errors: Float[Array, "size series"], known: int) -> Conditioned:
    def step(carry: tuple[Spread, Matrix], row: Row) -> Any:
        (root, rest), errors = carry
        root, pivot = _reflect(root, row)
        own, error = _row(root, row), _row(errors, row)
        cross = apply(root, own) + _row(rest, row)
        variance = jnp.where(row, cross, 0).sum()
        varies = variance > 0
        divisor = jnp.where(varies, variance, 1)
        gain = jnp.where(varies, cross / divisor, 0)
        root -= jnp.outer(gain, own)
        rest -= jnp.outer(gain, _row(rest, row))
        rest -= jnp.outer(_row(rest.T, row), gain)
        spread = Spread(jnp.where((pivot & varies)[None], _vanished(root), root), rest)
        standardised = jnp.where(varies, error / jnp.sqrt(divisor), 0)
        return (spread, errors - jnp.outer(gain, error)), (standardised, variance)

    (spread, errors), found = _each_row(step, (joint, errors), known, len(errors))
    return Conditioned(spread, errors, *found)


def observe(
    prior: Spread, emission: Matrix, noise: Spread, error: Float[Array, " channels"], present: Row
) -> tuple[Float[Array, " states"], Spread, Scalar]:
    """The change in the mean, the posterior's square spread, and the surprise at `error`."""
    channels, states = emission.shape
    both = jnp.concatenate([emission, jnp.eye(states, dtype=emission.dtype)])
    below = (0, states)
    noise = Spread(jnp.pad(noise.root, [below, (0, 0)]), jnp.pad(noise.rest, below))
    joint = prior.through(both).plus(noise).only(jnp.pad(present, below, constant_values=True))
    found = condition(joint, jnp.pad(jnp.where(present, error, 0), below)[:, None], channels)
    variances = jnp.where(present & (found.variances > 0), found.variances, 1)
    logs = found.standardised[:, 0] ** 2 + jnp.log(variances) + math.log(2 * math.pi)
    surprise = jnp.where(present, jnp.where(found.variances > 0, logs, jnp.inf), 0).sum() / 2
    root, rest = found.spread
    posterior = Spread(root[channels:], rest[channels:, channels:]).square()
    return -found.errors[channels:, 0], posterior, surprise
