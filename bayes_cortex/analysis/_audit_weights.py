"""Grether's weights and the gamma of Eq. 5.4, from reports with noise of an unknown kind.

First, maximum likelihood chooses the scale of the noise, its size and the share that is carried.
Then the rule's parameters are set so that the errors of the forecasts are uncorrelated with
instruments that depend on the evidence alone (Young's refined instrumental variables). Where the
rule is linear, that step is consistent even if the first one described the noise wrongly.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special, stats

from bayes_cortex.analysis._audit_observer import Assumed, Errors, Heard, observe
from bayes_cortex.analysis._audit_result import FEWEST_BLOCKS, Figures, units
from bayes_cortex.engine._trace import Source

Flags: TypeAlias = Bool[np.ndarray, "sequences steps"]
Groups: TypeAlias = Int[np.ndarray, " sequences"]
# The rule's two parameters, the gain and the SD of the noise.
Points: TypeAlias = Float[np.ndarray, "groups 4"]

_NAMES = {False: ("prior_weight", "evidence_weight"), True: ("implied_gamma",)}
_STARTS = {False: [0.9, 1.0, 0.5], True: [0.1, 0.0, 0.5]}
_GAINS, _LEAST_NOISE = (1e-6, 1.0), 1e-4
_LONGEST_STEP, _MOST_STEPS, _TOLERANCE = 0.5, 20, 5e-3
# Sequences run in tiles of this many states. The group's noise is read from about _SAMPLE steps.
_TILE, _SAMPLE = 8192, 15_000
# Instruments are weak below this Cragg-Donald statistic.
_WEAK, _COLLINEAR = 10, 1e-6
# Near gamma = 0, a few very sure beliefs would otherwise be the whole instrument.
_LEAST_GAMMA = 0.02
# A slider's end has at least this many reports, and twice as many as the value next to it.
_PILE = 5
# A carried report of 0 or below leaves a belief at most this far from 0.
_NEARLY_CERTAIN = 1e-3


class Reports(NamedTuple):
    """What was said, and the run that it was said about.

    Attributes:
        said: Each state's probability; that of state 1 if there are two; or the mean of `values`.
        real: False at padding.
        kept: Whether a report counts. One that does not is still a guide to the next belief.
        lost: Whether the belief is unknown from here until a report is made.
        values: The states' values, from 0 to 1, if a mean is reported.
        chances: Whether `said` holds probabilities.
    """

    said: Float[np.ndarray, "sequences steps entries"]
    source: Source
    real: Flags
    kept: Flags
    lost: Flags
    values: Float[np.ndarray, " states"] | None = None
    chances: bool = True


class Weights(NamedTuple):
    figures: Figures
    subjects: list[Figures]
    treated: dict[str, int]


class _Kind(NamedTuple):
    mixes: bool
    logarithmic: bool = False
    drifts: bool = False


def estimate(reports: Reports, level: float, subject: Groups | None = None) -> Weights:
    """The figures of the whole group, and of each subject if `subject` numbers them."""
    observer = _Observer(reports)
    rows = np.arange(len(reports.said))
    everyone, sample = np.zeros_like(rows), observer.sample()
    some = np.flatnonzero(sample == 0)
    if not len(some):
        return Weights({}, [{}] * (0 if subject is None else subject.max() + 1), observer.treated)
    figures: Figures = {}
    subjects: list[Figures] = [] if subject is None else [{} for _ in range(subject.max() + 1)]
    losses, paths = [], []
    for mixes in (False, True):
        fits = []
        for kind in observer.kinds(mixes):
            start = np.array([[*_STARTS[mixes], 1.0 if kind.logarithmic else 0.1]])
            fits.append((*_likeliest(observer, kind, sample, start, 0.05), kind))
        point, loss, kind = min(fits, key=lambda fit: fit[1][0])
        point, (found,) = _instrumented(observer, kind, everyone, point, level, subject)
        figures |= found
        losses.append(loss[0])
        paths.append(observer.path(kind, point[0], some))
        if not mixes:
            live = observer.run(kind, rows, point[everyone])[2].live.any(axis=-1)
        several = subject is not None and len(subjects) > 1
        own = _each(observer, kind, subject, point, level) if several else [found] * len(subjects)
        subjects = [old | new for old, new in zip(subjects, own, strict=True)]

    bayes = observer.path(_Kind(mixes=False), np.array([1, 1, _GAINS[0], 1]), some)
    best = paths[int(np.argmin(losses))]
    departure, left = (((best - path) ** 2).sum() for path in (bayes, paths[1]))
    if "implied_gamma" in figures and departure > _LEAST_NOISE**2 * len(best):
        figures["gamma_explains"] = max(1 - float(left / departure), 0.0), math.nan, math.nan
    settled = int((observer.scored & ~live).sum())
    return Weights(figures, subjects, observer.treated | {"ruled_out": settled})


def _each(
    observer: "_Observer", kind: _Kind, subject: Any, point: Points, level: float
) -> list[Figures]:
    """Each subject's figures, starting from the group's `point`."""
    starts = point.repeat(subject.max() + 1, axis=0)
    found: list[Figures] = [{}] * len(starts)
    # A mean is dear to follow, and the group's noise and instruments serve most subjects.
    if observer.values is not None:
        found = _instrumented(observer, kind, subject, starts, level)[1]
    pending = np.where(np.array([not x for x in found])[subject], subject, -1)
    if (pending >= 0).any():
        starts = _likeliest(observer, kind, pending, starts, 0.5)[0]
        again = _instrumented(observer, kind, pending, starts, level)[1]
        found = [old or new for old, new in zip(found, again, strict=True)]
    return found


class _Observer:
    """The reports, ready for `observe` on either scale."""

    def __init__(self, reports: Reports) -> None:
        said, source, real, kept, lost, values, chances = reports
        known = real & ~np.isnan(said).any(axis=-1)
        observed = real if source.observed is None else real & np.asarray(source.observed)
        steps = np.arange(real.shape[1])
        latest = np.maximum.accumulate(np.where(known, steps, -1), axis=1)
        latest = np.pad(latest[:, :-1], [(0, 0), (1, 0)], constant_values=-1)
        anchor = known & (np.maximum.accumulate(np.where(lost, steps, -1), axis=1) > latest)
        self.scored = kept & observed & ~anchor

        said = np.where(known[..., None], said, 0.5)
        levels, counts = np.unique(said[known], return_counts=True)
        many = said.shape[-1] > 1
        low = _threshold(levels, counts, 0 if chances else None)
        high = np.inf if many else -_threshold(-levels[::-1], counts[::-1], -1 if chances else None)
        side = (said > high).astype(float) - (said < low)
        bounded = np.clip(said, low, high)
        inside = bounded[known].min() > 0 and (many or bounded[known].max() < 1)
        self.scales = {False: bounded}
        self.stretch = np.zeros_like(said)
        if chances and inside:
            # A rounded report stands for the middle of its cell, on the scale of the noise.
            half = _rounding(levels) / 2 * (side == 0) * known[..., None]
            link = np.log if many else special.logit
            self.scales[True] = (link(bounded - half) + link(bounded + half)) / 2
            self.stretch = np.log(bounded) + (0 if many else np.log1p(-bounded))

        if values is None:
            target = said if many else np.concatenate([1 - said, said], axis=-1)
            ends = bounded if many else np.concatenate([1 - bounded, bounded], axis=-1)
            target = np.where(target > 0, target, np.where(ends > 0, ends, _NEARLY_CERTAIN))
            target = np.log(target / target.sum(axis=-1, keepdims=True))
        else:
            target = said
        self.heard: Any = Heard(bounded, side, target, real, observed, known, anchor)  # type: ignore[arg-type]
        self.source, self.values = jax.device_get(source), values
        states = target.shape[-1] if values is None else len(values)
        tiles = math.ceil(len(said) / max(_TILE // states, 1))
        self.tile = math.ceil(len(said) / tiles)
        self._last: dict[bool, tuple[_Kind, Points, Any]] = {}
        self.treated = {
            "unobserved": int((kept & ~observed).sum()),
            "no_prior": int((kept & observed & anchor).sum()),
            "censored": int((kept & side.any(axis=-1)).sum()),
        }

    def kinds(self, mixes: bool) -> list[_Kind]:
        kinds = [_Kind(mixes, scale) for scale in self.scales]
        return kinds + [_Kind(mixes, drifts=True)] * (self.stretch.shape[-1] == 1)

    def sample(self) -> Groups:
        """Group 0 for evenly spaced sequences that fill whole tiles, and -1 for the others."""
        rows = np.flatnonzero(self.scored.any(axis=1))
        tiles = math.ceil(_SAMPLE * len(rows) / max(self.scored.sum(), 1) / self.tile)
        group = np.full(len(self.scored), -1)
        picks = np.linspace(0, len(rows), min(tiles * self.tile, len(rows)), endpoint=False)
        group[rows[picks.astype(int)]] = 0
        return group

    def path(
        self, kind: _Kind, point: Float[np.ndarray, " 4"], rows: Int[np.ndarray, " some"]
    ) -> Float[np.ndarray, "scored entries"]:
        """What would be reported without noise."""
        errors = self.run(kind, rows, np.tile(point, (len(rows), 1)), echoes=True)[2]
        return np.asarray(errors.belief[self.scored[rows]], float)

    def run(
        self, kind: _Kind, rows: Int[np.ndarray, " groups"], points: Points, echoes: bool = False
    ) -> tuple[Float[np.ndarray, "groups steps entries 3"], Any, Any]:
        """`observe` some sequences, each at its own point. The results are 0 if not scored.

        A sequence that was last run at the same point is not run again.
        """
        last, before, results = self._last.get(echoes, (None, points, None))
        if last != kind:
            before = np.full((len(self.scored), 4), np.nan)
        stale = (before[rows] != points).any(axis=1)
        if stale.any():
            fresh = self._run(kind, rows[stale], points[stale], echoes)
            if results is None:
                results = jax.tree.map(
                    lambda x: np.zeros((len(before), *x.shape[1:]), x.dtype), fresh
                )
            jax.tree.map(lambda old, new: old.__setitem__(rows[stale], new), results, fresh)
            before[rows] = points
            self._last[echoes] = kind, before, results
        slopes, widening, errors = jax.tree.map(lambda x: x[rows], results)
        return slopes, widening, errors

    def _run(self, kind: _Kind, rows: Any, points: Points, echoes: bool) -> tuple[Any, Any, Any]:
        heard = self.heard._replace(said=self.scales[kind.logarithmic])
        mode: Any = Assumed._make(np.asarray(flag) for flag in (*kind, echoes))
        parts = []
        for start in range(0, len(rows), self.tile):
            some = np.minimum(np.arange(start, start + self.tile), len(rows) - 1)
            source = self.source.pick(rows[some])
            inputs: Any = (
                Heard._make(x[rows[some]] for x in heard),
                points[some, :3],
                points[some, 3],
            )
            parts.append(observe(source.model, source.observations, *inputs, mode, self.values))  # type: ignore[call-arg]
        slopes, widening, errors = jax.tree.map(lambda *x: np.concatenate(x)[: len(rows)], *parts)
        live = errors.live & self.scored[rows, :, None]
        error, information, loss = (np.where(live, x, 0).astype(float) for x in errors[:3])
        found: Any = error, information, loss, live, errors.belief
        slopes, widening = (
            np.where(live[..., None], x, 0).astype(float) for x in (slopes, widening[:, :, None])
        )
        return slopes, widening, Errors(*found)


def _threshold(
    levels: Float[np.ndarray, " levels"], counts: Int[np.ndarray, " levels"], bound: float | None
) -> float:
    """The value below which all is reported as the lowest level, if that is a slider's end."""
    if len(levels) < 2:
        return -math.inf
    if levels[0] != bound and (len(levels) < _PILE or counts[0] < max(_PILE, 2 * counts[1])):
        return -math.inf
    return float(levels[1] - np.diff(levels[:3]).min() / 2)


def _rounding(levels: Float[np.ndarray, " levels"]) -> float:
    """The step that all probabilities are multiples of, or 0."""
    if len(levels) < _PILE:
        return 0.0
    multiples = np.append(levels, 1) / (step := np.diff(levels).min())
    return float(step) if step > 1e-4 and abs(multiples - multiples.round()).max() < 0.01 else 0.0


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
        tried[:, 2] = np.clip(tried[:, 2], *_GAINS)
        with np.errstate(all="ignore"):
            loss, proposed, arrived = judge(rows, tried)
            better = active & (loss < least) & np.isfinite(proposed).all(axis=1)
            longest = np.maximum(abs(proposed[:, :2]).max(axis=1) / _LONGEST_STEP, 1)
            step = np.where(better[:, None], proposed / longest[:, None], step / 3)
        best[better], least[better] = tried[better], loss[better]
        active &= np.where(better, ~arrived, abs(step[:, :3]).max(axis=1) > _TOLERANCE / 5)
    return best, least


def _likeliest(
    observer: _Observer, kind: _Kind, group: Groups, start: Points, tolerance: float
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
        fitted = np.maximum(variance, _LEAST_NOISE**2)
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
        change = np.clip(points[:, 2] + step[:, 2], *_GAINS) - points[:, 2]
        rule = _solve(curvature[:, :2, :2], gradient[:, :2] - curvature[:, :2, 2] * change[:, None])
        step = np.column_stack([rule, change])
        shrunk = np.exp(-(usual * step).sum(axis=1).clip(-1, 1))
        step = np.column_stack([step, np.maximum(np.sqrt(fitted) * shrunk, _LEAST_NOISE) - noise])
        gain = (step[:, :3] * gradient).sum(axis=1) / fitted / 2
        return loss, step, (gain < tolerance) & (abs(step[:, 3]) < 0.05 * noise)

    return _descend(judge, group, start)


def _instrumented(
    observer: _Observer,
    kind: _Kind,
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
        unit = units(kept, None if subject is None else subject[members[rows]])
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
    reach = spread * (stats.t.ppf((1 + level) / 2, count - 1) if count >= FEWEST_BLOCKS else np.nan)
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
