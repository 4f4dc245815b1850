"""The two classic tasks with observations of 0 and 1."""

import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._labelled import STEPS, Labels
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._steps import array_module
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._world import World


def coin(low: float = 0.0, high: float = 1.0, points: int = 40) -> World:
    """A coin of unknown bias, uniform on [low, high].

    The states are the midpoints of `points` equal bins, and a belief's mean estimates P(1).
    """
    if not 0 <= low < high <= 1:
        raise checks.InputError(f"low is {low} and high is {high}, but 0 <= low < high <= 1")
    points = checks.count("points", points, least=2)
    limits.within("states", points, "this coin")
    bias = low + (high - low) * (np.arange(points) + 0.5) / points
    return World(np.full(points, 1 / points), np.stack([1 - bias, bias], axis=1), values=bias)


def urn(validity: Numbers) -> World:
    """Two urns, 0 and 1. Each gives its own symbol with probability `validity`.

    A belief's mean is the probability of urn 1.
    """
    validity = checks.floats("validity", validity, 0)
    require_support("validity", validity, "unit_interval")
    emission = [[validity, 1 - validity], [1 - validity, validity]]
    return World([0.5, 0.5], emission, values=[0, 1])


def urn_evidence(observations: Numbers, validity: Numbers) -> Evidence:
    """Evidence for `urn` with a validity for each step, which overrides the world's own.

    An observation that is NaN stays NaN, to be masked.
    """
    labels = Labels()
    symbols = checks.with_gaps("observations", labels("observations", observations, STEPS))
    validity = checks.numeric("validity", labels("validity", validity, STEPS))
    if validity.ndim:
        checks.require_shape("validity", validity, symbols.shape, "one number per observation")
    if not checks.is_traced(symbols):
        missing = np.isnan(symbols)
        checks.indices("observations", np.where(missing, 0, symbols), 2, "symbols")
        if validity.ndim:
            validity = array_module(validity).where(missing, 0.5, validity)
    require_support("validity", validity, "unit_interval")
    xp = array_module(symbols, validity)
    one = xp.where(symbols == 1, validity, xp.where(symbols == 0, 1 - validity, np.nan))
    return Evidence(symbols, likelihood=xp.stack([1 - one, one], axis=-1))
