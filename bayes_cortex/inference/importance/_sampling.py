"""The stages of adaptive importance sampling.

Each row's posterior is explored from the prior, and is then sampled afresh. Under partial pooling
the group is sampled in the same way, by reweighting the subjects' points.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_cortex.inference._density import LogDensity, ZeroLikelihoodError
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference.importance import _weights as weights
from bayes_cortex.inference.importance._diagnostics import ImportanceDiagnostics
from bayes_cortex.inference.importance._group import Group
from bayes_cortex.inference.importance._normals import Normals, Predicted
from bayes_cortex.inference.importance._priors import outline, require_proper
from bayes_cortex.inference.importance._refits import without_each
from bayes_cortex.inference.importance._restarts import find_modes
from bayes_cortex.inference.importance._sampler import SLOTS, Run, Sampler, Weighted
from bayes_cortex.inference.importance._targets import Blocks
from bayes_cortex.inference.importance._teams import compile_round, values_at

# The effective sizes that are aimed for with the usual 1,000 draws.
_AIM, _GROUP_AIM = 450, 700
USUAL_ROUNDS, _GROUP_PASSES = 16, 4


class Sampled(NamedTuple):
    mode: Mode
    draws: Float[np.ndarray, "chains draws rows size"]
    group: Float[np.ndarray, "chains draws group"] | None
    diagnostics: ImportanceDiagnostics


class _Plan(NamedTuple):
    """What every stage needs. `effort` scales the aims, and `shape` is that of the draws."""

    density: LogDensity
    sampler: Sampler
    too_many_modes: Bool[np.ndarray, " rows"]
    effort: float
    shape: tuple[int, int]


def sample_posterior(density: LogDensity, shape: tuple[int, int], run: Run) -> Sampled:
    population, start, rows, size = (
        density.population,
        density.start,
        density.rows,
        density.space.size,
    )
    require_proper(population or density.space)
    blocks, effort = Blocks(density), max(shape[1] / 1000, 1) * (1 + (rows == 1))
    slots, width = SLOTS * 2 ** math.ceil(math.log2(effort)), run.width(rows)
    group = population and Group(run, population, start[0], effort, slots)

    # In a new process most of the time is compilation, so all programs compile side by side.
    calls: list[Any] = [partial(compile_round, width, size, slots)]
    calls += [partial(values_at, x, np.zeros((0, size)), width, slots) for x in blocks.kinds]
    run.parallel(
        lambda call: call(), calls + (group.compilations(math.prod(shape)) if group else [])
    )

    prior = group.predictive if group else outline(blocks.kinds[-1], start[0], width, slots)
    starts = (start, np.eye(size)), (prior.centres, np.diag(prior.spreads**2))
    shared = Predicted.plain(prior, rows) if group else None
    sampler = Sampler(
        run, blocks.target(np.arange(rows)), starts, blocks.spare * effort, shared, slots
    )
    sampler.explore()
    plan = _Plan(density, sampler, find_modes(sampler, blocks, prior), effort, shape)
    _require_possible(sampler, density)
    return _pooled(plan, group) if group else _apart(plan, prior)


def _require_possible(sampler: Sampler, density: LogDensity) -> None:
    if (lost := ~np.isfinite(sampler.summary.total)).any():
        own = np.flatnonzero(density.row_of_block == lost.argmax())
        raise ZeroLikelihoodError(int(own[np.isinf(sampler.terms()[own]).sum(axis=1).argmax()]))


def _apart(plan: _Plan, prior: Normals) -> Sampled:
    density, sampler = plan.density, plan.sampler
    sampler.fill(_AIM * plan.effort, afresh=True)
    _require_possible(sampler, density)
    logs, terms = sampler.weighted.logs, sampler.terms()
    totals, errors = weights.log_total(logs), weights.error_of_total(logs)
    subjects = np.column_stack([totals, errors, weights.pareto_k(logs)])
    if density.pooling == "complete":
        subject = np.asarray(density.likelihood.subject)
        sums = [terms[subject == x].sum(axis=0, dtype=float) for x in range(subject.max() + 1)]
        subjects = without_each(logs, np.array(sums), np.zeros(len(sums), int))
    places = weights.resampled(logs, math.prod(plan.shape), sampler.run.random)
    evidence = totals.sum(), np.linalg.norm(errors)
    draws, diagnostics = _found(plan, terms, places, evidence, subjects)
    return Sampled(_as_mode(sampler.weighted, prior), draws, None, diagnostics)


def _pooled(plan: _Plan, group: Group) -> Sampled:
    sampler, aim, count = plan.sampler, _AIM * plan.effort, math.prod(plan.shape)
    # The subjects follow the group, and the group the subjects' stand-ins, until both are still.
    for _ in range(_GROUP_PASSES):
        assert sampler.prior is not None
        before, now = sampler.prior.as_normals(), group.explore(sampler, False).as_normals()
        sampler.prior = Predicted.plain(now, sampler.rows)
        sampler.explore()
        shifts = abs(now.centres - before.centres) / now.spreads
        if (shifts + abs(np.log(now.spreads / before.spreads))).mean(axis=0).max() < 0.25:
            break

    sampler.fill(aim, afresh=True)
    _require_possible(sampler, plan.density)
    for passes in range(_GROUP_PASSES):
        sampler.prior = predicted = group.explore(sampler, True)
        if passes + 1 == _GROUP_PASSES:
            sampler.reweigh()
        elif not sampler.fill(aim * (0.95 if passes else 1)):
            break
    group.sampler.fill(_GROUP_AIM * plan.effort, afresh=True)

    top, offsets, (joint, each) = group.sampler.weighted, group.subjects.offset, group.joint(count)
    logs = top.logs
    groups = top.points[0].T[weights.resampled(logs, joint, sampler.run.random)[0]].astype(float)
    places, variances = group.subjects.draw(groups, each)
    noise = math.sqrt(variances.sum())
    error = math.hypot(weights.error_of_total(logs)[0], noise)
    held_out = without_each(logs, group.sampler.terms(), np.zeros(sampler.rows, int))
    held_out[:, 0] += offsets
    held_out[:, 1] = np.sqrt(held_out[:, 1] ** 2 + variances)
    evidence = weights.log_total(logs)[0] + offsets.sum(), error
    draws, diagnostics = _found(plan, sampler.terms(), places[:, :count], evidence, held_out)
    diagnostics = diagnostics._replace(
        group=_health(logs)[0], noise=noise, predicted=tuple(predicted)
    )
    mode = _as_mode(sampler.weighted, predicted.as_normals())
    groups = groups.repeat(each, axis=0)[:count].reshape(*plan.shape, -1)
    return Sampled(mode._replace(group=_as_mode(top, group.widest)), draws, groups, diagnostics)


def _health(logs: weights.Logs, too_many_modes: Any = False) -> Float[np.ndarray, "rows 3"]:
    danger = too_many_modes | weights.is_heavy(logs)
    return np.column_stack([weights.effective_size(logs), weights.pareto_k(logs), danger])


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
    plan: _Plan,
    terms: Float[np.ndarray, "blocks slots"],
    places: Int[np.ndarray, "rows draws"],
    evidence: tuple[Any, Any],
    subjects: Float[np.ndarray, "subjects 3"],
) -> tuple[np.ndarray, ImportanceDiagnostics]:
    """The points in those slots, and the diagnostics."""
    sample, rows = plan.sampler.weighted, plan.density.row_of_block
    points = [x.take(at, axis=1) for x, at in zip(sample.points, places, strict=True)]
    drawn = np.array([x.take(places[row]) for x, row in zip(terms, rows, strict=True)])
    diagnostics = ImportanceDiagnostics(
        np.array(evidence, float),
        _health(sample.logs, plan.too_many_modes),
        subjects,
        without_each(sample.logs, terms, rows),
        drawn.T.reshape(*plan.shape, -1),
    )
    draws = np.moveaxis(np.array(points, float), -1, 0)
    return draws.reshape(*plan.shape, *draws.shape[1:]), diagnostics
