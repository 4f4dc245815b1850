"""Held-out scores by reweighting, and by sampling again where the weights are too uneven."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference.importance import _weights as weights
from bayes_cortex.inference.importance._diagnostics import ImportanceDiagnostics
from bayes_cortex.inference.importance._normals import Predicted
from bayes_cortex.inference.importance._sampler import Run, Sampler
from bayes_cortex.inference.importance._targets import Blocks

_AIM, _FEWEST, _AT_ONCE = 200, 20, 64


def without_each(
    logs: Float[np.ndarray, "rows slots"],
    terms: Float[np.ndarray, "terms slots"],
    rows: Int[np.ndarray, " terms"],
) -> Float[np.ndarray, "terms 3"]:
    """The log predictive density of each term given its row's others, its error and its Pareto k.

    Too few effective points count as an infinite k.
    """
    shares, totals, found = weights.shares(logs), weights.log_total(logs), []
    for start in range(0, len(terms), _AT_ONCE):
        some, own = terms[start : start + _AT_ONCE], rows[start : start + _AT_ONCE]
        without = logs[own] - np.where(np.isfinite(logs[own]), some, 0)
        after, shape = weights.shares(without), weights.pareto_k(without)
        error = np.sqrt(((after - shares[own]) ** 2).sum(axis=1))
        shape = np.where(after.max(axis=1) > weights.SLIGHT, shape, np.minimum(shape, 0.5))
        shape = np.where(_FEWEST * (after**2).sum(axis=1) <= 1, shape, np.inf)
        found.append(np.column_stack([totals[own] - weights.log_total(without), error, shape]))
    return np.vstack(found)


def refitted(
    density: LogDensity,
    mode: Mode,
    diagnostics: ImportanceDiagnostics,
    held_out: Sequence[np.ndarray],
    run: Run,
) -> tuple[weights.Logs, int]:
    """The score of each set of one row's blocks, and how many are still in doubt.

    Only that row is sampled again. The score is its evidence with the blocks, less that without.
    """
    blocks, count = Blocks(density), len(held_out)
    own = density.row_of_block[[x[0] for x in held_out]]
    distinct, which = np.unique(own, return_inverse=True)
    rows = np.concatenate([own, distinct])
    prior = Predicted(*(x[rows] for x in diagnostics.predicted)) if diagnostics.predicted else None
    mean, covariance = mode.points[rows], mode.covariance[rows]
    starts = (mean, 100 * covariance), (mean, 4 * covariance)
    sampler = Sampler(run, blocks.target(rows, held_out), starts, blocks.spare, prior)
    sampler.explore()
    sampler.fill(_AIM, afresh=True)
    logs = sampler.weighted.logs
    poor = weights.is_heavy(logs) | (weights.effective_size(logs) < _AIM / 4)
    totals = weights.log_total(logs)
    return totals[count + which] - totals[:count], int(poor[:count].sum())
