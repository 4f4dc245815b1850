"""The group's posterior, from the subjects' points, with no further run of the model.

A subject's likelihood of a candidate group is the total of its points' weights under that group.
That is noisy for a group much narrower than the points are apart. So each subject also has a
Gaussian stand-in for its likelihood, whose total is known exactly, and the points only correct it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from bayes_cortex.core._types import Index
from bayes_cortex.core._weights import matmul
from bayes_cortex.engine._jit import jit_with
from bayes_cortex.engine._members import where_active
from bayes_cortex.engine._pieces import bucket
from bayes_cortex.inference._population import Population
from bayes_cortex.inference.importance._normals import Normals
from bayes_cortex.inference.importance._sampler import Run, Weighted, joined
from bayes_cortex.inference.importance._targets import Strip, Terms, at_once, is_wide, kind_of
from bayes_cortex.inference.importance._teams import floats
from bayes_cortex.inference.importance._weights import log_total

# Points that find less than this share of a stand-in's total have missed the rest.
_COVERED = 0.5
# Along each axis, a stand-in peaks at most this many nats above its value at the posterior mean.
_MOST_RISE = 4.5
# The heaviest point's weight is exp(_HEADROOM), which uses both ends of float32's range.
_HEADROOM, _TINY = 40.0, 1e-30
# A group is weighed with at most this many of a subject's points.
_WINDOW = 2048
# Subjects are drawn for this many groups at a time, and a point is looked for in one of _BINS.
# The first _JUDGED of those groups give the variance.
_GROUPS, _BINS, _JUDGED, _SUBJECTS = 100, 32, 12, 8


class StandIn(NamedTuple):
    """exp(-|`root` (x - `mean`) - `shift`|^2 / 2). The root may be singular."""

    mean: Float[Any, "*rows size"]
    root: Float[Any, "*rows size size"]
    shift: Float[Any, "*rows size"]

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray, prior: Normals) -> "StandIn":
        """With that prior, each gives its posterior's own mean and covariance, if it can."""
        sd = prior.spreads
        variances, axes = np.linalg.eigh(covariance / (sd[:, None] * sd[..., None]))
        slope = (((mean - prior.centres) / sd)[:, None] @ axes)[:, 0]
        # A slope without curvature would rise for ever, and draw the group's spread after it.
        gained = np.maximum(1 / np.maximum(variances, 1e-10) - 1, slope**2 / (2 * _MOST_RISE))
        steep = np.sqrt(np.maximum(gained, 1e-20))
        return cls(mean, steep[..., None] * axes.mT / sd[:, None], slope / steep)

    def _errors(self, points: Array) -> Array:
        return jnp.asarray(matmul(self.root, points - self.mean[:, None]) - self.shift[:, None])

    def log_value(self, points: Float[Array, "size points"]) -> Float[Array, " points"]:
        return -(self._errors(points) ** 2).sum(axis=0) / 2

    def log_totals(self, normals: Normals) -> Float[Array, " groups"]:
        """One subject's integral under each, by eliminating one coordinate at a time."""
        size = len(self.mean)
        pairs = (self.root[:, None] * self.root).reshape(-1, size)
        matrix = (
            matmul(pairs, normals.spreads.T**2).reshape(size, size, -1) + jnp.eye(size)[..., None]
        )

        def eliminate(index: Index, carry: Any) -> Any:
            total, errors, matrix = carry
            pivot, error = jnp.maximum(matrix[index, index], 1), errors[index]
            column = matrix[index] / pivot
            total -= (error**2 / pivot + jnp.log(pivot)) / 2
            return total, errors - column * error, matrix - column[:, None] * matrix[index]

        errors = self._errors(normals.centres.T)
        return lax.fori_loop(0, size, eliminate, (jnp.zeros_like(errors[0]), errors, matrix))[0]  # type: ignore[no-any-return]


class Subject(NamedTuple):
    """A sample, ready to be weighed under many groups. Without `has_points`, its stand-in is all.

    Attributes:
        priors: The log of a prior at each point, under which the stand-in is scaled to the truth.
    """

    stand_in: StandIn
    has_points: Any
    points: Float[Array, "size slots"]
    ratios: Float[Array, " slots"]
    volumes: Float[Array, " slots"]
    priors: Float[Array, " slots"]

    def _parts(self) -> tuple[Array, Float[Array, "2 slots"], Array]:
        """Each point's log weight, and its true and standing shares; and the stand-in's scale."""
        logs = jnp.stack([self.ratios, self.stand_in.log_value(self.points) + self.volumes])
        true, standing = log_total(logs + self.priors)
        logs = jnp.stack([logs[0] - (true - standing), logs[1]])
        both = jnp.maximum(logs.max(axis=0), -1e30)
        return both, jnp.exp(logs - both), true - standing

    def log_likelihood(self, normals: Normals) -> Float[Array, " groups"]:
        """The stand-in's total, times the points' ratio of the true total to the stand-in's.

        If the points miss most of the stand-in's mass, that ratio comes from a few in its tails,
        where it can be vast. So it is capped by the ratio in which the missed mass counts as true.
        """
        exact = self.stand_in.log_totals(normals)

        def corrected() -> Array:
            both, parts, scale = self._parts()
            unit = both.max() - _HEADROOM
            weights = jnp.exp(normals.exponents(self.points) + (both - unit))
            totals = jnp.log(matmul(weights, parts.T).T + _TINY)
            true, standing = totals + (unit + normals.log_peaks - exact)
            missed = jnp.log(jnp.maximum(_COVERED - jnp.exp(jnp.minimum(standing, 0)), 0))
            cap = jnp.logaddexp(true, missed) - jnp.logaddexp(standing, missed)
            return exact + scale + jnp.minimum(totals[0] - totals[1], cap)

        return lax.cond(self.has_points, corrected, lambda: exact)  # type: ignore[no-any-return]

    def draw(self, normals: Normals, depths: Float[Array, "groups each"]) -> tuple[Array, Array]:
        """The slots at these quantiles of each group's weights; and `log_likelihood`'s variance."""
        both, parts, _ = self._parts()
        logs = normals.exponents(self.points) + both[None]
        weights = jnp.exp(jnp.maximum(logs - logs.max(axis=1, keepdims=True), -60))
        bins = np.eye(_BINS, dtype=np.float32).repeat(len(both) // _BINS, axis=0)
        coarse, rest = _quantiles(matmul(weights, parts[0][:, None] * bins)[:, None], depths)
        binned = weights.reshape(len(weights), _BINS, -1)
        within = jnp.take_along_axis(binned, coarse[..., None], axis=1)
        fine, _ = _quantiles(within * parts[0].reshape(_BINS, -1)[coarse], rest)

        true, standing = (weights[:_JUDGED] * x[None] for x in parts)
        totals = [x.sum(axis=1, keepdims=True) + _TINY for x in (true, standing)]
        true, standing = true / totals[0], standing / totals[1]
        # A lone point agrees with itself, so the whole of its correction is in doubt.
        lone = (true**2).sum(axis=1) * jnp.clip(jnp.log(totals[0] / totals[1])[:, 0], -2, 2)
        return coarse * binned.shape[2] + fine, (
            ((true - standing) ** 2).sum(axis=1) + lone**2
        ).mean()


def _quantiles(weights: Float[Array, "... bins"], depths: Array) -> tuple[Int[Array, "..."], Array]:
    """The bin at each depth, from 0 to 1, and the depth within that bin."""
    bins = weights.shape[-1]
    ends = matmul(weights.reshape(-1, bins), jnp.tri(bins, dtype=weights.dtype).T).reshape(
        weights.shape
    )
    level = jnp.minimum(depths, 1 - 1e-5)[..., None] * ends[..., -1:]
    is_past = ends <= level
    low, high = (
        jnp.where(is_past, ends, 0).max(axis=-1),
        jnp.where(is_past, jnp.inf, ends).min(axis=-1),
    )
    place = jnp.minimum(is_past.sum(axis=-1, dtype=jnp.int32), weights.shape[-1] - 1)
    return place, (level[..., 0] - low) / (high - low)


def _normals(population: Population, row: Index, groups: Strip) -> Normals:
    spreads = jnp.exp(jnp.clip(population.log_spreads(groups), -15, 15))
    return Normals(population.centres(groups, row[None])[:, 0], spreads)


def _subject_term(data: Any, row: Index, groups: Strip) -> Array:
    return _window(data[1], row, 0)[0].log_likelihood(_normals(data[0], row, groups))


def _window(subjects: Subject, row: Index, turn: Any) -> tuple[Subject, Any]:
    """One subject with at most _WINDOW of its slots, which stand for all; and the first."""
    subject: Subject = jax.tree.map(lambda x: x[row], subjects)
    if (windows := len(subject.ratios) // _WINDOW) <= 1:
        return subject, 0
    first, gain = turn % windows * _WINDOW, math.log(windows)
    points, ratios, volumes, priors = (
        lax.dynamic_slice_in_dim(x, first, _WINDOW, -1) for x in subject[2:]
    )
    return Subject(*subject[:2], points, ratios + gain, volumes + gain, priors), first


def _draws(
    data: Any,
    batch: int | None,
    rows: Int[Array, " width"],
    groups: Float[Array, "tiles groups size"],
    depths: Float[Array, "width tiles groups each"],
) -> Float[Array, "width*tiles groups each+1"]:
    """The slots, and last the variance. A row of -1 is padding."""

    def some(_: Array, row: Index, tile: Index, depths: Array) -> Array:
        subject, first = _window(data[1], row, tile)
        places, variance = subject.draw(_normals(data[0], row, groups[tile]), depths)
        return jnp.column_stack(
            [(first + places).astype(depths.dtype), jnp.full(len(depths), variance)]
        )

    tiles = jnp.tile(jnp.arange(len(groups), dtype=jnp.int32), len(rows))
    rows, depths = rows.repeat(len(groups)), depths.reshape(-1, *depths.shape[2:])
    empty = jnp.zeros((*depths.shape[:2], depths.shape[2] + 1), depths.dtype)
    return jnp.asarray(where_active(some, rows >= 0, empty, (rows, tiles, depths), batch))


class Subjects:
    """The subjects as terms of the group's likelihood, up to `offset` for each.

    In place of a sample, its number of slots asks for the stand-ins alone.
    """

    def __init__(
        self, run: Run, population: Population, stand_ins: StandIn, sample: Weighted | int
    ) -> None:
        self._run, (self._rows, size) = run, stand_ins.mean.shape
        rows = np.resize(np.arange(self._rows), len(population.loadings))
        if isinstance(sample, int):
            points = floats(np.broadcast_to(0, (len(rows), size, sample)))
            arrays = [points, *[points[:, 0]] * 3]
        else:
            arrays, self.offset = [x[rows] for x in sample[:4]], sample.offset
        has_points = np.full(len(rows), not isinstance(sample, int))
        subjects = Subject(StandIn(*(floats(x[rows]) for x in stand_ins)), has_points, *arrays)
        self._data, self._slots = (
            (population, jax.device_put(subjects)),
            min(arrays[1].shape[1], _WINDOW),
        )
        self._width = bucket(self._rows) if is_wide(run.mesh) else _SUBJECTS

    @property
    def terms(self) -> Terms:
        counts, cost = (self._rows, self._rows), (self._slots / 2, 8 * self._slots)
        kind = kind_of(_subject_term, self._data, self._data[0].size, counts, cost, self._run.mesh)
        rows = np.arange(self._rows)
        return Terms(kind, rows, 0 * rows, rows >= 0, rows)

    @property
    def _program(self) -> Any:
        return jit_with(_draws, self._data, at_once(16 * _GROUPS * self._slots))

    def compile_draws(self, count: int, each: int) -> Any:
        shape, nobody = (math.ceil(count / _GROUPS), _GROUPS), np.full(self._width, -1, np.int32)
        groups, depths = (*shape, self._data[0].size), (self._width, *shape, each)
        return self._program(nobody, floats(np.zeros(groups)), floats(np.zeros(depths)))

    def draw(
        self, groups: Float[np.ndarray, "groups size"], each: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's slots, `each` for a group; and the mean variance of its term."""
        count, random, program = len(groups), self._run.random, self._program
        tiles = np.resize(np.arange(count), (math.ceil(count / _GROUPS), _GROUPS))
        # Each group takes one slice of the subject's weights, so that repeats stay together.
        slices = random.permuted(np.tile(floats(np.arange(count)), (self._rows, 1)), axis=1)
        within, at = (
            floats((np.arange(each) + random.random((count, 1))) / each)[tiles],
            floats(groups[tiles]),
        )
        rows = np.arange(self._rows + -self._rows % self._width, dtype=np.int32)
        rows = np.where(rows < self._rows, rows, -1).reshape(-1, self._width)

        def run(some: np.ndarray) -> Any:
            return program(some, at, (slices[some][:, tiles, None] + within) / count)

        found = joined(self._run.parallel(run, rows)).reshape(rows.size, -1, each + 1)
        found = found[: self._rows, :count]
        return found[..., :-1].astype(int).reshape(self._rows, -1), found[..., -1].mean(
            axis=1, dtype=float
        )
