"""Turn a file and the flags that describe its study into a `Task`."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

import bayes_cortex as bc
from bayes_cortex.cli import _flags
from bayes_cortex.cli._options import Answer, Setup, Source
from bayes_cortex.cli._own import is_own
from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.data._format import Format
from bayes_cortex.data._members import paths_of, would_read
from bayes_cortex.data.rules._text import text_of, without_zeros
from bayes_cortex.study._read import trials_in
from bayes_cortex.tasks._list import class_of

_OF_THE_TABLE = ("task", "min_rt", "rt_where")


def format_of(source: Source, task: str | None = None, judge_responses: bool = True) -> Format:
    options: dict[str, Any] = dict(vars(source))
    where: dict[str, list[str]] = {}
    for text in options.pop("where") or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise bc.InputError(f"--where is {text!r}, but must be COLUMN=VALUE or COLUMN!=VALUE")
        where.setdefault(name, []).append(value)
    file, columns = options.pop("file"), _flags.pairs("column", options.pop("column"))
    return Format(
        file,
        class_of(task).columns,
        columns,
        where=where,
        judge_responses=judge_responses,
        **options,
    )


def inputs(source: Source, outputs: list[Path], *others: Path) -> list[Path]:
    """The study's files on disk, and the `others` that are read. No output may be among them."""
    how = format_of(source)
    if inside := [x for x in outputs if would_read(how, x)]:
        raise bc.InputError(f"{inside[0]}: lies inside the study {source.file}; write it elsewhere")
    files, existing = [*paths_of(how), *others], list(filter(os.path.exists, outputs))
    if both := [x for x in files if os.path.exists(x) and any(map(x.samefile, existing))]:
        raise bc.InputError(
            f"{both[0]}: the output would overwrite this input; choose another name"
        )
    return files


def task(setup: Setup, trials: bc.Trials | None, **more: Any) -> bc.Task:
    flags = {x: value for x, value in _flags.given(setup).items() if x not in _OF_THE_TABLE}
    flags |= {x: _flags.number_or_column(flags[x]) for x in flags.keys() & {"validity", "noise"}}
    return bc.Task(setup.task, trials and _without_excluded_times(trials, setup), **flags, **more)


def _without_excluded_times(trials: bc.Trials, setup: Setup) -> bc.Trials:
    if setup.min_rt is None and not setup.rt_where:
        return trials
    times = trials._table.numbers("rt")
    kept = times > (-math.inf if setup.min_rt is None else setup.min_rt)
    for name, value in _flags.pairs("rt-where", setup.rt_where, "COLUMN=VALUE").items():
        codes, labels = trials._table.codes(trials._table.spelling(name))
        words = list(map(_word, labels))
        checks.one_of(f"--rt-where {name}", _word(value), *words)
        kept &= codes == words.index(_word(value))
    return trials._with(rt=np.where(kept, times, np.nan))


def _word(label: Any) -> str:
    text = without_zeros(text_of(label)).casefold()
    return {"true": "1", "false": "0"}.get(text, text)


def is_judged(answer: Answer) -> bool:
    """Whether responses must be probabilities or binary choices."""
    return not any(x in ("evidence", "rt") or is_own(x) for x in answer.response or ())


def require_times(setup: Setup, responses: list[str]) -> None:
    """The flags that exclude times need a response that reads them."""
    if not any("rt" in x.split("+") or is_own(x) for x in responses):
        excluding = _flags.given(setup).keys() & {"min_rt", "rt_where"}
        _flags.refuse_idle(excluding, "without --response rt")


def require_useful_grid(setup: Setup, task: bc.Task) -> None:
    """A fit's time grows with the grid, whose error falls as the square of its spacing."""
    scale = task.spec.scale
    if setup.points and setup.points > math.ceil((scale.high - scale.low) / scale.noise):
        limits.within("points", setup.points, "--points", "choose fewer")


def load(source: Source, setup: Setup, answer: Answer) -> bc.Task:
    """The task of a study that is to be fitted."""
    trials = trials_in(format_of(source, setup.task, is_judged(answer)), setup.task)[0]
    require_times(setup, answer.response or [trials._task.default_response(trials._table)])
    require_useful_grid(setup, found := task(setup, trials))
    return found
