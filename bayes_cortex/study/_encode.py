"""From a table's columns to a `Trial` with an entry for each row, and what a model sees of it."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayes_cortex.agent._response import Response
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import Checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Tree
from bayes_cortex.data._table import Rows, Table
from bayes_cortex.data.rules._values import narrowed
from bayes_cortex.tasks._trials import Trials


def encoded(
    trials: Trials,
    response: Response | None = None,
    recorded: Mapping[str, Rows] | None = None,
) -> Trial:
    """The task's columns and the response's. Those that are yet to be drawn hold stand-ins."""
    table, task = trials._table, trials._task
    schema, parts = task.columns, () if response is None else response.parts
    covariates = dict(task.covariates) | {x: x for part in parts for x in part.covariates}
    aliases = {"observation": schema.seen, "response": schema.done}
    aliases |= {name: table.spelling(column) for name, column in covariates.items()}
    aliases = {x.column: table.spelling(x.column) for x in parts} | aliases

    is_open = schema.chooses and not any(x in table for x in schema.measures)
    cells = {x: np.zeros(len(table)) if is_open else table.values(x) for x in schema.learned}
    observed = ~np.isnan([*cells.values()]).any(axis=0)
    for column in (aliases[name] for name in covariates):
        cells[column] = table.numbers(column)
        table.refuse(np.isnan(cells[column]) & observed, column, "is empty")
    for column in () if response is None else response.columns(table):
        cells.setdefault(column, (recorded or {}).get(column, np.ones(len(table))))

    values = {name: _with_stand_ins(table, name, x) for name, x in cells.items()}
    if is_bare(trials) and response is not None and response.scores_observations:
        values[schema.seen] = trials._evidence
    present: Any = {name: ~np.isnan(x) for name, x in cells.items()}
    return Trial(values, present, tuple(aliases.items()))


def is_bare(trials: Trials) -> bool:
    """Whether the trials' own evidence is one array, which can stand for their observations."""
    return hasattr(trials._evidence, "dtype") and not trials._task.columns.chooses


def _with_stand_ins(table: Table, column: str, values: Rows) -> Any:
    missing, schema = np.isnan(values), table.columns
    values = np.where(missing, 1 if missing.all() else values[missing.argmin()], values)
    if column in schema.labels:
        return values.astype(np.int32)
    is_whole = column in schema.observations and schema.may_be_binary and not schema.chooses
    return narrowed(values) if is_whole else values


def observed_rows(trials: Trials, trial: Trial) -> Any:
    """A flag for each row, or None if all are."""
    observed = np.all([trial.has(x) for x in trials._task.columns.learned], axis=0)
    return None if observed.all() else observed


def by_block(table: Table, per_row: Tree) -> Tree:
    """Lay rows out as [blocks, steps]. After its end, a block repeats its first row."""
    return jax.tree.map(lambda leaf: leaf[table.padded_rows], per_row)


def observations_of(model: Updater, trials: Trials, trial: Trial | None = None) -> Tree:
    """Check what the model sees, and return that and the observed flags as [blocks, steps]."""
    table, trial = trials._table, encoded(trials) if trial is None else trial
    observed, seen = observed_rows(trials, trial), trials._evidence
    with table.naming_rows():
        seen = trials._task.shown_to(model, trial) if seen is None else seen
        seen = model.prepare(seen, Steps((len(table),), None, observed))
    if isinstance(model, Checks):
        model.check_length(None, Steps(table.rows.shape))
    if not checks.is_traced(seen):
        seen = jax.device_get(seen)
    return jax.tree.map(jnp.asarray, by_block(table, (seen, observed)))
