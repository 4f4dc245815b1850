"""A fit's estimates on another table of trials."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayes_cortex.core._checks import InputError
from bayes_cortex.fitting._result import Fit
from bayes_cortex.study._aligned import places_of
from bayes_cortex.study._answers import labels_of
from bayes_cortex.study._lay_out import Hint, study_of, with_formula
from bayes_cortex.study._study import Study
from bayes_cortex.study._trials import Trials


def require_same_reading(fit: Fit, trials: Trials) -> None:
    """A model knows symbols and arms by their sorted places, and not a column's noise."""
    if (
        trials._kind == "gaussian"
        and isinstance(fit.trials._evidence, Hint)
        and trials._evidence is None
    ):
        raise InputError("the fit took each trial's noise from a column; pass --noise COLUMN")
    column = "choice" if trials._kind == "bandit" else "observation"
    old, new = (list(map(str, labels_of(x, column) or ())) for x in (fit.trials, trials))
    if old != new:
        raise InputError(
            f"{trials._source}, column {column!r}: it has the labels {new!s:.100}, "
            f"but the fit had {old!s:.100}"
        )


def carried_over(fit: Fit, trials: Trials) -> tuple[Study, dict[str, Any]]:
    """The study of those trials, without responses, and the values of its subjects and levels."""
    old, values = fit._problem.study, {name: np.asarray(x) for name, x in fit._estimate().items()}
    by = {x.parameter: x.column for x in old.conditions}
    study = study_of(old.model, trials, old.response, by, unanswered=True)
    for name, design in old.designs.items():
        study = with_formula(study, trials, design.coding)
        new = study.designs[name]
        new = new.with_terms([new.names.index(x) for x in design.names])
        study.designs[name] = dataclasses.replace(new, ends=design.ends)
    if own := fit.pooling != "complete":
        rows = places_of("the fit", fit.trials.subjects, trials.subjects, "subject")
        values = {name: x[rows] for name, x in values.items()}
    for before, now in zip(old.conditions, study.conditions, strict=True):
        if (name := now.parameter) in values:
            places = places_of("the fit", before.levels, now.levels, "level")
            values[name] = np.take(values[name], places, axis=int(own))
    return study, {name: jnp.asarray(x) for name, x in values.items()}
