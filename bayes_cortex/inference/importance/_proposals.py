"""Fit a mixture's members to weighted points."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
    size, least = real.sum(dtype=points.dtype), 1e-4 * (last[:, : len(real)] ** 2).sum(axis=0)

    def sweep(_: Index, carry: Any) -> Any:
        members, totals, _ = carry
        heights = students.log_peaks(members[1:]) + jnp.log(totals[1:])
        fits = heights[:, None] - students.log_falls(members[1:], points, size)
        fits = jnp.exp(fits - functools.reduce(jnp.maximum, fits)[None])
        # A part that has lost its points becomes the whole.
        owned = jnp.vstack(
            [weights, (fits / functools.reduce(jnp.add, fits)[None] + 1e-6) * weights[None]]
        )
        # Moments are taken about points near the means, which keeps their digits.
        near, ones = members[..., -1], jnp.ones_like(weights)
        left = jnp.concatenate(
            [points[None] - near[..., None], jnp.broadcast_to(ones, (len(near), 1, len(ones)))],
            axis=1,
        )
        right = jnp.vstack([points - near[0][:, None], ones, weights])
        sums = matmul((owned[:, None] * left).reshape(-1, len(ones)), right.T).reshape(
            len(near), -1, len(right)
        )
        totals = sums[:, -1, -2]
        sums /= totals[:, None, None]
        products = sums[:, :-1, :-2] - sums[:, :-1, -2:-1] * sums[:, -1:, :-2]
        means, covariances = near + sums[:, :-1, -2], (products + products.mT) / 2
        scales = jax.vmap(_guarded, (0, 0, None, None))(
            covariances, sums[:, -1, -1] / totals, least, real
        )
        members = jax.vmap(students.student, (0, 0, None))(means, scales, size.astype(jnp.int32))
        return members, totals, covariances[0]

    def seeded() -> Array:
        turns = np.outer(37 * np.arange(1, 3 + 2 * PARTS, 2), np.arange(len(luck))) % len(luck)
        return points.T[jnp.argmax(weights[None] / -jnp.log(luck[turns]), axis=1)]

    seeds = lax.cond(has_parts, seeded, lambda: jnp.tile(last[:, -1], (1 + PARTS, 1)))
    shape = jnp.broadcast_to(
        students.widened(last, 0.3, real)[:, :-1], (1 + PARTS, len(real), 2 * len(real))
    )
    start = jnp.dstack([shape, seeds]), jnp.ones(1 + PARTS), last[:, : len(real)]
    members, _, covariance = lax.fori_loop(0, jnp.where(has_parts, _SWEEPS, 1), sweep, start)
    return jnp.concatenate([students.widened(members[:1], _WIDER, real), members]), covariance


def _guarded(covariance: Array, squares: Scalar, least: Array, real: Real) -> Array:
    """Few effective points, 1 / `squares`, leave the correlations in doubt, so those are shrunk."""
    doubt = jnp.minimum(real.sum(dtype=squares.dtype) * squares / 4, 0.5)
    extra = (doubt / 4 + 1e-5) * abs(covariance) + (least * (1 + 100 * squares))[None]
    return (1 + doubt) * covariance + jnp.eye(len(real)) * jnp.where(real[None], extra, 1)
