"""The hazard that a study's observations show, and the range that they leave open."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import interpolate, special

from bayes_cortex.core._contract import Updater
from bayes_cortex.core._parameters import replace
from bayes_cortex.engine._batches import run_batch
from bayes_cortex.study._encode import observations_of
from bayes_cortex.tasks._trials import Trials

# The likelihood is found at these log odds, and interpolated. The first stands for 0.
_GRID, _FINE = np.linspace(-11, 5, 33), 3201
# Above this design effect, people are taken to have shared their sequences or times of change.
_SHARED = 2


def at_hazard(model: Updater, hazard: float) -> Updater:
    return replace(model, {"hazard": jnp.asarray(hazard, float)})


def hazard_of(model: Updater, trials: Trials, level: float) -> tuple[float, float, float]:
    """The likeliest hazard, and the ends of its likelihood-ratio interval."""
    observations, observed = observations_of(model, trials)
    real = trials._table.rows >= 0

    def terms(log_odds: float) -> Float[np.ndarray, "blocks steps"]:
        at = at_hazard(model, special.expit(log_odds))
        surprise = run_batch(at, observations, observed=observed, keep="surprise").surprise
        return np.where(real, -np.asarray(surprise, float), 0)

    fine = np.linspace(_GRID[0], _GRID[-1], _FINE)
    logs = interpolate.CubicSpline(_GRID, [terms(x).sum() for x in _GRID])(fine)
    # At a hazard of 0 the scores would be lost in rounding, so they are taken a little above it.
    steps = real.shape[1]
    centre = max(fine[logs.argmax()], -math.log(10 * steps))
    copies = _design_effect(terms(centre + 0.1) - terms(centre - 0.1), real)
    if max(copies, _likeness(trials)) > _SHARED:
        # The design effect understates a shared schedule, so count one subject's worth at most.
        copies = max(copies, len(trials.subjects))
    reach = special.stdtrit(max(steps - 1, 1), (1 + level) / 2)
    allowed = logs >= logs.max() - copies * reach**2 / 2
    hazards = np.append(0, special.expit(fine[1:]))
    return float(hazards[logs.argmax()]), float(hazards[allowed][0]), float(hazards[allowed][-1])


def _design_effect(
    scores: Float[np.ndarray, "blocks steps"], real: Bool[np.ndarray, "blocks steps"]
) -> float:
    """How many times the blocks repeat the same information.

    People often see the same sequences, or the same times of change. Scores of independent blocks
    are uncorrelated, so the square of their sum at a trial is about the sum of their squares. Among
    k copies it is k times that. Runs of trials catch a shared change that shows at different ones.
    """
    scores = np.where(real, scores - scores[real].mean(), 0)
    steps, ratios = scores.shape[1], [1.0]
    for width in (1, math.isqrt(steps)):
        runs = np.add.reduceat(scores, np.arange(0, steps, width), axis=1)
        if runs.any():
            ratios.append((runs.sum(axis=0) ** 2).sum() / (runs**2).sum())
    return max(ratios)


def _likeness(trials: Trials) -> float:
    """The design effect of the observations themselves, at the same trial of the same block."""
    seen = trials._table.numbers(trials._task.columns.seen)
    seen = np.nan_to_num(seen - np.nanmean(seen))
    block, step = trials._table.places
    order = trials.blocks.groupby("subject", observed=True).cumcount().to_numpy()
    sums = np.bincount(order[block] * (step.max() + 1) + step, seen)
    return float(sums @ sums / (seen @ seen)) if seen.any() else 0.0
