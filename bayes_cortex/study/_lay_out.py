"""From a table of trials to a study's arrays, with every check on the way."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from bayes_cortex.agent._agent import Script
from bayes_cortex.agent._loop import first_output
from bayes_cortex.agent._response import Response
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _parameters
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Numbers
from bayes_cortex.data._table import Rows
from bayes_cortex.engine._run import checked_model
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.responses._named import named
from bayes_cortex.study._aligned import aligned
from bayes_cortex.study._conditions import By, conditions_of
from bayes_cortex.study._designs import design_of
from bayes_cortex.study._encode import by_block, encoded, is_bare, observations_of
from bayes_cortex.study._forecast import takes_symbols
from bayes_cortex.study._formulas import Coding, Formulas, codings_of, matrix_of, require_apart
from bayes_cortex.study._study import Study
from bayes_cortex.tasks._trials import Trials, as_trials

# Padding of fewer steps than this costs less than one more compilation.
_MOST_SPANS, _FEW_STEPS = 5, 20_000


def trials_and_response(
    given: Any, response: Response | str | None, or_evidence: bool = True
) -> tuple[Trials, Response]:
    """The default is the task's response; or if the table has none, the model's own evidence."""
    is_probability = response is None or named([response], TaskSpec()).is_probability
    trials = as_trials(given, is_probability)
    table = trials._table
    found = named([response or trials._task.default_response(table)], trials._spec, table)
    if response is None and or_evidence and not is_answered(trials, found):
        found = named(["evidence"], trials._spec)
    return trials, found


def is_answered(trials: Trials, response: Response) -> bool:
    return all(column in trials._table for column in response.columns(trials._table))


def study_of(
    model: Updater,
    trials: Trials,
    response: Response,
    by: By = None,
    formula: Formulas = None,
    *,
    unanswered: bool = False,
) -> Study:
    """With `unanswered`, the trials need no responses, and any that they have are not scored."""
    model, table = checked_model(model), trials._table
    if response.scores_observations and (reason := model.traits.no_forecast):
        raise checks.InputError(
            f"`response='evidence'` needs a surprise that is a probability, and that of this "
            f"{type(model).__name__} is not: {reason}. Fit it to responses instead"
        )
    response = response.for_table(table)
    recorded = {} if unanswered else recorded_by(response, trials)
    study = arranged(model, trials, response, recorded, by)
    counts = np.asarray(study.answered)[table.places] | unanswered
    for coding in codings_of(table, formula):
        terms, matrix = matrix_of(table, coding)
        require_apart(matrix[counts], terms, f"{table.source}, formula '{coding}'")
        study = with_formula(study, trials, coding)

    readings = eqx.filter_eval_shape(_readings, model, response, study.script.observation)
    for part, reading in zip(response.parts, readings, strict=True):
        for column in part.columns(table):
            with table.naming_rows(response=column):
                responses = recorded.get(column, np.full(len(table), np.nan))
                part.check(responses, getattr(reading, "shape", ()))
    if study.responds_first and eqx.filter_eval_shape(_first_belief, model) is None:
        raise checks.InputError(
            f"a response comes before its outcome, so {type(model).__name__} needs a peek method"
        )
    return study


def recorded_by(response: Response, trials: Trials) -> dict[str, Rows]:
    """In a trial of several stages, a response is left out if what it answered is unknown."""
    table, schema = trials._table, trials._task.columns
    found = {x: part.recorded(table, x) for part in response.parts for x in part.columns(table)}
    for stage, name in enumerate(schema.responses if schema.chooses else ()):
        if stage and name in found:
            earlier = (*schema.responses[:stage], *schema.observations[:-1][:stage])
            is_unknown = np.isnan([table.values(x) for x in earlier]).any(axis=0)
            found[name] = np.where(is_unknown, np.nan, found[name])
    return found


def arranged(
    model: Updater, trials: Trials, response: Response, recorded: Mapping[str, Rows], by: By
) -> Study:
    """The arrays alone, with no formula, and no check of the response."""
    table, task = trials._table, trials._task
    trial, (conditions, levels) = encoded(trials, response, recorded), conditions_of(table, by)
    answered = ~np.isnan([np.full(len(table), np.nan), *recorded.values()]).all(axis=0)
    lengths = np.bincount(table.places[0])
    spans, is_first = _spans(lengths), task.responds_first and not response.scores_observations
    # Under a caller's jit, the data is still known, and can still be checked.
    with jax.ensure_compile_time_eval():
        cells = jax.tree.map(jnp.asarray, by_block(table, trial))
        if response.scores_observations and _has_whole_amounts(model, trials, trial):
            amounts = {(seen := table.columns.seen): cells[seen].astype(float)}
            cells = dataclasses.replace(cells, values=cells.values | amounts)
        return Study(
            model,
            response,
            Script(cells, *observations_of(model, trials, trial), terms={}),  # type: ignore[misc]
            jnp.asarray(by_block(table, answered) & (table.rows >= 0)),
            subject=jnp.asarray(table.subject_of_block, jnp.int32),
            columns=response.columns(table),
            responds_first=is_first or response.comes_first(table),
            levels={name: jnp.asarray(level, jnp.int32) for name, level in levels.items()},
            conditions=conditions,
            designs={},
            spans=tuple(jnp.asarray(x, jnp.int32) for x in spans),
            lengths=tuple(int(lengths[x[-1]]) for x in spans),
            is_binary=_is_binary(trials),
        )


def _has_whole_amounts(model: Updater, trials: Trials, trial: Trial) -> bool:
    """Whether the observations are whole numbers, and other values need not be."""
    seen = trial["observation"]
    if trials._task.columns.holds is not None or seen.dtype.kind != "i" or seen.ndim > 1:
        return False
    if trials._evidence is not None and not is_bare(trials):
        return False
    return not checks.is_traced(seen) and not takes_symbols(model, np.asarray(seen))


def _readings(model: Updater, response: Response, observations: Any) -> list[Any]:
    return [part.reading(first_output(model, observations)) for part in response.parts]


def _first_belief(model: Updater) -> Any:
    return model.peek(model.init(jax.random.key(0)))


def _spans(lengths: Int[np.ndarray, " blocks"]) -> list[Int[np.ndarray, " some"]]:
    """Part the blocks by length, for as long as that saves much padding. Each part compiles."""
    spans = [np.argsort(lengths, kind="stable")]
    while len(spans) < _MOST_SPANS:
        savings = [np.arange(1, len(x) + 1) * (lengths[x[-1]] - lengths[x]) for x in spans]
        which = int(np.argmax([saving.max() for saving in savings]))
        cost = sum(len(x) * lengths[x[-1]] for x in spans)
        if savings[which].max() < max(cost / 4, _FEW_STEPS):
            break
        spans[which : which + 1] = np.split(spans[which], [savings[which].argmax() + 1])
    return spans if len(spans) > 1 else []


def with_formula(
    study: Study,
    trials: Trials,
    coding: Coding,
    names: Collection[str] | None = None,
    ends: tuple[float, float] | None = None,
) -> Study:
    """`names` are the coefficients to keep, and `ends` a narrower range for the parameter."""
    name = coding.parameter
    if name in study.designs:
        raise checks.InputError(f"{name} has two formulas; join their terms with +")
    with jax.ensure_compile_time_eval():
        design = design_of(trials._table, coding, _parameters.look_up(study.leaves, name))
    if names is not None:
        design = design.with_terms([at for at, x in enumerate(design.names) if x in names])
    design = dataclasses.replace(design, ends=ends or design.ends)
    return dataclasses.replace(study, designs=study.designs | {name: design})


def _is_binary(trials: Trials) -> bool:
    """Symbols that come with likelihoods count, and so do likelihoods alone."""
    table, seen = trials._table, trials._evidence
    if not table.columns.may_be_binary:
        return False
    if seen is None:
        seen = table.values(table.columns.seen) if table.columns.seen in table else None
    elif isinstance(seen, Evidence):
        seen = seen.symbol
    leaves = [np.asarray(x, float) for x in jax.tree.leaves(seen) if not checks.is_traced(x)]
    return all(np.isin(x[~np.isnan(x)], (0, 1)).all() for x in leaves)


def checked_values(
    study: Study, trials: Trials, values: Mapping[str, Numbers] | None
) -> dict[str, Array]:
    levels, subjects = {x.parameter: x.levels for x in study.conditions}, trials.subjects
    values = {} if values is None else values
    values = {name: aligned(name, x, subjects, levels.get(name)) for name, x in values.items()}
    shared, own = _parameters.checked_values(study.leaves, values)
    for name, value in own.items():
        if len(value) != len(subjects):
            raise checks.InputError(
                f"{name} has {len(value)} values, but there are {len(subjects)} subjects"
            )
    return shared | own
