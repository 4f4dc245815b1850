"""Minimise many independent functions at once with L-BFGS, and find their curvature.

Optax gives the directions. Each row is at its own stage of its own line search, so no evaluation
is wasted: under `vmap`, `optax.lbfgs` makes all rows wait for the slowest. A step is a compiled
program apart from the objective, so that the costly objective compiles once for all its uses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from bayes_cortex.core._types import Flag, Scalar, Vector
from bayes_cortex.core._weights import matmul
from bayes_cortex.inference._objective import Matrices, Objective, Points, as_floats

_DIRECTIONS = optax.scale_by_lbfgs()
_ITERATIONS = 200
_LINE_STEPS = 12
_LONGEST_STEP = 3.0
_NEGLIGIBLE_GAIN = 1e-6
_DIFFERENCE = 0.01
# The host looks whether any row is still active after this many evaluations.
_STRIDE = 4


class _Line(NamedTuple):
    """The numbers of one row's line search. A program gets them as one array.

    Attributes:
        value: At the best point so far, and `base` at the line's origin.
        step: Of the trial point. The step that is sought lies between `low` and `high`.
        longest: The most that a coordinate may move, which makes the step's `limit`.
        moved: The step to the best point.
    """

    value: Any
    base: Any
    slope: Any
    step: Any
    low: Any
    high: Any
    limit: Any
    longest: Any
    moved: Any
    tries: Any
    iterations: Any
    is_active: Any


class _Search(NamedTuple):
    """`vectors` are the best point and its gradient; the line's origin and direction; and those two
    in the coordinates that a guess at the curvature whitens."""

    line: Float[Array, " numbers"]
    vectors: Float[Array, "6 size"]
    memory: Any


def minimise(
    objective: Objective, points: Points, covariance: Matrices | None = None
) -> tuple[Points, Float[np.ndarray, " rows"]]:
    """Return a local minimum of each row, and its value. The caller judges convergence.

    `covariance` is a guess at the inverse curvature, which the search then need not learn.
    """
    (rows, size), trial = points.shape, as_floats(points)
    roots = np.tile(np.eye(size), (rows, 1, 1))
    if covariance is not None:  # Rounding may have left it short of positive definite.
        variances, axes = np.linalg.eigh(covariance)
        roots = axes * np.sqrt(np.maximum(variances, 1e-12 * variances[:, -1:]))[:, None]
    line = _Line(np.inf, 0, 0, 0, 0, 0, 0, 2 * _LONGEST_STEP, 0, 0, 0, True)
    vectors = np.stack([trial, 0 * trial, trial, *[0 * trial] * 3], axis=1)
    memory = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), _memory.eval_shape(trial))
    search = _Search(as_floats(np.tile(line, (rows, 1))), as_floats(vectors), memory)
    whitening = jax.device_put(as_floats(roots))
    while _Line(*np.asarray(search.line).T).is_active.any():
        for _ in range(_STRIDE):
            search, trial = _steps(search, whitening, _total(objective.parts(trial)))
    lines, vectors = jax.device_get(search[:2])
    return vectors[:, 0].astype(float), _Line(*lines.T).value.astype(float)


_memory = jax.jit(jax.vmap(_DIRECTIONS.init))


def _total(parts: list[tuple[Any, Any]]) -> Any:
    """Always two parts, so that the step compiles once."""
    parts = [x if isinstance(x[0], jax.Array) else tuple(map(as_floats, x)) for x in parts]
    first, *others = parts
    return first, *(others or [tuple(np.zeros(x.shape, x.dtype) for x in first)])


@jax.jit
@jax.vmap
def _steps(search: _Search, root: Array, parts: Any) -> tuple[_Search, Vector]:
    """Take in the objective at the trial point, and give the next one."""
    value, gradient = jax.tree.map(lambda *x: sum(x[1:], x[0]), *parts)
    line, (best, slopes, origin, direction, white, heading) = _Line(*search.line), search.vectors
    line, is_lower, has_ended = _judged(line, value, gradient, direction)
    best = jnp.where(is_lower, origin + line.moved * direction, best)
    slopes = jnp.where(is_lower, gradient, slopes)

    place = white + line.moved * heading
    ascent, memory = _DIRECTIONS.update(matmul(slopes, root), search.memory, place)
    onward = -matmul(root, ascent)
    begun = _begun(line, matmul(onward, slopes), abs(onward).max(), abs(best - origin).max())
    turned = jnp.array(begun), jnp.stack([best, slopes, best, onward, place, -ascent]), memory
    same = (
        jnp.array(line),
        jnp.stack([best, slopes, origin, direction, white, heading]),
        search.memory,
    )
    search = _Search(*jax.tree.map(lambda x, y: jnp.where(has_ended, x, y), turned, same))
    line, (best, _, origin, direction, *_) = _Line(*search.line), search.vectors
    return search, jnp.where(line.is_active > 0, origin + line.step * direction, best)


def _judged(
    line: _Line, value: Scalar, gradient: Vector, direction: Vector
) -> tuple[_Line, Flag, Flag]:
    """Whether the trial is the best point, and whether it meets the weak Wolfe conditions."""
    slope, is_first, is_active = (
        matmul(gradient, direction),
        line.iterations == 0,
        line.is_active > 0,
    )
    # Near a minimum, rounding hides the gain, and the slope alone has to show it.
    noise = 4 * jnp.finfo(value.dtype).eps * abs(line.base)
    is_level = (value <= line.base + noise) & (slope <= -0.8 * line.slope)
    is_lower = is_first | is_level | (value <= line.base + 1e-4 * line.step * line.slope)
    is_lower &= is_active & jnp.isfinite(slope + value)
    is_enough = is_lower & ((slope >= 0.9 * line.slope) | (line.step >= line.limit))
    low, high = jnp.where(is_lower, line.step, line.low), jnp.where(is_lower, line.high, line.step)
    moved = jnp.where(is_lower, line.step, line.moved)
    has_ended = is_active & (is_first | is_enough | (line.tries + 1 >= _LINE_STEPS))
    line = line._replace(
        value=jnp.where(is_lower | is_first, value, line.value),
        step=jnp.where(
            jnp.isinf(high), jnp.minimum(4 * line.step, line.limit), low + 0.3 * (high - low)
        ),
        low=low,
        high=high,
        moved=moved,
        tries=line.tries + 1,
        is_active=is_active & (~has_ended | is_lower | (moved > 0)),
    )
    return line, is_lower, has_ended


def _begun(last: _Line, slope: Scalar, reach: Scalar, travelled: Scalar) -> _Line:
    """A new line, whose direction has this `slope`, and `reach` in its largest coordinate."""
    # A row that keeps taking the longest step is far from its minimum, and may go faster.
    is_capped = travelled > 0.99 * last.longest
    longest = jnp.where(is_capped, 1.5 * last.longest, jnp.maximum(last.longest / 2, _LONGEST_STEP))
    limit = longest / jnp.maximum(reach, 1e-30)
    is_active = (last.is_active > 0) & (-slope > _NEGLIGIBLE_GAIN) & (last.iterations < _ITERATIONS)
    bracket = jnp.minimum(1, limit), 0, jnp.inf, limit, longest
    return _Line(last.value, last.value, slope, *bracket, 0, 0, last.iterations + 1, is_active)


def curvature(objective: Objective, points: Points) -> Matrices:
    """Each row's Hessian, by central differences of the gradient, made positive semidefinite.

    A difference that spans many standard errors is taken again over fewer.
    """
    rows, size = points.shape
    columns, steps = np.empty((size, rows, size)), np.full((size, rows), _DIFFERENCE)
    least, axes = 100 * np.spacing(abs(as_floats(points.T)) + as_floats(steps)), np.arange(size)
    for _ in range(3):
        moves = steps[axes, :, None] * np.eye(size)[axes, None]
        # The objective rounds its points, so the step is measured after that.
        ends = as_floats(np.concatenate([points + moves, points - moves])).astype(float)
        widths = np.subtract(*np.split(ends, 2)).sum(axis=2, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):
            columns[axes] = np.subtract(*np.split(objective.at_each(ends)[1], 2)) / widths
            errors = np.nan_to_num(abs(np.einsum("prp->pr", columns)) ** -0.5, nan=0, posinf=1)
        is_coarse = (steps > 10 * errors) & (steps > 2 * least)
        steps = np.where(is_coarse, np.maximum(np.maximum(errors, steps / 100), least), steps)
        if not len(axes := np.flatnonzero(is_coarse.any(axis=1))):
            break
    hessian = np.nan_to_num(np.moveaxis(columns, 0, -1), posinf=0, neginf=0)
    scales, vectors = np.linalg.eigh((hessian + hessian.mT) / 2)
    result: np.ndarray = (vectors * np.maximum(scales, 0)[:, None]) @ vectors.mT
    return result
