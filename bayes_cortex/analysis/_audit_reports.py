"""Noisy reports as an audit reads them: their scale, their rounding, and the ends of a slider."""

import copy
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from bayes_cortex.analysis._audit_observer import Assumed, Errors, Heard, observe
from bayes_cortex.engine._trace import Source

Flags: TypeAlias = Bool[np.ndarray, "sequences steps"]
Groups: TypeAlias = Int[np.ndarray, " sequences"]
# The rule's two parameters, the gain and the SD of the noise.
Points: TypeAlias = Float[np.ndarray, "groups 4"]

# Sequences run in tiles of this many states. The group's noise is read from about _SAMPLE steps.
_TILE, _SAMPLE = 8192, 15_000
# A slider's end has at least this many reports, and twice as many as the value next to it.
_PILE = 5
# A carried report of 0 or below leaves a belief at most this far from 0.
_NEARLY_CERTAIN = 1e-3


class Reports(NamedTuple):
    """The reports, and the run that they are about.

    Attributes:
        responses: Each state's probability; state 1's if there are two; or the mean of `values`.
        real: False at padding.
        kept: Whether a report counts. One that does not is still a guide to the next belief.
        lost: Whether the belief is unknown from here until a report is made.
        values: The states' values, from 0 to 1, if a mean is reported.
        chances: Whether `responses` holds probabilities.
    """

    responses: Float[np.ndarray, "sequences steps entries"]
    source: Source
    real: Flags
    kept: Flags
    lost: Flags
    values: Float[np.ndarray, " states"] | None = None
    chances: bool = True


class Kind(NamedTuple):
    mixes: bool
    logarithmic: bool = False
    drifts: bool = False


class Observer:
    """The reports, ready for `observe` on either scale."""

    def __init__(self, reports: Reports) -> None:
        responses, source, real, kept, lost, values, chances = reports
        known = real & ~np.isnan(responses).any(axis=-1)
        observed = real if source.observed is None else real & np.asarray(source.observed)
        steps = np.arange(real.shape[1])
        latest = np.maximum.accumulate(np.where(known, steps, -1), axis=1)
        latest = np.pad(latest[:, :-1], [(0, 0), (1, 0)], constant_values=-1)
        anchor = known & (np.maximum.accumulate(np.where(lost, steps, -1), axis=1) > latest)
        self.scored = kept & observed & ~anchor

        responses = np.where(known[..., None], responses, 0.5)
        levels, counts = np.unique(responses[known], return_counts=True)
        many = responses.shape[-1] > 1
        low = _threshold(levels, counts, 0 if chances else None)
        high = np.inf if many else -_threshold(-levels[::-1], counts[::-1], -1 if chances else None)
        side = (responses > high).astype(float) - (responses < low)
        bounded = np.clip(responses, low, high)
        inside = bounded[known].min() > 0 and (many or bounded[known].max() < 1)
        self.scales = {False: bounded}
        self.stretch = np.zeros_like(responses)
        if chances and inside:
            # A rounded report stands for the middle of its cell, on the scale of the noise.
            half = _rounding(levels) / 2 * (side == 0) * known[..., None]
            link = np.log if many else special.logit
            self.scales[True] = (link(bounded - half) + link(bounded + half)) / 2
            self.stretch = np.log(bounded) + (0 if many else np.log1p(-bounded))

        if values is None:
            target = responses if many else np.concatenate([1 - responses, responses], axis=-1)
            ends = bounded if many else np.concatenate([1 - bounded, bounded], axis=-1)
            target = np.where(target > 0, target, np.where(ends > 0, ends, _NEARLY_CERTAIN))
            target = np.log(target / target.sum(axis=-1, keepdims=True))
        else:
            target = responses
        self.heard: Any = Heard(bounded, side, target, real, observed, known, anchor)  # type: ignore[arg-type]
        self.source, self.values = jax.device_get(source), values
        states = target.shape[-1] if values is None else len(values)
        tiles = math.ceil(len(responses) / max(_TILE // states, 1))
        self.tile = math.ceil(len(responses) / tiles)
        self._last: dict[bool, tuple[Kind, Points, Any]] = {}
        self.treated = {
            "unobserved": int((kept & ~observed).sum()),
            "no_prior": int((kept & observed & anchor).sum()),
            "censored": int((kept & side.any(axis=-1)).sum()),
        }

    def hearing(
        self, kind: Kind, responses: Float[np.ndarray, "sequences steps entries"]
    ) -> "Observer":
        """The same study with other reports, which are on the scale of `kind` and uncensored."""
        other = copy.copy(self)
        other.scales, other._last = {kind.logarithmic: responses}, {}
        other.heard = self.heard._replace(side=np.zeros_like(responses))
        return other

    def kinds(self, mixes: bool) -> list[Kind]:
        kinds = [Kind(mixes, scale) for scale in self.scales]
        return [*kinds, Kind(mixes, drifts=True)] if self.stretch.shape[-1] == 1 else kinds

    def sample(self) -> Groups:
        """Group 0 for evenly spaced sequences that fill whole tiles, and -1 for the others."""
        rows = np.flatnonzero(self.scored.any(axis=1))
        tiles = math.ceil(_SAMPLE * len(rows) / max(self.scored.sum(), 1) / self.tile)
        group = np.full(len(self.scored), -1)
        picks = np.linspace(0, len(rows), min(tiles * self.tile, len(rows)), endpoint=False)
        group[rows[picks.astype(int)]] = 0
        return group

    def path(
        self, kind: Kind, point: Float[np.ndarray, " 4"], rows: Int[np.ndarray, " some"]
    ) -> Float[np.ndarray, "scored entries"]:
        """What would be reported without noise."""
        errors = self.run(kind, rows, np.tile(point, (len(rows), 1)), echoes=True)[2]
        return np.asarray(errors.belief[self.scored[rows]], float)

    def run(
        self, kind: Kind, rows: Int[np.ndarray, " groups"], points: Points, echoes: bool = False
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

    def _run(self, kind: Kind, rows: Any, points: Points, echoes: bool) -> tuple[Any, Any, Any]:
        heard = self.heard._replace(responses=self.scales[kind.logarithmic])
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
