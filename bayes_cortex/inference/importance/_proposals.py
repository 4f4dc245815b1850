"""Fit a mixture's members to weighted points."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bayes_cortex.core._types import Flag, Index, Scalar
from bayes_cortex.core._weights import matmul
from bayes_cortex.inference.importance import _students as students
from bayes_cortex.inference.importance._students import Points, Real, Students, Weights

# A mixture's members: a wide one, the whole posterior, its local parts, and its known modes.
PARTS, MODES = 4, 10
MEMBERS = 2 + PARTS + MODES
_WIDER, _SWEEPS, _HALVINGS = 2.5, 5, 8
# In one round a variance falls to no less than this share of the last.
_LEAST = 1e-4


class Tempered(NamedTuple):
    """Weights whose largest is 1; and of the untempered ones, their worth and their log total."""

    weights: Weights
    worth: Scalar
    total: Scalar
    possible: Scalar


def tempered(logs: Weights, enough: Scalar) -> Tempered:
    """The weights to the highest power, up to 1, that leaves them this effective size."""
    peak = jnp.maximum(logs.max(), -1e30)

    def halve(carry: Any) -> Any:
        (step, power), _, plain = carry
        weights = jnp.exp(jnp.exp2(power) * (logs - peak))
        sums = matmul(jnp.stack([weights, weights**2, jnp.isfinite(logs)]), jnp.ones_like(logs))
        suffices, is_first = sums[0] ** 2 >= enough * sums[1], power == 0
        after = (
            jnp.where(suffices & is_first, 0, step / 2),
            jnp.where(suffices, power + step, power - step),
        )
        return jnp.stack(after), weights, jnp.where(is_first, sums, plain)

    start = jnp.array([16, 0], logs.dtype), logs, jnp.zeros(3, logs.dtype)
    _, weights, sums = lax.while_loop(lambda x: x[0][0] >= 16 / 2**_HALVINGS, halve, start)
    return Tempered(
        weights, sums[0] ** 2 / jnp.maximum(sums[1], 1), jnp.log(sums[0]) + peak, sums[2]
    )


def fitted(
    points: Points, weights: Weights, last: Students, has_parts: Flag, luck: Weights, real: Real
) -> tuple[Students, Float[Array, "size size"]]:
    """The members before the modes, and the covariance. `last` was the whole posterior's member.

    The parts start at random points, and move by expectation and maximisation.
    """
    size, padded, parts = (
        real.sum(dtype=points.dtype),
        len(real),
        PARTS * has_parts.astype(jnp.int32),
    )
    centre, variances = last[:, -1], (last[:, :padded] ** 2).sum(axis=0)
    left = jnp.vstack([points - centre[:, None], jnp.ones_like(weights)])
    products = (left[:, None] * jnp.vstack([left, weights])[None]).reshape(-1, len(weights))

    def seed(index: Index, carry: Any) -> Any:
        """As in k-means++."""
        members, nearest = carry
        picked = points[:, jnp.argmax(weights * nearest / -jnp.log(jnp.roll(luck, 37 * index)))]
        distances = matmul(1 / variances, (points - picked[:, None]) ** 2)
        nearest = jnp.where(index > 1, jnp.minimum(nearest, distances), distances)
        return members.at[index, :, -1].set(picked), nearest

    def sweep(_: Index, carry: Any) -> Any:
        members, totals, covariances = carry
        heights = students.log_peaks(members[1:]) + jnp.log(totals[1:])
        fits = heights[:, None] - students.log_falls(members[1:], points, size)
        fits = jnp.exp(fits - functools.reduce(jnp.maximum, fits)[None])
        # A part that has lost its points becomes the whole.
        owned = (fits / functools.reduce(jnp.add, fits)[None] + 1e-6) * weights[None]

        def refit(index: Index, carry: Any) -> Any:
            own = jnp.where(index > 0, owned[index - 1], weights)
            sums = matmul(products, own).reshape(padded + 1, -1)
            total, shift = sums[-1, -2], sums[:-1, -2] / sums[-1, -2]
            covariance = sums[:-1, :-2] / total - jnp.outer(shift, shift)
            scale = _guarded(covariance, sums[-1, -1] / total**2, _LEAST * variances, real)
            member = students.student(centre + shift, scale, size.astype(jnp.int32))
            found = member, total, covariance
            return tuple(
                lax.dynamic_update_index_in_dim(x, y, index, 0)
                for x, y in zip(carry, found, strict=True)
            )

        return lax.fori_loop(0, 1 + parts, refit, (members, totals, covariances))

    members = jnp.tile(students.widened(last, 0.3, real), (1 + PARTS, 1, 1))
    members = lax.fori_loop(1, 1 + parts, seed, (members, jnp.ones_like(weights)))[0]
    start = members, jnp.ones(1 + PARTS), jnp.zeros((1 + PARTS, padded, padded))
    members, _, covariances = lax.fori_loop(0, jnp.where(has_parts, _SWEEPS, 1), sweep, start)
    return jnp.concatenate([students.widened(members[:1], _WIDER, real), members]), covariances[0]


def _guarded(covariance: Array, squares: Scalar, least: Array, real: Real) -> Array:
    """Few effective points, 1 / `squares`, leave the correlations in doubt, so those are shrunk."""
    doubt = jnp.minimum(real.sum(dtype=squares.dtype) * squares / 4, 0.5)
    extra = (doubt / 4 + 1e-5) * abs(covariance) + (least * (1 + 100 * squares))[None]
    return (1 + doubt) * covariance + jnp.eye(len(real)) * jnp.where(real[None], extra, 1)
