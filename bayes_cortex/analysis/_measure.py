"""Whether a fit's likelihood is a probability, a density or some of each.

A density changes with the unit of what it describes, so only fits of one measure can be ranked.
"""

import math
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bayes_cortex.analysis._forecast import outcomes_like, total_probability
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._steps import Steps
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.fitting._result import Fit
from bayes_cortex.models.adapters._adapter import Adapter
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._gaussian import Measurement
from bayes_cortex.study._answers import each, values_of
from bayes_cortex.study._lay_out import Hint
from bayes_cortex.study._study import trial_samples
from bayes_cortex.study.responses._choice import SoftmaxChoice
from bayes_cortex.study.responses._evidence import OwnEvidence
from bayes_cortex.study.responses._report import GaussianReport
from bayes_cortex.study.responses._time import ReactionTime

PROBABILITY, DENSITY = "a probability", "a density"
# Among this many draws, a smaller share than the first repeats if they have a density, and a
# larger share than the second if they are discrete.
_DRAWS, _REPEATS = 2000, (0.02, 0.75)


@in_precision
def measures(fit: Fit) -> dict[str, str]:
    """What the fit gives each column that it scores, in words. An unknown one is left out."""
    parts, found = fit._problem.study.response._parts, {}
    if isinstance(parts[0], OwnEvidence):
        return _of_surprise(fit)
    for index, (part, column) in enumerate(zip(parts, fit._labels.columns, strict=True)):
        if type(part) is SoftmaxChoice:
            found[column] = PROBABILITY
        elif type(part) is ReactionTime:
            found[column] = DENSITY
        elif type(part) is GaussianReport:
            found[column] = _of_report(part, values_of(fit.trials, column))
        else:
            found[column] = _of_draws(fit, index)
    return found


def _of_report(report: GaussianReport, said: Float[np.ndarray, " rows"]) -> str:
    masses = []
    if report.stay is not None:
        masses.append("a report that stays")
    if report.log_odds and np.isin(said, (0, 1)).any():
        masses.append("a report of 0 or 1")
    return f"{DENSITY}, with a probability for {' or '.join(masses)}" if masses else DENSITY


def _of_draws(fit: Fit, part: int) -> str:
    """A user's own response shows its measure by how often its draws repeat."""
    study = fit._problem.study
    answered = np.asarray(study.answered)
    keys = jax.random.split(jax.random.key(0), math.ceil(_DRAWS / answered.sum()))
    studies = (each(study.response, trial_samples(study, fit._estimate(), key)) for key in keys)
    drawn = np.concatenate([np.asarray(x[part], float)[answered] for x in studies])[:_DRAWS]
    repeats = 1 - len(np.unique(drawn)) / len(drawn)
    if repeats > _REPEATS[1] or not (drawn % 1).any():
        return PROBABILITY
    return DENSITY if repeats < _REPEATS[0] else f"{DENSITY}, with a probability for some values"


def _of_surprise(fit: Fit) -> dict[str, str]:
    study, column = fit._problem.study, fit.trials._measures[0]
    if isinstance(study.observations, Measurement):
        return {column: DENSITY}
    seen = values_of(fit.trials, column)
    seen = seen[~np.isnan(seen)]
    if isinstance(study.observations, Evidence):
        # Likelihoods alone may be of either kind, unless they are those of 0s and 1s.
        known = study.observations.symbol is not None or np.isin(seen, (0, 1)).all()
        return {column: PROBABILITY} if known else {}
    on_bandit, given = fit.trials._kind == "bandit", fit.trials._observations()[0]
    one_number = isinstance(given, Hint) or getattr(given, "size", None) == len(fit.trials)
    if not (one_number or on_bandit):
        return {}
    # With a fraction among them, the outcomes are a grid over all numbers.
    grid, widths = outcomes_like(study.model, np.append(seen, seen.mean() + 1 / math.pi))  # type: ignore[misc]
    outcomes = np.column_stack([np.zeros_like(grid), grid]) if on_bandit else grid
    return {column: DENSITY if _integrates(study.model, outcomes, widths) else PROBABILITY}


def _integrates(model: Any, outcomes: Float[np.ndarray, "points ..."], widths: Any) -> bool:
    """Whether a model takes any number, and its first forecast has an area of about 1."""
    try:
        if isinstance(model, Adapter):  # One that takes numbers gives them a density.
            model._prepare(outcomes, Steps(widths.shape))
            return True
        with warnings.catch_warnings(action="ignore"):  # A model of symbols may complain.
            area = total_probability(model, model.init(jax.random.key(0)), outcomes, widths)
    except (InputError, TypeError, IndexError):  # It refuses fractions, or uses them as indices.
        return False
    return 0.5 < area < 2
