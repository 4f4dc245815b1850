"""The `fit` and `compare` commands."""

import dataclasses
import shlex
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

import bayes_cortex as bc
from bayes_cortex.analysis._compare import require_blocks
from bayes_cortex.analysis._selection import can_select
from bayes_cortex.cli import _build, _flags, _reading, _report, _resume, _warned
from bayes_cortex.cli._options import Answer, Fitting, Pooling, Setup, Source, Variant
from bayes_cortex.cli._outputs import Results, claimed
from bayes_cortex.cli._own import labelled, shown
from bayes_cortex.cli._terminal import say
from bayes_cortex.cli._wording import in_flags
from bayes_cortex.data._origin import Origin, short_name
from bayes_cortex.data._warnings import noted
from bayes_cortex.storage._files import require_writable

# The values of --method that may lead to importance sampling.
_WEIGHING = (None, "auto", "importance")


def fit(
    source: Source,
    setup: Setup,
    name: str,
    variant: Variant,
    answer: Answer,
    how: Fitting,
    as_json: bool,
    save: Path | None,
) -> None:
    _flags.require_sizes(setup, how)
    _flags.require_settings_apply(how)
    with claimed(save, ".safetensors") if save else nullcontext():
        if save:
            _reading.inputs(source, [save], *_resume.own_files(name, *answer.response or ()))
        task = _build.load(source, setup, answer)
        (entrant,) = _build.entrants(task, [name], variant, answer, how).values()
        result = _build.fit(entrant, task.trials, how)
        (_report.print_json if as_json else _report.print_fit)(result, task)
        _report.warn(result.warnings)
        if save:
            bc.save(save, result)


def compare(
    source: Source,
    setup: Setup,
    names: list[str],
    variant: Variant,
    answer: Answer,
    how: Fitting,
    score: Literal["loo", "kfold"] | None,
    folds: int | None,
    out: Path,
    hold_out: Literal["block", "subject"] = "block",
    asides: tuple[Any, ...] = (),
) -> None:
    from bayes_cortex.reporting._page import Work, page

    _flags.require_sizes(setup, how)
    _flags.require_settings_apply(how)
    _require_scoring(how, score, folds, hold_out)
    results, seed = Results(out, "compare"), how.seed or 0
    may_select = how.method in _WEIGHING and how.pooling != Pooling.COMPLETE and len(names) > 1
    files = _report.files_of(labelled(names), may_select)
    with results.claimed(files):
        require_writable(out / _resume.FOLDER / "fit")
        own = _resume.own_files(*names, *answer.response or ())
        inputs = _reading.inputs(source, [out / x for x in files], *own)
        task = _build.load(source, setup, answer)
        entrants = _build.entrants(task, names, variant, answer, how)
        _require_responses(task.trials, next(iter(entrants.values())).response, how, hold_out)

        work = _resume.fingerprint(inputs, source, setup, variant, answer, how)
        _report.print_task(task)
        fits = {
            name: _resume.fit_once(out, work, name, x[:2], partial(_build.fit, x, task.trials, how))
            for name, x in entrants.items()
        }
        # Their warnings are shown below the ranking.
        with (
            warnings.catch_warnings(action="ignore", category=bc.FitWarning),
            noted(bc.FitWarning) as raised,
        ):
            table = bc.compare(fits, method=score, hold_out=hold_out, folds=folds or 5, seed=seed)
            selection = bc.select_models(fits, seed=seed) if can_select(fits) else None
        _report.print_comparison(table, fits, selection)
        _report.warn(raised)

        contents = _report.comparison_files(table, fits, selection)
        responses = answer.response and list(map(shown, answer.response))
        words = _flags.spelled(source, setup, model=list(map(shown, names)))
        words += _flags.spelled(variant, dataclasses.replace(answer, response=responses), how)
        words += _flags.spelled(
            score=score,
            folds=folds,
            hold_out=None if hold_out == "block" else hold_out,
            out=short_name(out),
        )
        command = shlex.join(["bayes-cortex", "compare", short_name(source.file), *words])
        done = Work(fits, table, selection, Origin.of(task.trials._table), seed, _warned.so_far())
        about = repr(task) if task.name else ""
        contents[_report.REPORT] = page(
            done._replace(hold_out=hold_out, command=command, task=about, asides=asides),
            wording=in_flags,
        )
        results.write(contents)
        _resume.forget(out)
    say(f"\nEstimates, posteriors and figures are in {out}\nThe report is {out / _report.REPORT}")


def _require_scoring(how: Fitting, score: str | None, folds: int | None, hold_out: str) -> None:
    samples = how.method in (*_WEIGHING, "nuts")
    if score == "loo" and not samples:
        raise bc.InputError("--score loo needs --method nuts, importance or auto")
    if hold_out == "subject" and (how.method not in _WEIGHING or score == "kfold"):
        raise bc.InputError("--hold-out subject needs --method importance, and no --score kfold")
    if folds and samples and score != "kfold":
        _flags.refuse_idle(["folds"], "without --score kfold")


def _require_responses(
    trials: bc.Trials, response: bc.Response, how: Fitting, hold_out: str
) -> None:
    judged, columns = trials, list(response.columns(trials._table))
    for column in columns:
        judged._table.require(column)
    if hold_out == "block":
        answered = judged._table.frame[columns].notna().any(axis=1).to_numpy()
        scores = np.bincount(judged._table.places[0], answered) > 0
        require_blocks(judged, scores, how.pooling == Pooling.NONE)
