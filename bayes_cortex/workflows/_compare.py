"""Fit several models to a task, rank them, and write the results."""

import warnings
from collections.abc import Callable, Iterable
from os import PathLike
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

import bayes_cortex as bc
from bayes_cortex.analysis._compare import require_blocks
from bayes_cortex.analysis._selection import can_select
from bayes_cortex.analysis._verdict import Verdict
from bayes_cortex.core import _checks as checks
from bayes_cortex.data._origin import Origin
from bayes_cortex.data._warnings import noted, warnings_of
from bayes_cortex.storage._files import as_path, require_writable
from bayes_cortex.workflows import _files, _resume
from bayes_cortex.workflows._candidates import Models, by_label, candidates_of, response_of
from bayes_cortex.workflows._fit import method_of
from bayes_cortex.workflows._options import Options, Show, as_list, quiet, refuse, take
from bayes_cortex.workflows._outputs import Results, require_apart


class Comparison(NamedTuple):
    """The fits by name; their `table`, from `bc.compare`; and `bc.select_models`, if it applies."""

    fits: dict[str, bc.Fit]
    table: pd.DataFrame
    selection: bc.Selection | None

    @property
    def verdict(self) -> Verdict:
        """The `best`, the `second`, their `gap` with its `error`, and a `sentence` on them."""
        return Verdict.of(self.table)


def compare(
    task: bc.Task,
    models: Models = None,
    *,
    out: str | PathLike[str],
    score: Literal["loo", "kfold"] | None = None,
    show: Show = quiet,
    command: str = "",
    notes: Iterable[str] = (),
    wording: Callable[[str], str] = str,
    **options: Any,
) -> Comparison:
    """Fit models, rank them on held-out blocks, and write report.html, tables and posteriors.

    If it is cut off, the same call goes on from the fit that it had reached.

    Args:
        task: With its trials, as from `read_task`.
        models: Names or updaters, in a list or by label. The default is the first four names.
        out: The folder. Only the unchanged files of an earlier comparison are replaced.
        score: The `method` of `bc.compare`.
        show: Called with the task before the fits, and the result before it is written.
        command: What the report gives as the way to make it again.
        notes: Further warnings for the report.
        wording: Rewrites each warning for the report.
        **options: Those of `fit`, and `folds` and `hold_out` of `bc.compare`. One that names a
            parameter applies to each model that has it.
    """
    from bayes_cortex.reporting._page import Work, page

    folder, models, asides = as_path(out), by_label(models), options.pop("_asides", ())
    scoring = take(options, ("folds", "hold_out"))
    method, table = method_of(options), task.trials._table
    _require_scoring(method, score, scoring)
    may_select = "subject" in method.leaves_out and options.get("pooling") != "complete"
    names = _files.of_comparison(models, may_select and len(models) > 1)
    seed = {"seed": options["seed"]} if "seed" in options else {}
    with (results := Results(folder, "compare")).claimed(names):
        require_writable(folder / _resume.FOLDER / "fit")
        code = _resume.code_of(task, *models.values(), *as_list(options.get("response")))
        require_apart([folder / x for x in names], task._path, code)
        response = response_of(task, options)
        candidates = candidates_of(task, models, response, options)
        _require_responses(task.trials, response, options, scoring)

        show(task)
        work = _resume.fingerprint(code, Origin.of(table), task.trials, options)
        raised, fits = [*warnings_of(table.frame, table.source), *notes], {}
        # Their warnings follow the ranking, each with its model's name.
        with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
            for name, candidate in candidates.items():
                with noted(bc.ReadWarning) as more:
                    fits[name] = _resume.fit_once(folder, work, name, candidate, task, options)
                raised += more
            with noted(bc.FitWarning) as doubts:
                ranking = bc.compare(fits, method=score, **scoring, **seed)
                selection = bc.select_models(fits, **seed) if can_select(fits) else None
        show(found := Comparison(fits, ranking, selection))
        of_fits = [f"{name}: {text}" for name, x in fits.items() for text in x.warnings]
        for text in of_fits + doubts:
            warnings.warn(text, bc.FitWarning, stacklevel=2)

        with noted(UserWarning) as more:
            contents = _files.comparison_contents(*found)
        done = Work(fits, ranking, selection, Origin.of(table), raised + doubts + more, **seed)
        done = done._replace(command=command, task=repr(task) if task.name else "", asides=asides)
        done = done._replace(hold_out=scoring.get("hold_out", done.hold_out))
        results.write(contents | {_files.REPORT: page(done, wording=wording)})
        _resume.forget(folder)
    return found


def _require_scoring(method: bc.inference.Method, score: str | None, scoring: Options) -> None:
    reweights = "block" in method.leaves_out
    if score == "loo" and not reweights:
        raise bc.InputError("`score='loo'` needs `method='nuts'`, importance or auto")
    if scoring.get("hold_out") == "subject" and (
        "subject" not in method.leaves_out or score == "kfold"
    ):
        raise bc.InputError(
            "`hold_out='subject'` needs `method='importance'`, and no `score='kfold'`"
        )
    if reweights and score != "kfold":
        refuse(scoring.keys() & {"folds"}, "without `score='kfold'`")
    if "folds" in scoring:
        checks.count("folds", scoring["folds"], least=2)


def _require_responses(
    trials: bc.Trials, response: bc.Response, options: Options, scoring: Options
) -> None:
    table = trials._table
    for column in (columns := list(response.columns(table))):
        table.require(column)
    if scoring.get("hold_out") != "subject":
        answered = table.frame[columns].notna().any(axis=1).to_numpy()
        scored = np.bincount(table.places[0], answered) > 0
        require_blocks(trials, scored, options.get("pooling") == "none")
