"""A number that is seen with noise."""

import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.models.updating._gaussian import GaussianWorld


def gaussian(noise: float, low: float = 0.0, high: float = 1.0, points: int = 100) -> GaussianWorld:
    """A number that is uniform on [low, high], and is seen with noise of this standard deviation.

    The states are the midpoints of `points` equal bins. Observations are numbers, in any unit.
    """
    if not -np.inf < low < high < np.inf:
        raise checks.InputError(f"low is {low} and high is {high}, but low must be below high")
    points = checks.count("points", points, least=2)
    limits.within("states", points, "this grid")
    return GaussianWorld(low + (high - low) * (np.arange(points) + 0.5) / points, noise)
