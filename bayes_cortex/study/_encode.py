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
    recorded = recorded or {}
    aliases = {"observation": schema.seen, "response": schema.done}
    aliases |= {name: table.spelling(column) for name, column in task.covariates.items()}
    own = (name for part in parts for name in (part.column, *part.covariates))
    aliases = {name: table.spelling(name) for name in own} | aliases

    is_open = is_unplayed(trials)
    cells = {x: np.zeros(len(table)) if is_open else table.values(x) for x in schema.learned}
    scored = {x: recorded.get(x, np.ones(len(table))) for y in parts for x in y.columns(table)}
    is_seen = ~np.isnan([*cells.values()]).any(axis=0)
    needs = [(name, is_seen) for name in task.covariates]
    for part in parts:
        is_scored = ~np.isnan([scored[x] for x in part.columns(table)]).all(axis=0)
        needs += [(name, is_scored) for name in (*schema.covariates, *part.covariates)]
    cells = cells | {x: y for x, y in scored.items() if x not in cells}
    for name, is_needed in needs:
        if (column := aliases[name]) not in (*schema.learned, *scored):
            cells[column] = table.values(column)
            table.refuse(np.isnan(cells[column]) & is_needed, column, "is empty")

    values = {name: _with_stand_ins(table, name, x) for name, x in cells.items()}
    if is_bare(trials) and response is not None and response.scores_observations:
        values[schema.seen] = trials._evidence
    present: Any = {name: ~np.isnan(x) for name, x in cells.items()}
    present |= {name: present[name] & ~np.isnan(x) for name, x in scored.items()}
    return Trial(values, present, tuple(aliases.items()))


def is_unplayed(trials: Trials) -> bool:
    """Whether it is a design whose observations await an agent's choices."""
    schema = trials._task.columns
    return schema.chooses and not any(x in trials._table for x in schema.measures)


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


def observed_rows(trials: Trials) -> Any:
    """A flag for each row, or None if all are."""
    if is_unplayed(trials):
        return None
    observed = ~np.isnan([*map(trials._table.values, trials._task.columns.learned)]).any(axis=0)
    return None if observed.all() else observed


def by_block(table: Table, per_row: Tree) -> Tree:
    """Lay rows out as [blocks, steps]. After its end, a block repeats its first row."""
    return jax.tree.map(lambda leaf: leaf[table.padded_rows], per_row)


def observations_of(model: Updater, trials: Trials, trial: Trial | None = None) -> Tree:
    """Check what the model sees, and return that and the observed flags as [blocks, steps]."""
    table, trial = trials._table, encoded(trials) if trial is None else trial
    observed, seen = observed_rows(trials), trials._evidence
    with table.naming_rows():
        seen = trials._task.shown_to(model, trial) if seen is None else seen
        seen = model.prepare(seen, Steps((len(table),), None, observed))
    if isinstance(model, Checks):
        model.check_length(None, Steps(table.rows.shape))
    if not checks.is_traced(seen):
        seen = jax.device_get(seen)
    return jax.tree.map(jnp.asarray, by_block(table, (seen, observed)))
