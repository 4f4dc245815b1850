"""Whether a fit's likelihood is a probability, a density or some of each.

A density changes with the unit of what it describes, so only fits of one measure can be ranked.
"""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bayes_cortex.agent._response import DENSITY, PROBABILITY
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._steps import Steps
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.fitting._result import Fit
from bayes_cortex.models.adapters._adapter import Adapter
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._gaussian import Measurement
from bayes_cortex.study._forecast import outcomes_like, total_probability
from bayes_cortex.study._replicates import replicating
from bayes_cortex.study._study import trial_samples

# Among this many draws, a smaller share than the first repeats if they have a density, and a
# larger share than the second if they are discrete.
_DRAWS, _REPEATS = 2000, (0.02, 0.75)


@in_precision
def measures(fit: Fit) -> dict[str, str]:
    """What the fit gives each column that it scores, in words. An unknown one is left out."""
    response, table = fit._study.response, fit.trials._table
    if response.scores_observations:
        return _of_surprise(fit)
    return {
        column: part.measure(table.values(column)) or _of_draws(fit, column)
        for part in response.parts
        for column in part.columns(table)
    }


def _of_draws(fit: Fit, column: str) -> str:
    """A user's own response shows its measure by how often its draws repeat."""
    study = fit._study
    answered = np.asarray(study.answered)
    keys = jax.random.split(jax.random.key(0), math.ceil(_DRAWS / answered.sum()))
    mode = replicating(study, fit.trials)
    studies = (trial_samples(study, fit._estimate(), mode, key) for key in keys)
    drawn = np.concatenate([np.asarray(x[column], float)[answered] for x in studies])[:_DRAWS]
    repeats = 1 - len(np.unique(drawn)) / len(drawn)
    if repeats > _REPEATS[1] or not (drawn % 1).any():
        return PROBABILITY
    return DENSITY if repeats < _REPEATS[0] else f"{DENSITY}, with a probability for some values"


def _of_surprise(fit: Fit) -> dict[str, str]:
    study, column = fit._study, fit._study.columns[0]
    if isinstance(study.script.observation, Measurement):
        return {column: DENSITY}
    seen = fit.trials._table.values(column)
    seen = seen[~np.isnan(seen)]
    if isinstance(study.script.observation, Evidence):
        # Likelihoods alone may be of either kind, unless they are those of 0s and 1s.
        known = study.script.observation.symbol is not None or np.isin(seen, (0, 1)).all()
        return {column: PROBABILITY} if known else {}
    trials, given = fit.trials, fit.trials._evidence
    if given is not None and getattr(given, "size", None) != len(trials):
        return {}
    # With a fraction among them, the outcomes are a grid over all numbers.
    grid, widths = outcomes_like(study.model, np.append(seen, seen.mean() + 1 / math.pi))  # type: ignore[misc]
    cells = jax.tree.map(lambda x: np.repeat(x[0, :1], len(grid)), study.script.trial)
    outcomes = trials._task.observation(
        dataclasses.replace(cells, values=cells.values | {column: grid})
    )
    return {column: DENSITY if _integrates(study.model, outcomes, widths) else PROBABILITY}


def _integrates(model: Any, outcomes: Float[np.ndarray, "points ..."], widths: Any) -> bool:
    """Whether a model takes any number, and its first forecast has an area of about 1."""
    try:
        if isinstance(model, Adapter):  # One that takes numbers gives them a density.
            model.prepare(outcomes, Steps(widths.shape))
            return True
        with warnings.catch_warnings(action="ignore"):  # A model of symbols may complain.
            area = total_probability(model, model.init(jax.random.key(0)), outcomes, widths)
    except (InputError, TypeError, IndexError):  # It refuses fractions, or uses them as indices.
        return False
    return 0.5 < area < 2
