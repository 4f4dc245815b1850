"""The stages of adaptive importance sampling.

Each row's posterior is explored from the prior, and is then sampled afresh. Under partial pooling
the group is sampled in the same way, by reweighting the subjects' points.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int

from bayes_cortex.core._checks import InputError
from bayes_cortex.inference._density import LogDensity, ZeroLikelihoodError
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._population import Population, log_spreads
from bayes_cortex.inference.importance import _weights as weights
from bayes_cortex.inference.importance._diagnostics import ImportanceDiagnostics
from bayes_cortex.inference.importance._normals import Normals, Predicted
from bayes_cortex.inference.importance._pooled import StandIn, Subjects, padded
from bayes_cortex.inference.importance._refits import without_each
from bayes_cortex.inference.importance._restarts import find_modes
from bayes_cortex.inference.importance._sampler import (
    PREDICTORS,
    SLOTS,
    Normal,
    Run,
    Sampler,
    Weighted,
    values_at,
)
from bayes_cortex.inference.importance._targets import Blocks, Kind, prior_kind, prior_terms

# The effective sizes that are aimed for with the usual 1,000 draws.
_AIM, _GROUP_AIM = 450, 700
USUAL_ROUNDS, _GROUP_PASSES = 20, 4
# How many groups are drawn with their subjects.
_JOINT = 800
_GRID = np.sinh(np.linspace(-8, 8, 201))


class Sampled(NamedTuple):
    mode: Mode
    draws: Float[np.ndarray, "chains draws rows size"]
    group: Float[np.ndarray, "chains draws group"] | None
    diagnostics: ImportanceDiagnostics


def sample_posterior(density: LogDensity, shape: tuple[int, int], run: Run) -> Sampled:
    """`shape` is that of the draws."""
    blocks, population, start = Blocks(density), density.population, density.start
    effort, rows = max(shape[1] / 1000, 1), density.rows
    if population is None:
        assert blocks.prior is not None
        widest = prior = _like_prior(
            density.space, blocks.prior, start[0], run, _slots(effort * (1 + (rows == 1)))
        )
    else:
        group = _Group(run, population, start, effort)
        widest, prior = group.widest, group.predictive
    sampler = Sampler(
        run,
        blocks.target(np.arange(rows)),
        ((start, np.eye(density.space.size)), (prior.centres, np.diag(prior.spreads**2))),
        blocks.spare * effort,
        None if population is None else Predicted.plain(prior, rows),
        _slots(effort * (1 + (rows == 1))),
    )
    sampler.explore()
    too_many_modes = find_modes(sampler, blocks, prior)
    if (lost := ~np.isfinite(sampler.summary.total)).any():
        own = blocks.of_row(int(lost.argmax()))
        raise ZeroLikelihoodError(int(own[np.isinf(sampler.terms()[own]).sum(axis=1).argmax()]))
    if population is not None:
        return _pooled(density, sampler, group, too_many_modes, shape)
    sampler.fill(_AIM * effort * (1 + (rows == 1)), afresh=True)
    sample, terms = sampler.weighted, sampler.terms()
    logs = sample.logs
    totals, errors = weights.log_total(logs), weights.error_of_total(logs)
    subjects = np.column_stack([totals, errors, weights.pareto_k(logs)])
    if density.pooling == "complete":
        subject = np.asarray(density.likelihood.subject)
        sums = np.zeros((subject.max() + 1, terms.shape[1]))
        np.add.at(sums, subject, terms)
        subjects = without_each(logs, sums, np.zeros(len(sums), int))
    places = weights.resampled(logs, math.prod(shape), run.random)
    evidence = totals.sum(), np.linalg.norm(errors)
    found = _found(
        density, sample, terms, places.reshape(rows, *shape), too_many_modes, evidence, subjects
    )
    return Sampled(_as_mode(sample, widest), found[0], None, found[1])


def _slots(effort: float) -> int:
    return int(SLOTS * 2 ** math.ceil(math.log2(effort)))


def _like_prior(space: Any, kind: Kind, start: np.ndarray, run: Run, slots: int) -> Normals:
    """A normal with the prior's quartiles along each axis, from grids that close in on them."""
    for part in getattr(space, "spaces", [space]):
        for name, prior in zip(part.names, part.priors, strict=True):
            if isinstance(prior, dist.ImproperUniform):
                raise InputError(
                    f"the evidence needs a proper prior for {name}; choose one, or the method nuts"
                )
    middle, sd, axes = start, np.ones(len(start)), np.eye(len(start))
    for _ in range(3):
        grid = middle + np.outer(_GRID, sd)
        points = middle * (1 - axes) + grid[..., None] * axes
        logs = values_at(run, kind, points.reshape(-1, len(start)), slots)
        mass = weights.shares(logs.reshape(grid.shape).T + np.log(np.gradient(_GRID)))
        pairs = zip(mass, grid.T, strict=True)
        quartiles = [np.interp([0.25, 0.5, 0.75], x.cumsum() - x / 2, at) for x, at in pairs]
        low, middle, high = np.transpose(quartiles)
        sd = np.maximum((high - low) / 1.35, 1e-6)
    return Normals(middle, sd)


class _Group:
    """The group's posterior, which is explored again whenever the subjects change.

    Attributes:
        widest: Its prior, roughly.
    """

    def __init__(self, run: Run, population: Population, start: np.ndarray, effort: float) -> None:
        self.run, self.population, self.effort = run, population, effort
        self._padded = padded(population)
        self._prior = prior_kind(self._padded, 1, run.mesh)
        self.widest = _like_prior(
            population, self._prior, population.near(start[:1]), run, _slots(effort)
        )
        self._starts: tuple[Normal, Normal] | None = None

    def _normals(self, groups: np.ndarray) -> Normals:
        """For each subject and group."""
        logs = log_spreads(self._padded, np.resize(groups, (PREDICTORS, groups.shape[1])))[0]
        centres = self.population.centres(groups).swapaxes(0, 1)
        return Normals(
            centres, np.broadcast_to(np.exp(logs[: len(groups)].clip(-15, 15)), centres.shape)
        )

    @property
    def predictive(self) -> Normals:
        """Roughly, a subject's prior before anyone is seen."""
        (centre, sd), (means, _, slopes) = self.widest, self.population.places
        spreads = self._normals(centre[None]).spreads[0, 0]
        reach = ((np.asarray(self.population.loadings) * sd[slopes]) ** 2).sum(axis=2).max(axis=0)
        return Normals(centre[means], np.sqrt(sd[means] ** 2 + 4 * spreads**2 + reach))

    def explore(self, sampler: Sampler, with_points: bool) -> Predicted:
        """Return each subject's prior given the other subjects."""
        assert sampler.prior is not None
        own, size = sampler.summary, self.population.size
        stand_ins = StandIn.of(own.mean, own.covariance, sampler.prior.as_normals())
        self.subjects = Subjects(
            self.run, self._padded, stand_ins, sampler.weighted if with_points else sampler.slots
        )
        wide = self.widest.centres, np.diag(self.widest.spreads**2)
        starts = self._starts or (
            (wide[0][None], wide[1]),
            (self.population.near(own.mean), np.eye(size) / 4),
        )
        target = self.subjects.terms, prior_terms(self._prior, np.zeros(1, int))
        self.sampler = Sampler(self.run, target, starts, 2**15 * self.effort, slots=sampler.slots)
        self.sampler.explore(passes=2)
        found, sample = self.sampler.summary, self.sampler.weighted
        self._starts = (found.mean, 6 * found.covariance), (found.mean, found.covariance)
        some = weights.resampled(sample.logs, PREDICTORS, self.run.random)[0]
        without = -self.sampler.terms()[:, some].astype(float)
        # A subject that shaped the group much is divided out in part, or one group would be left.
        without = np.minimum(without, np.quantile(without, 0.9, axis=1, keepdims=True))
        return Predicted.of(self._normals(sample.points[0].T[some].astype(float)), without)


def _pooled(
    density: LogDensity,
    sampler: Sampler,
    group: _Group,
    too_many_modes: Bool[np.ndarray, " rows"],
    shape: tuple[int, int],
) -> Sampled:
    effort, count = group.effort, math.prod(shape)
    # The subjects follow the group, and the group the subjects' stand-ins, until both are still.
    for _ in range(_GROUP_PASSES):
        assert sampler.prior is not None
        before, now = sampler.prior.as_normals(), group.explore(sampler, False).as_normals()
        sampler.prior = Predicted.plain(now, sampler.rows)
        sampler.explore()
        moves = (
            abs(np.log(now.spreads / before.spreads))
            + abs(now.centres - before.centres) / now.spreads
        )
        if moves.mean(axis=0).max() < 0.25:
            break

    sampler.fill(_AIM * effort, afresh=True)
    for passes in range(_GROUP_PASSES):
        sampler.prior = predicted = group.explore(sampler, True)
        if passes + 1 == _GROUP_PASSES:
            sampler.reweigh()
        elif not sampler.fill(_AIM * effort * (1 - 0.05 * bool(passes))):
            break
    group.sampler.fill(_GROUP_AIM * effort, afresh=True)

    top, offsets = group.sampler.weighted, group.subjects.offset
    logs, each = top.logs, math.ceil(count / (_JOINT * effort))
    groups = (
        top.points[0]
        .T[weights.resampled(logs, math.ceil(count / each), sampler.run.random)[0]]
        .astype(float)
    )
    places, variances = group.subjects.draw(groups, each)
    noise = math.sqrt(max(variances.sum(), 0))
    evidence = (
        weights.log_total(logs)[0] + offsets.sum(),
        math.hypot(weights.error_of_total(logs)[0], noise),
    )
    held_out = without_each(logs, group.sampler.terms(), np.zeros(sampler.rows, int))
    held_out[:, 0] += offsets
    held_out[:, 1] = np.sqrt(held_out[:, 1] ** 2 + np.maximum(variances, 0))
    sample, places = (
        sampler.weighted,
        places.reshape(sampler.rows, -1)[:, :count].reshape(-1, *shape),
    )
    draws, diagnostics = _found(
        density, sample, sampler.terms(), places, too_many_modes, evidence, held_out
    )
    diagnostics = diagnostics._replace(
        group=_health(logs)[0], noise=noise, predicted=tuple(predicted)
    )
    mode = _as_mode(sample, predicted.as_normals())._replace(group=_as_mode(top, group.widest))
    return Sampled(
        mode, draws, groups.repeat(each, axis=0)[:count].reshape(*shape, -1), diagnostics
    )


def _health(logs: weights.Logs, too_many_modes: Any = False) -> Float[np.ndarray, "rows 3"]:
    k = weights.pareto_k(logs)
    return np.column_stack(
        [weights.effective_size(logs), k, too_many_modes | weights.is_heavy(logs, k)]
    )


def _as_mode(sample: Weighted, prior: Normals) -> Mode:
    """The posterior's moments. The information is how much narrower it is than the prior."""
    shares, unit = weights.shares(sample.logs)[:, None], np.eye(sample.points.shape[1])
    means = (shares * sample.points).sum(axis=2)
    centred = sample.points - means[..., None]
    covariances = (shares * centred) @ centred.mT
    gained = 1 / (np.diagonal(covariances, axis1=1, axis2=2) + 1e-12) - prior.spreads**-2.0
    precision = np.linalg.inv(covariances * (1 + 1e-9 * unit) + 1e-12 * unit)
    information = np.maximum(gained, 0)[..., None] * unit
    return Mode(means, precision, np.ones(len(means), bool), 0 * means, information)


def _found(
    density: LogDensity,
    sample: Weighted,
    terms: Float[np.ndarray, "blocks slots"],
    places: Int[np.ndarray, "rows chains draws"],
    too_many_modes: Bool[np.ndarray, " rows"],
    evidence: tuple[Any, Any],
    subjects: np.ndarray,
) -> tuple[np.ndarray, ImportanceDiagnostics]:
    logs, rows, flat = sample.logs, density.row_of_block, places.reshape(len(places), -1)
    draws = np.array(
        [x.T.take(at, axis=0) for x, at in zip(sample.points, flat, strict=True)], float
    )
    drawn = np.array([x.take(flat[row]) for x, row in zip(terms, rows, strict=True)])
    diagnostics = ImportanceDiagnostics(
        np.array(evidence, float),
        _health(logs, too_many_modes),
        subjects,
        without_each(logs, terms, rows),
        drawn.T.reshape(*places.shape[1:], -1),
    )
    return draws.swapaxes(0, 1).reshape(*places.shape[1:], len(places), -1), diagnostics
