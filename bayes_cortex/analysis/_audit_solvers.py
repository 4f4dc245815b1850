"""The two steps of an audit of noisy reports: Fisher scoring, and instrumental variables."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from bayes_cortex.analysis._audit_reports import Groups, Kind, Observer, Points
from bayes_cortex.analysis._audit_result import FEWEST_BLOCKS, Figures, units

_NAMES = {False: ("prior_weight", "evidence_weight"), True: ("implied_gamma",)}
GAINS, LEAST_NOISE = (1e-6, 1.0), 1e-4
_LONGEST_STEP, _MOST_STEPS, _TOLERANCE = 0.5, 20, 5e-3
# Instruments are weak below this Cragg-Donald statistic.
_WEAK, _COLLINEAR = 10, 1e-6
# Near gamma = 0, a few very sure beliefs would otherwise be the whole instrument.
_LEAST_GAMMA = 0.02


def _sum(values: Any, group: Groups, size: int) -> Any:
    totals = np.zeros((size, *values.shape[1:]))
    np.add.at(totals, group, values)
    return totals


def _products(first: Any, second: Any) -> Any:
    """For each sequence, the sum of outer products over its steps and entries."""
    size = math.prod(first.shape[1:-1])
    first, second = (x.reshape(len(x), size, x.shape[-1]) for x in (first, second))
    return first.swapaxes(1, 2) @ second


def _solve(matrix: Any, vector: Any) -> Any:
    """Least squares for each matrix, whatever the scale of each unknown."""
    matrix = np.where(np.isfinite(matrix), matrix, 0)
    scale = np.sqrt(abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1)
    inverse = np.linalg.pinv(matrix / scale[..., None] / scale[..., None, :], 1e-9)
    return (inverse @ (vector / scale)[..., None])[..., 0] / scale


def _descend(
    judge: Callable[[Any, Points], tuple[Any, Points, Any]], group: Groups, start: Points
) -> tuple[Points, Float[np.ndarray, " groups"]]:
    """Take each group's proposed steps, and shorten any that makes its loss worse.

    `judge(rows, points)` gives each group's loss, its next step, and whether it has arrived.
    """
    best, least = start.copy(), np.full(len(start), np.inf)
    step, active = np.zeros_like(start), np.ones(len(start), bool)
    for _ in range(_MOST_STEPS):
        rows = np.flatnonzero((group >= 0) & active[group])
        if not len(rows):
            break
        tried = best + step
        tried[:, 2] = np.clip(tried[:, 2], *GAINS)
        with np.errstate(all="ignore"):
            loss, proposed, arrived = judge(rows, tried)
            better = active & (loss < least) & np.isfinite(proposed).all(axis=1)
            longest = np.maximum(abs(proposed[:, :2]).max(axis=1) / _LONGEST_STEP, 1)
            step = np.where(better[:, None], proposed / longest[:, None], step / 3)
        best[better], least[better] = tried[better], loss[better]
        active &= np.where(better, ~arrived, abs(step[:, :3]).max(axis=1) > _TOLERANCE / 5)
    return best, least


def likeliest(
    observer: Observer, kind: Kind, group: Groups, start: Points, tolerance: float
) -> tuple[Points, Float[np.ndarray, " groups"]]:
    """Fisher scoring, until a step would gain less than `tolerance` nats."""

    def judge(rows: Any, points: Points) -> tuple[Any, Points, Any]:
        def total(values: Any) -> Any:
            return _sum(values, group[rows], len(points))

        slopes, widening, errors = observer.run(kind, rows, points[group[rows]])
        exact = errors.live & (observer.heard.side[rows] == 0)
        # Probabilities sum to 1, which takes one degree of freedom from each step.
        tied = exact.any(axis=-1).sum(axis=1) * (exact.shape[-1] > 1)
        noise, freedom = points[:, 3], total(errors.information.sum(axis=(1, 2)) - tied)
        variance = total((errors.error**2).sum(axis=(1, 2))) / freedom
        loss = total(errors.loss.sum(axis=(1, 2)))
        loss += total(exact.sum(axis=(1, 2)) - tied) * np.log(noise * math.sqrt(2 * math.pi))
        if kind.logarithmic:
            stretch = (observer.stretch[rows] * exact).sum(axis=-1)
            loss += total((stretch + np.log(np.maximum(exact.sum(axis=-1), 1))).sum(axis=1))
        # The loss is the one that the best SD would give, so that it judges the rule alone.
        fitted = np.maximum(variance, LEAST_NOISE**2)
        loss += freedom / 2 * (np.log(fitted / noise**2) + variance / fitted - variance / noise**2)

        gradient = total(_products(slopes, errors.error[..., None]))[..., 0]
        curvature = total(_products(slopes, slopes * errors.information[..., None]))
        # Fisher scoring for the forecasts' SDs, less what the SD of the noise can take up.
        information = errors.information[..., None]
        usual = total(_products(widening, information))[..., 0] / freedom[:, None] * kind.drifts
        widening = (widening - usual[group[rows], None, None]) * kind.drifts
        excess = errors.error[..., None] ** 2 - fitted[group[rows], None, None, None] * information
        gradient += total(_products(widening, excess))[..., 0]
        curvature += 2 * fitted[:, None, None] * total(_products(widening, widening * information))
        step = _solve(curvature, gradient)
        change = np.clip(points[:, 2] + step[:, 2], *GAINS) - points[:, 2]
        rule = _solve(curvature[:, :2, :2], gradient[:, :2] - curvature[:, :2, 2] * change[:, None])
        step = np.column_stack([rule, change])
        shrunk = np.exp(-(usual * step).sum(axis=1).clip(-1, 1))
        step = np.column_stack([step, np.maximum(np.sqrt(fitted) * shrunk, LEAST_NOISE) - noise])
        gain = (step[:, :3] * gradient).sum(axis=1) / fitted / 2
        return loss, step, (gain < tolerance) & (abs(step[:, 3]) < 0.05 * noise)

    return _descend(judge, group, start)


def instrumented(
    observer: Observer,
    kind: Kind,
    group: Groups,
    start: Points,
    level: float,
    subject: Groups | None = None,
) -> tuple[Points, list[Figures]]:
    """Solve each group's moment conditions, by Newton's method."""
    names, size = _NAMES[kind.mixes], len(start)
    free, members, clean = len(names), np.flatnonzero(group >= 0), start.copy()
    own = group[members]
    if kind.mixes:
        clean[:, 0] = np.maximum(clean[:, 0], _LEAST_GAMMA)
    instruments = observer.run(kind, members, clean[own], echoes=True)[0][..., :free]
    gram = _sum(_products(instruments, instruments), own, size)

    def judge(rows: Any, points: Points) -> tuple[Any, Points, Any]:
        slopes, _, errors = observer.run(kind, rows, points[group[rows]])
        slopes = slopes[..., :free] * errors.information[..., None]
        some = instruments[np.searchsorted(members, rows)]
        moments = _sum(_products(some, errors.error[..., None]), group[rows], size)
        jacobian = _sum(_products(some, slopes), group[rows], size)
        step = np.pad(_solve(jacobian, moments[..., 0]), [(0, 0), (0, 4 - free)])
        loss = (moments[..., 0] * _solve(gram, moments[..., 0])).sum(axis=1)
        return loss, step, abs(step).max(axis=1) < _TOLERANCE

    points = _descend(judge, group, start)[0]
    slopes, _, errors = observer.run(kind, members, points[own])
    found = []
    for index in range(size):
        rows = np.flatnonzero(own == index)
        kept = errors.live[rows].any(axis=-1)
        terms = (x[rows][kept] for x in (instruments, slopes[..., :free], *errors[:2]))
        unit = units(kept, None if subject is None else subject[members[rows]], FEWEST_BLOCKS)
        with np.errstate(all="ignore"):
            ends = _jackknife(points[index, :free], unit, level, *terms)
        found.append(dict(zip(names, ends, strict=False)))
    return points, found


def _jackknife(
    point: Float[np.ndarray, " free"], unit: Int[np.ndarray, " steps"], level: float, *terms: Any
) -> list[tuple[float, float, float]]:
    """Estimates and intervals, from leaving out each unit. None if the reports cannot tell."""
    instruments, slopes, error, information = terms
    if len(unit) <= len(point) or not all(np.isfinite(x).all() for x in terms):
        return []
    root = np.sqrt(information.clip(0))[..., None]
    if not _strong(*((x * root).reshape(-1, len(point)) for x in (instruments, slopes))):
        return []
    count = int(unit.max()) + 1
    moments = _sum(_products(instruments, error[..., None])[..., 0], unit, count)
    jacobians = _sum(_products(instruments, slopes * information[..., None]), unit, count)
    step = _solve(jacobians.sum(axis=0), moments.sum(axis=0))
    others = _solve(jacobians.sum(axis=0) - jacobians, moments.sum(axis=0) - moments)
    spread = np.sqrt((count - 1) * others.var(axis=0))
    if (abs(step) > np.maximum(spread, 2 * _TOLERANCE)).any():  # The conditions have no root.
        return []
    reach = spread * (
        special.stdtrit(count - 1, (1 + level) / 2) if count >= FEWEST_BLOCKS else np.nan
    )
    return [
        (float(x), float(x - half), float(x + half))
        for x, half in zip(point + step, reach, strict=True)
    ]


def _strong(
    instruments: Float[np.ndarray, "entries free"], slopes: Float[np.ndarray, "entries free"]
) -> bool:
    """Whether the evidence alone moves the forecasts in every direction that the parameters do."""
    bases = []
    for columns in (instruments, slopes):
        lengths = np.linalg.norm(columns, axis=0)
        if lengths.min() < _COLLINEAR * math.sqrt(len(columns)):
            return False
        basis, triangle = np.linalg.qr(columns / lengths)
        if np.diag(triangle).prod() ** 2 < _COLLINEAR:
            return False
        bases.append(basis)
    shared = np.linalg.svd(bases[0].T @ bases[1], compute_uv=False).min() ** 2
    return bool(len(slopes) * shared > _WEAK * (1 - shared))
