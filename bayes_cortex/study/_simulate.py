"""Make a study from a model."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayes_cortex.agent._modes import Interact, Mode
from bayes_cortex.agent._response import Response
from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._abilities import environment_of
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Key, Numbers, Seed
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._run import checked_model
from bayes_cortex.models.updating._world import World
from bayes_cortex.responses._named import named
from bayes_cortex.study._conditions import By
from bayes_cortex.study._encode import by_block
from bayes_cortex.study._formulas import Formulas
from bayes_cortex.study._lay_out import checked_values, study_of
from bayes_cortex.study._replicates import replicating
from bayes_cortex.study._study import Study, trial_samples
from bayes_cortex.tasks._list import TASKS
from bayes_cortex.tasks._task import Task
from bayes_cortex.tasks._trials import Trials, as_trials


@in_precision
def simulate(
    model: Updater,
    design: Any = None,
    *,
    response: Response | str | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    by: By = None,
    formula: Formulas = None,
    subjects: int = 1,
    blocks: int = 1,
    trials: int = 100,
    hazard: Numbers = None,
    seed: Seed = 0,
) -> Trials:
    """Return trials whose responses are drawn from a model.

    Args:
        model: Any updater.
        design: Trials or sequences, whose observations are kept and whose responses are replaced;
            or a world, a bandit or a `Task` to draw observations from. To keep a task's own,
            give its `trials`. Where responses decide what is seen, the task's `outcome` answers.
            The default is the model's own world. Drawn trials have the hidden state in a column
            `state`.
        response: Any `Response`, or a name. The default is a report, or a choice among labels.
        parameters: Values for the model or the response, by name. One with a leading axis has a
            row per subject.
        by: As in `fit`. Such a parameter has an axis for the levels, after any for the subjects.
        formula: As in `fit`. Its coefficients are parameters, such as "gamma:age".
        subjects: With a world: how many subjects, `blocks` for each, and `trials` in a block.
            With one subject's trials: how many subjects get them.
        hazard: With a world: how often its state is drawn afresh. The default is the model's.
        seed: A whole number or a JAX key.
    """
    model = checked_model(model)
    design_key, response_key = jax.random.split(checks.as_key(seed))
    shown = design_of(model, design, (subjects, blocks, trials), hazard, design_key)
    if not shown.drawn and subjects not in (1, have := len(shown.trials.subjects)):
        if have > 1:
            raise checks.InputError(f"subjects is {subjects}, but the design has {have} of its own")
        shown = shown._replace(trials=repeated(shown.trials, checks.count("subjects", subjects)))
    response = response_for(response, design, shown)
    return answered(model, shown, response, parameters, response_key, by, formula)


class Shown(NamedTuple):
    """Trials that await responses. `hidden` has, by row, what was drawn and fits in no column."""

    trials: Trials
    drawn: bool
    hidden: Mapping[str, np.ndarray]


def repeated(trials: Trials, subjects: int) -> Trials:
    """Each of so many subjects gets all of the design's blocks."""
    limits.fits(100 * subjects * len(trials), "this study")
    rows, table = np.tile(np.arange(len(trials)), subjects), trials._table
    frame = table.frame.iloc[rows].assign(subject=np.repeat(np.arange(subjects) + 1, len(trials)))
    if len(trials.subjects) > 1:
        frame["block"] = table.places[0][rows]
    evidence = jax.tree.map(lambda leaf: leaf[rows], trials._evidence)
    return dataclasses.replace(trials._with_frame(frame.reset_index(drop=True)), _evidence=evidence)


def response_for(response: Response | str | None, design: Any, shown: Shown) -> Response:
    if isinstance(design, Task):
        return design.response(*[] if response is None else [response])
    trials = shown.trials
    return named([response or trials._task.default_response(None)], trials._spec, trials._table)


def answered(
    model: Updater,
    shown: Shown,
    response: Response,
    parameters: Mapping[str, Numbers] | None,
    key: Key,
    by: By = None,
    formula: Formulas = None,
) -> Trials:
    trials, table = shown.trials, shown.trials._table
    study = study_of(model, trials, response, by, formula, unanswered=True)
    values, schema = checked_values(study, trials, parameters), table.columns
    if schema.chooses and (schema.done not in table or {*schema.responses} & {*study.columns}):
        study, mode = _closed_loop(study, shown)
    else:
        mode = replicating(study, trials)
    drawn = jax.device_get(trial_samples(study, values, mode, key))
    columns = {name: table.cells(name, x[table.places]) for name, x in drawn.items()}
    if response.scores_observations:
        column = study.columns[0]
        columns[column] = pd.Series(columns[column], table.frame.index).mask(
            table.frame[column].isna()
        )
        trials = dataclasses.replace(trials, _evidence=None)
    return trials._with(**columns)


def _closed_loop(study: Study, shown: Shown) -> tuple[Study, Mode]:
    """Every trial is played, and the task can read its schedule."""
    trials, table = shown.trials, shown.trials._table
    if absent := [x for x in table.columns.responses if x not in study.columns]:
        raise checks.InputError(f"simulating this task needs a {absent[0]} among its responses")
    if trials._evidence is not None:
        raise checks.InputError("the trials' own evidence cannot follow from other choices")
    schedule = {name: table.numbers(table.spelling(name)) for name in table.columns.schedule}
    for name, values in schedule.items():
        table.refuse(np.isnan(values), table.spelling(name), "is empty")
    trial = study.script.trial
    cells = trial.values | jax.tree.map(jnp.asarray, by_block(table, {**schedule, **shown.hidden}))
    present = dict.fromkeys(cells, jnp.ones(table.rows.shape, bool))
    script = study.script._replace(trial=dataclasses.replace(trial, values=cells, present=present))
    return dataclasses.replace(study, script=script), Interact(task=trials._task)


def design_of(
    model: Updater, design: Any, shape: tuple[int, int, int], hazard: Numbers, key: Key
) -> Shown:
    world, own_hazard = environment_of(checked_model(model))
    design = world if design is None else design
    if design is None:
        raise checks.InputError(
            f"{type(model).__name__} has no world; pass one, or trials, as the second argument"
        )
    task = design if isinstance(design, Task) else _task_around(design, model)
    if task is None or not task.can_draw:
        return Shown(as_trials(design, judge_responses=False), False, {})
    sizes = tuple(map(checks.count, ("subjects", "blocks", "trials"), shape))
    limits.fits(100 * math.prod(sizes), "this study")
    hazard, keys = (
        own_hazard if hazard is None else hazard,
        jax.random.split(key, math.prod(sizes[:2])),
    )
    order: list[str] = []

    def block(key: Key) -> dict[str, Any]:
        order.extend(columns := task.draw(key, sizes[2], hazard))
        return columns

    drawn = jax.device_get(jax.vmap(block)(keys))
    drawn = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), drawn)
    evidence = drawn.pop("evidence", None)
    columns = {x: drawn.pop(x) for x in order if x in drawn and np.ndim(drawn[x]) < 2}
    subject, number, trial = np.indices(sizes).reshape(3, -1) + 1
    labels = np.array([f"s{i:0{len(str(sizes[0]))}}" for i in range(sizes[0] + 1)])
    frame = pd.DataFrame({"subject": labels[subject], "block": number, "trial": trial, **columns})
    trials = task.adopt(Trials._of(frame, task=task))
    task.check_drawn(trials._table)
    return Shown(trials if evidence is None else trials.with_evidence(evidence), True, drawn)


def _task_around(world: Any, model: Updater) -> Task | None:
    found = (TASKS.load(name).around(world, model) for name in TASKS)
    return next(
        filter(None, found), Task.around(world, model) if isinstance(world, World) else None
    )
