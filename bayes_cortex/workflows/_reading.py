"""Read a study's files as a `Task`."""

import dataclasses
from collections.abc import Mapping
from os import PathLike
from typing import Any

import bayes_cortex as bc
from bayes_cortex.data._format import Format
from bayes_cortex.data._series import is_stream
from bayes_cortex.responses._named import named
from bayes_cortex.storage._files import as_path
from bayes_cortex.study._read import trials_in
from bayes_cortex.tasks._list import TASKS, class_of
from bayes_cortex.workflows import _options
from bayes_cortex.workflows._options import OF_READING, OF_TIMES, Options, as_list, refuse, take


def read_task(
    path: str | PathLike[str] | None,
    task: Any = None,
    *,
    response: Any = None,
    settings: Mapping[str, Any] | None = None,
    **options: Any,
) -> bc.Task:
    """Return a task with the trials in a study's files, which no workflow will then write over.

    Args:
        path: As in `bc.read_trials`. With None, the task has only any trials that it came with.
        task: A name, or your own class, or an instance whose settings are kept.
        response: What will be fitted, or a list of two. It decides how responses are checked.
        settings: Your own task's, if their names are also those of other options.
        **options: Those of `bc.read_trials` and of `bc.Task`.
    """
    reading, responses = take(options, OF_READING), as_list(response)
    options |= checked_settings(task, settings)
    _options.require_within_limits(options)
    if path is None:
        refuse(reading, "without a file")
        trials = getattr(task, "_trials", None)
    else:
        trials = trials_in(format_of(path, reading, task, are_probabilities(responses)), task)[0]
    found = bc.Task(task, trials, **options)
    found._path = None if path is None else as_path(path)
    if times := take(options, OF_TIMES):
        require_timed(times, found, found.response(*responses))
    _options.require_useful_grid(found, options.get("points"))
    return found


def checked_settings(task: Any, settings: Mapping[str, Any] | None) -> Options:
    names = [field.name for field in dataclasses.fields(class_of(task))]
    if unknown := [x for x in settings or {} if x not in names]:
        known = ", ".join(names) or "none"
        raise bc.InputError(f"the task has no setting {unknown[0]!r}; it has {known}")
    return dict(settings or {})


def format_of(path: Any, reading: Options, task: Any = None, judge: bool = True) -> Format:
    return Format(as_path(path), class_of(task).columns, judge_responses=judge, **reading)


def are_probabilities(responses: list[Any]) -> bool:
    """Whether, beside observations of 0 and 1, responses must be probabilities or choices."""
    return not responses or named(responses, bc.TaskSpec()).is_probability


def require_timed(times: Options, task: bc.Task, response: bc.Response | None) -> None:
    """The options that exclude times need a response that reads them."""
    table = task.trials._table
    if response is None or "rt" not in (*response.columns(table), *response.covariates):
        refuse(times, "without `response='rt'`")


def is_own(task: Any) -> bool:
    """Whether it is of a user's own class."""
    kind = class_of(task)
    return kind is not bc.Task and TASKS.name_of(kind) is None


def holds_stream(source: Format, task: Any) -> bool:
    """A user's own task may have a column `value`."""
    return not is_own(task) and is_stream(source)
