"""The `fit` and `compare` commands."""

import dataclasses
import warnings
from functools import partial
from pathlib import Path
from typing import Literal

import bayes_cortex as bc
from bayes_cortex.analysis._compare import require_blocks
from bayes_cortex.cli import _build, _report, _resume
from bayes_cortex.cli._options import Fitting, Pooling, Setup, Source
from bayes_cortex.cli._terminal import say
from bayes_cortex.storage._files import require_writable
from bayes_cortex.study._trials import scored
from bayes_cortex.tables._write import staged


def _require_outputs(inputs: list[Path], outputs: list[Path]) -> None:
    _build.refuse_to_overwrite(inputs, outputs)
    for path in outputs:
        require_writable(path)


def fit(
    source: Source, setup: Setup, name: str, how: Fitting, as_json: bool, save: Path | None
) -> None:
    _build.require_sizes(setup, how)
    if save:
        _require_outputs([source.file, *_resume.own_files(name, how.response)], [save])
    trials, brief = _build.load(source, setup, how.response)
    model = _build.updater(name, brief, setup)
    (by,) = _build.conditions(how, trials, [model])
    _build.doubt_temperature(setup, [name])
    _build.doubt_settings(how)
    result = _build.fit(model, trials, how, by)
    (_report.print_json if as_json else _report.print_fit)(result)
    _report.warn(result.warnings)
    if save:
        bc.save(save, result)


def compare(
    source: Source,
    setup: Setup,
    names: list[str],
    how: Fitting,
    score: Literal["loo", "kfold"] | None,
    folds: int | None,
    out: Path,
) -> None:
    _build.require_sizes(setup, how)
    _require_outputs([source.file], [out / file for file in _report.files_of(names)])
    trials, brief = _build.load(source, setup, how.response)
    several = Pooling.NONE if how.method == "search" else Pooling.PARTIAL
    pooling = how.pooling or (several if trials.subjects[1:] else Pooling.COMPLETE)
    how = dataclasses.replace(how, method=how.method or "nuts", pooling=pooling)
    models = {name: _build.updater(name, brief, setup) for name in names}
    conditions = dict(zip(models, _build.conditions(how, trials, models.values()), strict=True))
    require_blocks(scored(trials, how.response)[0], unpooled=pooling is Pooling.NONE)
    if score == "loo" and how.method != "nuts":
        raise bc.InputError("--score loo needs --method nuts")
    _build.doubt_temperature(setup, names)
    _build.doubt_settings(how)
    if folds and how.method == "nuts" and score != "kfold":
        _build.no_effect(["folds"], "without --score kfold")

    fits, response = {}, _build.response(trials, how)
    files = [source.file, *_resume.own_files(*names, how.response)]
    work = _resume.fingerprint(files, dataclasses.astuple(source)[1:], setup, how)
    for name, model in models.items():
        afresh = partial(_build.fit, model, trials, how, conditions[name])
        fits[name] = _resume.fit_once(out, work, name, (model, response), afresh)
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
        table = bc.compare(fits, method=score, folds=folds or 5, seed=how.seed or 0)
    _report.print_comparison(table, fits)
    contents = _report.comparison_files(table, fits)
    with staged(out) as folder:
        for file, data in contents.items():
            (folder / file).write_bytes(data)
    _resume.forget(out)
    say(f"\nEstimates, posteriors and figures are in {out}")
