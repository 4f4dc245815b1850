"""Minimise many independent functions at once with L-BFGS.

Optax gives the directions. The line search runs on the host, in float64, so that the costly
objective compiles once for all uses, and so that each row takes its own step length.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

Points = Float[np.ndarray, "rows size"]
Matrices = Float[np.ndarray, "rows size size"]
Objective = Callable[[Points], tuple[Float[np.ndarray, " rows"], Points]]

_DIRECTIONS = optax.scale_by_lbfgs()
_ITERATIONS = 200
_LINE_STEPS = 12
_LONGEST_STEP = 3.0
_NEGLIGIBLE_GAIN = 1e-6
_DIFFERENCE = 0.01

_init = jax.jit(jax.vmap(_DIRECTIONS.init))


@jax.jit
def _ascent(gradients: Array, state: Any, points: Array) -> Any:
    return jax.vmap(_DIRECTIONS.update)(gradients, state, points)


def minimise(
    objective: Objective, points: Points, covariance: Matrices | None = None
) -> tuple[Points, Float[np.ndarray, " rows"]]:
    """Return a local minimum of each row, and its value. The caller judges convergence.

    `covariance` is a guess at the inverse curvature, which the search then need not learn.
    """
    points, (rows, size) = np.array(points, float), points.shape
    roots = (
        np.tile(np.eye(size), (rows, 1, 1))
        if covariance is None
        else np.linalg.cholesky(covariance)
    )
    origin, (values, gradients) = points.copy(), objective(points)
    active = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    state = _init(jnp.asarray(points, float))
    for _ in range(_ITERATIONS):
        usable = np.where(active[:, None], gradients, 0)
        white = roots.mT @ usable[..., None], np.linalg.solve(roots, (points - origin)[..., None])
        slopes, places = (jnp.asarray(x[..., 0], float) for x in white)
        ascent, state = _ascent(slopes, state, places)
        direction = -(roots @ np.asarray(ascent, float)[..., None])[..., 0]
        active &= -(direction * usable).sum(axis=1) > _NEGLIGIBLE_GAIN
        if not active.any():
            break
        direction[~active] = 0
        active &= _search_line(objective, points, values, gradients, direction, active)
    return points, values


def _search_line(
    objective: Objective,
    points: Points,
    values: Float[np.ndarray, " rows"],
    gradients: Points,
    direction: Points,
    active: Bool[np.ndarray, " rows"],
) -> Bool[np.ndarray, " rows"]:
    """Move each active row, in place, to meet the weak Wolfe conditions. Say which rows moved."""
    origin, base = points.copy(), values.copy()
    slope = (np.where(active[:, None], gradients, 0) * direction).sum(axis=1)
    limit = _LONGEST_STEP / np.maximum(abs(direction).max(axis=1), 1e-30)
    step, low, high = np.minimum(1, limit), np.zeros(len(base)), np.full(len(base), np.inf)
    # Near a minimum, rounding hides the gain, and the slope alone has to show it.
    noise = 4 * np.finfo(jnp.result_type(float)).eps * np.where(active, abs(base), 0)
    searching, moved = active.copy(), np.zeros_like(active)
    for _ in range(_LINE_STEPS):
        trial = origin + step[:, None] * direction
        value, gradient = objective(trial)
        with np.errstate(invalid="ignore"):
            new_slope = (gradient * direction).sum(axis=1)
            level = (value <= base + noise) & (new_slope <= -0.8 * slope)
            lower = (value <= base + 1e-4 * step * slope) | level
        lower &= searching & np.isfinite(new_slope) & np.isfinite(value)
        points[lower], values[lower], gradients[lower] = trial[lower], value[lower], gradient[lower]
        moved |= lower
        searching &= ~(lower & ((new_slope >= 0.9 * slope) | (step >= limit)))
        if not searching.any():
            break
        low, high = np.where(lower, step, low), np.where(lower, high, step)
        step = np.where(np.isinf(high), np.minimum(4 * step, limit), low + 0.3 * (high - low))
    return moved


def curvature(objective: Objective, points: Points) -> Matrices:
    """Each row's Hessian, by central differences of the gradient, made positive semidefinite."""
    with np.errstate(invalid="ignore"):
        columns = [
            (objective(points + shift)[1] - objective(points - shift)[1]) / (2 * _DIFFERENCE)
            for shift in _DIFFERENCE * np.eye(points.shape[1])
        ]
    hessian = np.nan_to_num(np.stack(columns, axis=-1), posinf=0, neginf=0)
    scales, axes = np.linalg.eigh((hessian + hessian.mT) / 2)
    result: np.ndarray = (axes * np.maximum(scales, 0)[:, None]) @ axes.mT
    return result
