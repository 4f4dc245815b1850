"""The stages of adaptive importance sampling.

Each row's posterior is explored from the prior, and is then sampled afresh. Under partial pooling
the group is sampled in the same way, by reweighting the subjects' points.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from bayes_cortex.core._checks import InputError
from bayes_cortex.inference._density import LogDensity, ZeroLikelihoodError
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._population import Population
from bayes_cortex.inference.importance import _weights as weights
from bayes_cortex.inference.importance._diagnostics import ImportanceDiagnostics
from bayes_cortex.inference.importance._lanes import Lanes, log_priors
from bayes_cortex.inference.importance._pooled import (
    Predicted,
    StandIn,
    Subject,
    group_target,
    normals_of,
)
from bayes_cortex.inference.importance._proposals import Normal, Student
from bayes_cortex.inference.importance._refits import without_each
from bayes_cortex.inference.importance._restarts import find_modes
from bayes_cortex.inference.importance._samples import Sampler, WeightedSample, is_heavy

# The effective sizes that are aimed for with the usual 1,000 draws.
_AIM, _GROUP_AIM = 450, 700
USUAL_ROUNDS, _GROUP_PASSES = 24, 4
# How many groups stand for a subject's prior, and how many are drawn with their subjects.
_PREDICTORS, _JOINT = 64, 800
_GRID = np.sinh(np.linspace(-8, 8, 201))


class Sampled(NamedTuple):
    mode: Mode
    draws: Float[np.ndarray, "chains draws rows size"]
    group: Float[np.ndarray, "chains draws group"] | None
    diagnostics: ImportanceDiagnostics


def sample_posterior(
    density: LogDensity,
    shape: tuple[int, int],
    random: np.random.Generator,
    advance: Callable[[int], None],
) -> Sampled:
    """`shape` is that of the draws."""
    lanes, population, start = Lanes.of(density), density.population, density.start[0]
    effort, count = max(shape[1] / 1000, 1), math.prod(shape)
    sampler = Sampler(
        lanes.target(population is None),
        random,
        lanes.spare * effort,
        int(2**15 * effort),
        advance,
    )
    widest = _like_prior(
        population or density.space.of_row(0),
        start if population is None else population.near(start[None]),
    )
    prior = widest if population is None else _predictive(population, widest)
    samples = [
        WeightedSample(density.space.size, prior if population else None)
        for _ in range(density.rows)
    ]
    wide = Student.of(prior.mean, np.diag(prior.sd**2))
    near = (Student.of(x, np.eye(len(x))) for x in density.start)
    sampler.grow(samples, {row: [(wide, 96), (x, 32)] for row, x in enumerate(near)})
    sampler.explore(samples)
    find_modes(sampler, samples, prior)
    for sample, blocks in zip(samples, lanes.blocks, strict=True):
        if not np.isfinite(sample.logs).any():
            raise ZeroLikelihoodError(int(blocks[np.isfinite(sample.terms).sum(axis=0).argmin()]))
    if population is not None:
        return _pooled(lanes, sampler, samples, widest, effort, shape)
    samples = sampler.afresh(samples, 512)
    sampler.fill(samples, _AIM * effort * (1 + (density.rows == 1)))
    places = [weights.resampled(sample.logs, count, random) for sample in samples]
    totals = np.array(
        [(weights.log_total(x.logs), weights.error_of_total(x.logs)) for x in samples]
    )
    subjects = np.column_stack([totals, [weights.pareto_k(x.logs) for x in samples]])
    if density.pooling == "complete":
        subject = np.asarray(density.likelihood.subject)
        sums = [
            samples[0].terms[:, subject == x].sum(axis=1, dtype=float)
            for x in range(subject.max() + 1)
        ]
        subjects = without_each(samples[0].logs, np.column_stack(sums))
    evidence = totals[:, 0].sum(), np.linalg.norm(totals[:, 1])
    return _found(lanes, samples, places, [prior] * density.rows, shape, evidence, subjects)


def _like_prior(space: Any, start: np.ndarray) -> Normal:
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
        logs = np.nan_to_num(
            log_priors(space, points.reshape(-1, len(start))),
            nan=-np.inf,
            posinf=-np.inf,
            neginf=-np.inf,
        )
        mass = weights.shares(logs.reshape(grid.shape).T + np.log(np.gradient(_GRID)))
        low, middle, high = np.transpose(
            [
                np.interp([0.25, 0.5, 0.75], x.cumsum() - x / 2, at)
                for x, at in zip(mass, grid.T, strict=True)
            ]
        )
        sd = np.maximum((high - low) / 1.35, 1e-6)
    return Normal(middle, sd)


def _predictive(population: Population, groups: Normal) -> Normal:
    """Roughly, a subject's prior before anyone is seen."""
    spreads, means = (
        next(normals_of(population, groups.mean[None])).spreads[0],
        population.places[0],
    )
    reach = np.sqrt(
        ((np.asarray(population.loadings) * groups.sd[population.places[2]]) ** 2).sum(axis=2)
    ).max(axis=0)
    return Normal(groups.mean[means], np.sqrt(groups.sd[means] ** 2 + 4 * spreads**2 + reach**2))


def _groups(
    population: Population, likelihoods: Sequence[Any], starts: Sequence[Student], sampler: Sampler
) -> tuple[Sampler, WeightedSample]:
    """Explore the group's posterior."""
    own = dataclasses.replace(
        sampler, target=group_target(population, likelihoods), spare=2**15, advance=lambda _: None
    )
    sample = WeightedSample(population.size)
    own.grow([sample], {0: [(start, 256) for start in starts]})
    own.explore([sample], passes=1)
    return own, sample


def _predicted(
    population: Population, sample: WeightedSample, random: np.random.Generator
) -> list[Predicted]:
    """Each subject's prior given the other subjects."""
    some = weights.resampled(sample.logs, _PREDICTORS, random)
    pairs = zip(normals_of(population, sample.points[some]), sample.terms[some].T, strict=True)
    # A subject that shaped the group much is divided out only in part, or one group would be left.
    return [
        Predicted.of(normals, np.minimum(-own, np.quantile(-own, 0.9))) for normals, own in pairs
    ]


def _pooled(
    lanes: Lanes,
    sampler: Sampler,
    samples: list[WeightedSample],
    widest: Normal,
    effort: float,
    shape: tuple[int, int],
) -> Sampled:
    population, random = lanes.density.population, sampler.random
    assert population is not None
    priors: list[Any] = [sample.prior for sample in samples]
    near = Student.of(
        population.near(np.array([x.moments()[0] for x in samples])), np.eye(population.size) / 4
    )
    starts = [Student.of(widest.mean, np.diag(widest.sd**2)), near]

    # The subjects follow the group, and the group the subjects' stand-ins, until both are still.
    for _ in range(_GROUP_PASSES):
        stand_ins = list(map(StandIn.of, samples, priors))
        top = _groups(population, stand_ins, starts, sampler)[1]
        starts, before = [top.next_order(1, random)[0][0]], priors
        priors = [x.as_normal() for x in _predicted(population, top, random)]
        for sample, prior in zip(samples, priors, strict=True):
            sample.prior = prior
        sampler.explore(samples)
        moves = [
            abs(np.log(a.sd / b.sd)) + abs(a.mean - b.mean) / a.sd
            for a, b in zip(priors, before, strict=True)
        ]
        if np.mean(moves, axis=0).max() < 0.25:
            break

    samples = sampler.afresh(samples, 512)
    sampler.fill(samples, _AIM * effort)
    for passes in range(_GROUP_PASSES):
        subjects = [
            Subject(sample, prior, random) for sample, prior in zip(samples, priors, strict=True)
        ]
        own, top = _groups(population, subjects, starts, sampler)
        starts, predicted = [top.next_order(1, random)[0][0]], _predicted(population, top, random)
        priors = [x.as_normal() for x in predicted]
        for sample, prior in zip(samples, predicted, strict=True):
            sample.prior = prior
        if passes + 1 == _GROUP_PASSES or not sampler.fill(
            samples, _AIM * effort * (1 - 0.05 * bool(passes))
        ):
            break
    (top,) = own.afresh([top], 1024)
    own.fill([top], _GROUP_AIM * effort)

    count = math.prod(shape)
    each = math.ceil(count / (_JOINT * effort))
    groups = top.points[weights.resampled(top.logs, math.ceil(count / each), random)]
    drawn = [
        x.draw(normals, each, random)
        for x, normals in zip(subjects, normals_of(population, groups), strict=True)
    ]
    noise = math.sqrt(sum(variance for _, variance in drawn))
    evidence = weights.log_total(top.logs), math.hypot(weights.error_of_total(top.logs), noise)
    held_out = without_each(top.logs, top.terms)
    held_out[:, 1] = np.sqrt(held_out[:, 1] ** 2 + [variance for _, variance in drawn])
    places = [x.ravel()[:count] for x, _ in drawn]
    mode, draws, _, diagnostics = _found(lanes, samples, places, priors, shape, evidence, held_out)
    mixtures = (np.array(x) for x in zip(*((*x.normals, x.logs) for x in predicted), strict=True))
    diagnostics = diagnostics._replace(
        group=_health([top])[0], noise=noise, predicted=tuple(mixtures)
    )
    groups = groups.repeat(each, axis=0)[:count].reshape(*shape, -1)
    return Sampled(mode._replace(group=_as_mode([top], [widest])), draws, groups, diagnostics)


def _health(samples: Sequence[WeightedSample]) -> np.ndarray:
    every = ((sample.logs, sample.too_many_modes) for sample in samples)
    return np.array(
        [
            (weights.effective_size(x), weights.pareto_k(x), lost or is_heavy(x))
            for x, lost in every
        ],
        float,
    )


def _as_mode(samples: Sequence[WeightedSample], priors: Sequence[Normal]) -> Mode:
    """The posterior's moments. The information is how much narrower it is than the prior."""
    means, covariances = map(np.array, zip(*(sample.moments() for sample in samples), strict=True))
    unit = np.eye(means.shape[1])
    gained = (
        1 / (np.diagonal(covariances, axis1=1, axis2=2) + 1e-12)
        - np.array([x.sd for x in priors]) ** -2.0
    )
    precision = np.linalg.inv(covariances * (1 + 1e-9 * unit) + 1e-12 * unit)
    return Mode(
        means,
        precision,
        np.ones(len(means), bool),
        0 * means,
        np.maximum(gained, 0)[..., None] * unit,
    )


def _found(
    lanes: Lanes,
    samples: Sequence[WeightedSample],
    places: Sequence[np.ndarray],
    priors: Sequence[Normal],
    shape: tuple[int, int],
    evidence: tuple[Any, Any],
    subjects: np.ndarray,
) -> Sampled:
    size = len(lanes.density.weights)
    terms, blocks = np.empty((math.prod(shape), size), samples[0].terms.dtype), np.empty((size, 3))
    for sample, drawn, own in zip(samples, places, lanes.blocks, strict=True):
        terms[:, own], blocks[own] = sample.terms[drawn], without_each(sample.logs, sample.terms)
    points = np.stack([sample.points[x] for sample, x in zip(samples, places, strict=True)], axis=1)
    diagnostics = ImportanceDiagnostics(
        np.array(evidence, float), _health(samples), subjects, blocks, terms.reshape(*shape, size)
    )
    draws = points.reshape(*shape, *points.shape[1:])
    return Sampled(_as_mode(samples, priors), draws, None, diagnostics)
