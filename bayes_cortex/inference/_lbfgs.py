"""Minimise many independent functions at once with L-BFGS.

Optax gives the directions. The line search runs on the host, in float64, so that the costly
objective compiles once for all uses, and so that each row takes its own step length. Under `vmap`,
`optax.lbfgs` makes all rows wait for the slowest line search, and `jax.hessian` compiles anew.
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
    roots = np.tile(np.eye(size), (rows, 1, 1))
    if covariance is not None:  # Rounding may have left it short of positive definite.
        variances, axes = np.linalg.eigh(covariance)
        roots = axes * np.sqrt(np.maximum(variances, 1e-12 * variances[:, -1:]))[:, None]
    origin, (values, gradients) = points.copy(), objective(points)
    active = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    state = _init(np.asarray(points, jnp.result_type(float)))
    longest = np.full(rows, _LONGEST_STEP)
    for _ in range(_ITERATIONS):
        usable = np.where(active[:, None], gradients, 0)
        white = roots.mT @ usable[..., None], np.linalg.solve(roots, (points - origin)[..., None])
        whitened, places = (np.asarray(x[..., 0], jnp.result_type(float)) for x in white)
        ascent, state = _ascent(whitened, state, places)
        direction = -(roots @ np.asarray(ascent, float)[..., None])[..., 0]
        active &= -(direction * usable).sum(axis=1) > _NEGLIGIBLE_GAIN
        if not active.any():
            break
        direction[~active] = 0
        before = points.copy()
        active &= _search_line(objective, points, values, gradients, direction, active, longest)
        # A row that keeps taking the longest step is far from its minimum, and may go faster.
        capped = abs(points - before).max(axis=1) > 0.99 * longest
        longest = np.where(capped, 1.5 * longest, np.maximum(longest / 2, _LONGEST_STEP))
    return points, values


def _search_line(
    objective: Objective,
    points: Points,
    values: Float[np.ndarray, " rows"],
    gradients: Points,
    direction: Points,
    active: Bool[np.ndarray, " rows"],
    longest: Float[np.ndarray, " rows"],
) -> Bool[np.ndarray, " rows"]:
    """Move each active row, in place, to meet the weak Wolfe conditions. Say which rows moved."""
    origin, base = points.copy(), values.copy()
    slope = (np.where(active[:, None], gradients, 0) * direction).sum(axis=1)
    limit = longest / np.maximum(abs(direction).max(axis=1), 1e-30)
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
    """Each row's Hessian, by central differences of the gradient, made positive semidefinite.

    A difference that spans many standard errors is taken again over fewer.
    """
    columns = []
    for index, axis in enumerate(np.eye(points.shape[1])):
        step = np.full(len(points), _DIFFERENCE)
        for _ in range(3):
            # The objective rounds its points, so the step is measured after that.
            ends = [
                np.asarray(points + x[:, None] * axis, jnp.result_type(float))
                for x in (step, -step)
            ]
            width = (ends[0].astype(float) - ends[1])[:, index : index + 1]
            with np.errstate(invalid="ignore", divide="ignore"):
                column = (
                    objective(ends[0].astype(float))[1] - objective(ends[1].astype(float))[1]
                ) / width
                error = np.nan_to_num(abs(column[:, index]) ** -0.5, nan=0, posinf=1)
            least = 100 * np.spacing(abs(ends[0][:, index]))
            coarse = (step > 10 * error) & (step > 2 * least)
            if not coarse.any():
                break
            step = np.where(coarse, np.maximum(np.maximum(error, step / 100), least), step)
        columns.append(column)
    hessian = np.nan_to_num(np.stack(columns, axis=-1), posinf=0, neginf=0)
    scales, axes = np.linalg.eigh((hessian + hessian.mT) / 2)
    result: np.ndarray = (axes * np.maximum(scales, 0)[:, None]) @ axes.mT
    return result
