"""A search for the modes that adaptation passed by.

Weights cannot show a mode where no point fell. So sampling restarts from random places in the
prior. Some rows are tried first, and all of them if that finds anything, until few find more.
"""

import itertools
import math

import numpy as np
from jaxtyping import Bool, Float

from bayes_cortex.inference.importance._normals import Normals, Predicted
from bayes_cortex.inference.importance._proposals import MODES
from bayes_cortex.inference.importance._sampler import Normal, Sampler, Weighted
from bayes_cortex.inference.importance._students import DEGREES, log_constant
from bayes_cortex.inference.importance._targets import Blocks
from bayes_cortex.inference.importance._weights import resampled

_RESTARTS = 24
# If this share of the rows gained a mode, the others may have missed theirs by chance.
_COMMON = 0.125
# A restart begins this much narrower than the prior, so that it climbs to one mode only.
_NARROWER = 12
# A mode with less than exp(-_SLIGHT) of the mass is let be.
_SLIGHT = 5.0
# A mode is covered if about one of this many points from a proposal would fall in it.
_COVER = 64
# That is judged at this many of its points.
_TYPICAL = 16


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
        points, heights = _typical(restarts.weighted, random)
        for at in np.argsort(-ends.total):
            row, mode = rows[at], (ends.mean[at], ends.covariance[at])
            known = sampler.modes[row] or [(own.mean[row], own.covariance[row])]
            is_known = ends.status.possible[at] > 4 * (sampler.size + 1)
            total = max(totals[row], -1e300)
            matters = is_known and ends.total[at] - total > -_SLIGHT
            if matters and not _is_covered(points[at], heights[at] - total, known):
                sampler.modes[row], totals[row] = (
                    [*known, mode],
                    np.logaddexp(totals[row], ends.total[at]),
                )
                found.add(row)
        again = [x for x in sorted(found) if len(sampler.modes[x]) <= MODES]
        if not again:
            break
        others = np.setdiff1d(everyone, again)
        rows = np.repeat(again, max(_RESTARTS // len(again), 6))
        if not wave or len(again) >= _COMMON * len(everyone):
            rows = np.concatenate([rows, np.repeat(others, max(_RESTARTS // len(everyone), 3))])
    if any(sampler.modes):
        sampler.explore(passes=2)
    return np.array([len(x) > MODES for x in sampler.modes])


def _typical(
    sample: Weighted, random: np.random.Generator
) -> tuple[Float[np.ndarray, "rows typical size"], Float[np.ndarray, "rows typical"]]:
    """Some draws from each row, and the log of its target at them."""
    logs = np.maximum(sample.logs, -1e300)
    places = resampled(logs, _TYPICAL, random)
    volumes = np.maximum(np.take_along_axis(sample.volumes, places, 1), -1e30)
    points = np.take_along_axis(sample.points, places[:, None], 2).mT
    return points, np.take_along_axis(logs, places, 1) - volumes


def _is_covered(
    points: Float[np.ndarray, "typical size"],
    heights: Float[np.ndarray, " typical"],
    known: list[Normal],
) -> bool:
    """Whether most would be little of the row's weight. `heights` are its log densities there."""
    size, densities = points.shape[1], []
    for centre, scale in known:
        distances = ((points - centre).T * np.linalg.solve(scale, (points - centre).T)).sum(axis=0)
        tails = (DEGREES + size) / 2 * np.log1p(distances / DEGREES)
        densities.append(log_constant(size) - np.linalg.slogdet(scale)[1] / 2 - tails)
    return bool(np.median(heights - np.max(densities, axis=0)) - math.log(_COVER) < -1)
