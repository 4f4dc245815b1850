"""How a study would be read, and what to do with it next."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

import bayes_cortex as bc
from bayes_cortex.data._columns import KEYS
from bayes_cortex.data._origin import Origin
from bayes_cortex.data._overview import counted, counts, roles
from bayes_cortex.data._series import Series
from bayes_cortex.data.rules._options import OtherTaskError, in_brief
from bayes_cortex.models._list import USUAL
from bayes_cortex.study._read import trials_in
from bayes_cortex.workflows._options import OF_READING, Options, take
from bayes_cortex.workflows._reading import checked_settings, format_of, holds_stream


class Inspection(NamedTuple):
    """`text` describes the study. `workflow` names the one to run next, with these `options`."""

    text: str
    workflow: str
    options: Options

    def __repr__(self) -> str:
        return self.text


def inspect(
    path: str | PathLike[str],
    task: Any = None,
    *,
    settings: Mapping[str, Any] | None = None,
    **options: Any,
) -> Inspection:
    """Describe a study's columns, and what was left out or guessed. Nothing is fitted.

    The arguments are those of `read_task`. Without a task, it takes the first that suits.
    """
    reading, suggested = take(options, OF_READING), {}
    if holds_stream(stream := format_of(path, reading), task):
        text = f"{path}: a stream of {Series(stream).rows:,} values."
        return Inspection(text, "run", {"model": "sequence", "out": "anomalies.csv"})
    with warnings.catch_warnings(action="ignore", category=bc.ReadWarning):  # They are listed.
        if task is None:
            task, remark = _suitable(path, reading)
            suggested["task"] = task
        trials = trials_in(source := format_of(path, reading, task), task)[0]
    lines = list(_described(trials, source.unused))
    if suggested:
        lines.append(f"\nThe table suits `task={task!r}`{remark}.")
    found, table = (
        bc.Task(task, trials, **options | checked_settings(task, settings)),
        trials._table,
    )
    text = "\n".join([*lines, f"\n{found}"])

    if found.columns.done not in table:
        suggested["response"] = "rt" if "rt" in table else "evidence"
    models = list(found.first_models) or (["MODULE:NAME"] if found.world is None else [])
    if len(table.rows) > 1:
        return Inspection(text, "compare", suggested | {"models": models, "out": "results"})
    return Inspection(text, "fit", suggested | {"model": (models or USUAL)[0]})


def _described(trials: bc.Trials, unused: list[str]) -> Iterator[str]:
    origin = Origin.of(table := trials._table)
    yield f"{origin.source}: {origin.rows:,} rows in {counted(origin.files, 'file')}"
    yield f"{counts(table)}\nSubjects: {in_brief(trials.subjects)}\n"
    for role in roles(table, origin):
        yield f"  {role.name:<12} {role.column:<28} {role.values}".rstrip()
    ours = {*origin.columns, *origin.columns.values(), *KEYS}
    if others := [x for x in table.frame if x not in ours]:
        yield f"\nOther columns, for `where=`, `by=` and `formula=`: {in_brief(others, 20)}"
    yield "\nLeft out or guessed:" if origin.notes else "\nLeft out or guessed: nothing"
    yield from (f"  - {note}" for note in origin.notes)
    if unused:
        yield f"Not used: {in_brief(unused, 20)}"


def _suitable(path: str | PathLike[str], reading: Options) -> tuple[str, str]:
    """The first task that suits the table, and a remark on any other."""
    try:
        trials = trials_in(format_of(path, reading))[0]
    except OtherTaskError as error:
        with suppress(bc.InputError):
            trials_in(format_of(path, reading, error.task), error.task)
            return error.task, ""
        raise
    seen = trials._table.frame[trials._task.columns.seen].dropna()
    if seen.isin((0, 1)).all():
        return "coin", ", or urn with its `validity=`"
    return "gaussian" if np.any(seen % 1) or seen.nunique() > 12 else "symbols", ""
