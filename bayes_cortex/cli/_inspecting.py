"""The `inspect` command."""

import dataclasses
import shlex
import warnings
from contextlib import suppress

import numpy as np

import bayes_cortex as bc
from bayes_cortex.cli import _flags, _reading
from bayes_cortex.cli._options import Answer, Setup, Source
from bayes_cortex.cli._terminal import say
from bayes_cortex.cli._wording import in_flags
from bayes_cortex.data._origin import Origin
from bayes_cortex.data._overview import counted, counts, roles
from bayes_cortex.data._series import Series, is_stream
from bayes_cortex.data.rules._options import OtherTaskError, in_brief
from bayes_cortex.study._read import trials_in

_FIRST_MODELS = {
    "symbols": ["counts", "cloned", "bcpnn", "delta"],
    "bandit": ["rescorla-wagner", "kalman", "bayes"],
}


def inspect(source: Source, setup: Setup) -> None:
    if is_stream(how := _reading.format_of(source)):
        say(f"{source.file}: a stream of {Series(how).rows:,} values.")
        _say_next("run", source, "--model", "sequence", "--out", "anomalies.csv")
        return
    with warnings.catch_warnings(
        action="ignore", category=bc.ReadWarning
    ):  # They are listed below.
        name, trials, unused = _read(source, setup)
    origin = Origin.of(trials._table)
    say(f"{origin.source}: {origin.rows:,} rows in {counted(origin.files, 'file')}")
    say(f"{counts(trials._table)}\nSubjects: {in_brief(trials.subjects)}\n")
    for role in roles(trials._table, origin):
        say(f"  {role.name:<12} {role.column:<28} {role.values}".rstrip())
    ours = {*origin.columns, *origin.columns.values(), "subject", "block", "trial"}
    if others := [x for x in trials._table.frame if x not in ours]:
        say(f"\nOther columns, for --where, --by and --formula: {in_brief(others, 20)}")
    say("\nLeft out or guessed:" if origin.notes else "\nLeft out or guessed: nothing")
    for note in origin.notes:
        say(f"  - {in_flags(note)}")
    if unused:
        say(f"Not used: {in_brief(unused, 20)}")

    if setup.task is None:
        other = ", or urn with its --validity" if name == "coin" else ""
        say(f"\nThe table suits --task {name}{other}.")
    setup = dataclasses.replace(setup, task=name)
    say(f"\n{_reading.task(setup, trials)}")
    words, answered = _flags.spelled(setup), trials._task.columns.done in trials._table.frame
    answer = Answer() if answered else Answer(["rt" if "rt" in trials._table.frame else "evidence"])
    words += _flags.spelled(answer)
    if len(trials._table.rows) > 1:
        words += _flags.spelled(model=_FIRST_MODELS.get(name), out="results")
        _say_next("compare", source, *words)
    else:
        _say_next("fit", source, *words, "--model", _FIRST_MODELS.get(name, ["bayes"])[0])


def _read(source: Source, setup: Setup) -> tuple[str, bc.Trials, list[str]]:
    """The task that was named, or the first that suits; its trials; and the files left out."""

    def read(task: str | None) -> tuple[bc.Trials, list[str]]:
        how = _reading.format_of(source, task)
        return trials_in(how, task)[0], how.unused

    if setup.task:
        return setup.task, *read(setup.task)
    try:
        trials, unused = read(None)
    except OtherTaskError as error:
        with suppress(bc.InputError):
            return error.task, *read(error.task)
        raise
    seen = trials._table.frame["observation"].dropna()
    if seen.isin((0, 1)).all():
        return "coin", trials, unused
    task = "gaussian" if np.any(seen % 1) or seen.nunique() > 12 else "symbols"
    return task, *read(task)


def _say_next(command: str, source: Source, *words: str) -> None:
    line = shlex.join(["bayes-cortex", command, str(source.file), *_flags.spelled(source), *words])
    say(f"\nNext:\n  {line}")
