"""A search for the modes that adaptation passed by.

Weights cannot show a mode where no point fell. So sampling restarts from random places in the
prior. Some rows are tried first, and all of them if that finds anything.
"""

import itertools
import math

import numpy as np
from jaxtyping import Bool

from bayes_cortex.inference.importance._normals import Normals, Predicted
from bayes_cortex.inference.importance._proposals import MODES
from bayes_cortex.inference.importance._sampler import Normal, Sampler
from bayes_cortex.inference.importance._students import DEGREES, log_constant
from bayes_cortex.inference.importance._targets import Blocks

_RESTARTS = 24
# A restart begins this much narrower than the prior, so that it climbs to one mode only.
_NARROWER = 12
# A mode with less than exp(-_SLIGHT) of the mass is let be.
_SLIGHT = 5.0
# A mode is covered if about one of this many points from a proposal would fall in it.
_COVER = 64


def find_modes(sampler: Sampler, blocks: Blocks, prior: Normals) -> Bool[np.ndarray, " rows"]:
    """Give each row the modes that it lacks. Say which rows have more than it can keep."""
    random, own = sampler.run.random, sampler.summary
    everyone, totals = random.permutation(sampler.rows), own.total.copy()
    affordable = sampler.rows * (sampler.spare - 2500) / 2000
    rows = np.resize(everyone, int(np.clip(affordable, 3, _RESTARTS)))
    for wave in itertools.count():
        start = (
            random.normal(*prior, (len(rows), sampler.size)),
            np.diag((prior.spreads / _NARROWER) ** 2),
        )
        same = sampler.prior and Predicted(*(x[rows] for x in sampler.prior))
        restarts = Sampler(sampler.run, blocks.target(rows), (start, start), 0, same)
        restarts.explore()
        ends, found = restarts.summary, set()
        for at in np.argsort(-ends.total):
            row, mode = rows[at], (ends.mean[at], ends.covariance[at])
            known = sampler.modes[row] or [(own.mean[row], own.covariance[row])]
            is_known = ends.status.possible[at] > 4 * (sampler.size + 1)
            if is_known and _is_news(mode, ends.total[at] - max(totals[row], -1e300), known):
                sampler.modes[row], totals[row] = (
                    [*known, mode],
                    np.logaddexp(totals[row], ends.total[at]),
                )
                found.add(row)
        again = [x for x in sorted(found) if len(sampler.modes[x]) <= MODES]
        if not again:
            break
        rows = (
            np.repeat(again, max(_RESTARTS // len(again), 6))
            if wave
            else np.repeat(everyone, max(_RESTARTS // len(everyone), 3))
        )
    if any(sampler.modes):
        sampler.explore(passes=2)
    return np.array([len(x) > MODES for x in sampler.modes])


def _is_news(mode: Normal, share: float, known: list[Normal]) -> bool:
    """Whether a typical point of it would be much of the row's weight. `share` is a logarithm."""
    if not share > -_SLIGHT:
        return False
    (mean, covariance), size = mode, len(mode[0])
    height = share - (np.linalg.slogdet(2 * math.pi * covariance)[1] + size) / 2
    densities = []
    for centre, scale in known:
        spread = covariance + np.outer(mean - centre, mean - centre)
        distance = np.trace(np.linalg.solve(scale, spread))
        tails = (DEGREES + size) / 2 * np.log1p(distance / DEGREES)
        densities.append(log_constant(size) - np.linalg.slogdet(scale)[1] / 2 - tails)
    return bool(height - max(densities) - math.log(_COVER) > -1)
