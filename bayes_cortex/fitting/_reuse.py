"""A fit's estimates on another table of trials."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bayes_cortex.core._checks import InputError
from bayes_cortex.fitting._result import Fit
from bayes_cortex.inference._diagnostics import some
from bayes_cortex.study._aligned import places_of
from bayes_cortex.study._conditions import Condition
from bayes_cortex.study._lay_out import study_of, with_formula
from bayes_cortex.study._study import Study
from bayes_cortex.tasks._trials import Trials


def require_same_reading(fit: Fit, trials: Trials) -> None:
    """A model knows symbols and arms by their sorted places, and not a column's noise."""
    if unread := fit.trials._task.covariates.keys() - trials._task.covariates.keys():
        name = min(unread)
        raise InputError(f"the fit took each trial's {name} from a column; pass `{name}=COLUMN`")
    for column in trials._task.columns.learned:
        _require_same_labels(fit, trials, column)


def _require_same_labels(fit: Fit, trials: Trials, column: str) -> None:
    old, new = (list(map(str, x._table.labels(column) or ())) for x in (fit.trials, trials))
    if old != new:
        raise InputError(
            f"{trials._table.source}, column {column!r}: it has the labels {new!s:.100}, "
            f"but the fit had {old!s:.100}"
        )


def has_one_model(fit: Fit) -> bool:
    """Whether the estimates serve any sequence, whatever its subject and its other columns."""
    study = fit._study
    return fit.pooling != "none" and not study.conditions and not study.designs


def new_subjects(fit: Fit, trials: Trials) -> list[Any]:
    """Those who have no values of their own, though the fit's subjects do."""
    known = set(map(str, fit.trials.subjects))
    return [x for x in trials.subjects if fit.pooling != "complete" and str(x) not in known]


def carried_over(
    fit: Fit, trials: Trials, unanswered: bool = True
) -> tuple[Study, dict[str, Float[Array, "..."]]]:
    """The study of those trials, and the values of its subjects and levels."""
    old, own = fit._study, fit.pooling != "complete"
    values = _by_subject(fit, trials) if own else fit._estimate()
    by = {x.parameter: x.column for x in old.conditions}
    study = study_of(old.model, trials, old.response, by, unanswered=unanswered)
    for design in old.designs.values():
        study = with_formula(study, trials, design.coding, values, design.ends)
    for before, now in zip(old.conditions, study.conditions, strict=True):
        if (name := now.parameter) in values:
            places = places_of("the fit", before.levels, now.levels, "level")
            values[name] = np.take(values[name], places, axis=int(own))
            if own:
                _require_met(study, trials, now, values[name])
    return study, {name: jnp.asarray(x, float) for name, x in values.items()}


def _by_subject(fit: Fit, trials: Trials) -> dict[str, Any]:
    """A subject whom the fit does not know gets the group's values."""
    known = pd.Index(list(map(str, fit.trials.subjects)))
    rows = known.get_indexer(list(map(str, trials.subjects)))
    values = {name: np.asarray(x)[rows] for name, x in fit._estimate().items()}
    if not (new := rows < 0).any():
        return values
    if (population := fit._target.population) is None:
        raise InputError(
            f"{trials._table.source}: the fit has no subject {some(new_subjects(fit, trials))}, "
            "and without pooling it has no group either; leave those rows out with `where=`, or "
            "fit with partial pooling"
        )
    for name, x in fit._estimate("_group").items():
        values[name][new] = x
    # The effect of a subject's age, say, is already part of a known subject's own values.
    return values | {x: np.where(new, fit.parameters[x], 0.0) for x in population.slopes.names}


def _require_met(
    study: Study,
    trials: Trials,
    condition: Condition,
    values: Float[np.ndarray, "subjects levels ..."],
) -> None:
    unknown = np.isnan(values).reshape(*values.shape[:2], -1).any(axis=-1)
    if len(unmet := np.argwhere(unknown & study.meets(condition))):
        subject, level = trials.subjects[unmet[0, 0]], condition.levels[unmet[0, 1]]
        raise InputError(
            f"{trials._table.source}: in the fit, subject {subject} never met {condition.column}="
            f"{level}; leave those rows out with `where=`, or fit with partial pooling"
        )
