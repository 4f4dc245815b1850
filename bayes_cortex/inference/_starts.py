"""Where searches for a mode begin, so that one of them finds the best."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from bayes_cortex.inference._objective import Objective, Points
from bayes_cortex.inference._space import RawNormal, Space

# The standard deviation of the likely values of a logit, a logarithm or a number in its own unit.
_USUAL_SD = 2.0
# Searches begin within this many standard deviations, and scans take these steps.
_REACH, _SCAN = 2.0, np.linspace(-3.5, 3.5, 21)
_SECOND_TRIES = 2


def _likely_region(space: Space, start: Points) -> tuple[Points, Points]:
    """The centre and standard deviation of each coordinate. A declared prior gives its own."""
    origin, unit = (space.unflatten(np.asarray(x, float)) for x in (space.origin, space.unit))
    centres, sds = space.unflatten(start.copy()), space.unflatten(np.full(start.shape, _USUAL_SD))
    for name, prior, support in zip(space.names, space.priors, space.supports, strict=True):
        if isinstance(prior, RawNormal):
            centres[name][:] = (np.asarray(prior.mean) - origin[name]) / unit[name]
            if not prior.from_data:
                sds[name][:] = np.asarray(prior.sd) / unit[name]
        elif hasattr(support, "lower_bound") and hasattr(support, "upper_bound"):
            centres[name][:] = 0
    centre, sd = (
        np.hstack([x.reshape(len(start), -1) for x in y.values()]) for y in (centres, sds)
    )
    return centre, sd


def scatter(
    space: Space, start: Points, count: int, random: np.random.Generator
) -> Float[np.ndarray, "starts rows size"]:
    """The given start, then a Latin hypercube of others, which do not depend on it."""
    centre, sd = _likely_region(space, start)
    cells = random.permuted(np.tile(np.arange(count - 1.0), (space.size, 1)), axis=1).T
    shares = (cells + random.random(cells.shape)) / max(count - 1, 1)
    return np.concatenate([start[None], centre + sd * _REACH * (2 * shares[:, None] - 1)])


def other_valleys(
    objective: Objective, space: Space, points: Points, values: Float[np.ndarray, " rows"]
) -> Iterator[Points]:
    """Scan each coordinate, and give the lowest minima that a ridge parts from `points`.

    A row that has none keeps its point.
    """
    centre, sd = _likely_region(space, points)
    found, heights = [], []
    for index, axis in enumerate(np.eye(space.size, dtype=bool)):
        places = centre[:, index] + np.outer(_SCAN, sd[:, index])
        scan = objective.at_each(np.where(axis, x[:, None], points) for x in places)[0]
        places, scan = np.vstack([points[:, index], places]), np.vstack([values, scan])
        order = places.argsort(axis=0)
        places, scan = (np.take_along_axis(x, order, axis=0) for x in (places, scan))
        walls = np.pad(scan, [(1, 1), (0, 0)], constant_values=np.inf)
        is_minimum = (scan < walls[:-2]) & (scan < walls[2:]) & (abs(scan - values) > 0.01)
        found += [np.where(axis, x[:, None], points) for x in places]
        heights += list(np.where(is_minimum, scan, np.inf))
    rows = np.arange(len(points))
    for best in np.argsort(heights, axis=0)[:_SECOND_TRIES]:
        if (exists := np.isfinite(np.array(heights)[best, rows])).any():
            yield np.where(exists[:, None], np.array(found)[best, rows], points)
