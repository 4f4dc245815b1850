"""Held-out scores by reweighting, and by sampling again where the weights are too uneven."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference.importance._diagnostics import ImportanceDiagnostics
from bayes_cortex.inference.importance._lanes import Lanes
from bayes_cortex.inference.importance._pooled import Normals, Predicted
from bayes_cortex.inference.importance._proposals import Student
from bayes_cortex.inference.importance._samples import Sampler, Terms, WeightedSample, is_heavy
from bayes_cortex.inference.importance._weights import (
    Logs,
    effective_size,
    log_total,
    pareto_k,
    shares,
)

_AIM, _FEWEST = 200, 20


def without_each(logs: Logs, terms: Terms) -> Float[np.ndarray, "terms 3"]:
    """The log predictive density of each term given the others, its error, and its Pareto k.

    Too few effective points count as an infinite k.
    """
    usable = np.isfinite(logs)
    logs, found = logs[usable], []
    for some in np.array_split(terms[usable].T, -(-terms.shape[1] // 256)):
        without = logs - some
        error = np.sqrt(((shares(without) - shares(logs)) ** 2).sum(axis=1))
        sizes, shape = effective_size(without), np.zeros(len(some))
        if len(logs) > _FEWEST:
            shape = pareto_k(without)
        shape = np.where(
            sizes < _FEWEST,
            np.inf,
            np.where(shares(without).max(axis=1) > 0.005, shape, np.minimum(shape, 0.5)),
        )
        found.append(np.column_stack([log_total(logs) - log_total(without), error, shape]))
    return np.vstack(found)


def refitted(
    density: LogDensity,
    mode: Mode,
    diagnostics: ImportanceDiagnostics,
    held_out: Sequence[np.ndarray],
    random: np.random.Generator,
) -> tuple[Logs, int]:
    """The score of each set of one row's blocks, and how many are still in doubt.

    Only that row is sampled again. The score is its evidence with the blocks, less that without.
    """
    own, rows = Lanes.of(density), [int(density.row_of_block[x[0]]) for x in held_out]
    distinct = sorted(set(rows))
    blocks = [own.blocks[row] for row in distinct + rows]
    counted = [own.counted[row] for row in distinct]
    counted += [
        own.counted[row] & ~np.isin(own.blocks[row], x)
        for row, x in zip(rows, held_out, strict=True)
    ]
    lanes = dataclasses.replace(own, blocks=blocks, counted=counted)
    sampler, samples = Sampler(lanes.target(density.population is None), random, lanes.spare), []
    for row in distinct + rows:
        prior = None
        if diagnostics.predicted is not None:
            centres, spreads, logs = diagnostics.predicted
            prior = Predicted(Normals(centres[row], spreads[row]), logs[row])
        samples.append(WeightedSample(density.space.size, prior))
    near = [Student.of(mode.points[row], mode.covariance[row]) for row in distinct + rows]
    sampler.grow(
        samples, {row: [(x.widened(10), 32), (x.widened(2), 64)] for row, x in enumerate(near)}
    )
    sampler.explore(samples)
    samples = sampler.afresh(samples, 256)
    sampler.fill(samples, _AIM)
    totals = np.array([log_total(sample.logs) for sample in samples])
    poor = sum(
        bool(is_heavy(x.logs) or effective_size(x.logs) < _AIM / 4)
        for x in samples[len(distinct) :]
    )
    return totals[np.searchsorted(distinct, rows)] - totals[len(distinct) :], poor
