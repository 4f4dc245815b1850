"""The `fit` and `compare` commands."""

import dataclasses
import warnings
from pathlib import Path
from typing import Literal

import bayes_cortex as bc
from bayes_cortex.analysis._compare import require_blocks
from bayes_cortex.cli import _build, _report
from bayes_cortex.cli._options import Fitting, Pooling, Setup, Source
from bayes_cortex.cli._terminal import say
from bayes_cortex.study._trials import scored
from bayes_cortex.tables._write import staged


def fit(
    source: Source, setup: Setup, name: str, how: Fitting, as_json: bool, save: Path | None
) -> None:
    _build.refuse_to_overwrite([source.file], [save] if save else [])
    trials, brief = _build.load(source, setup, how.response)
    model = _build.updater(name, brief, setup)
    result = _build.fit(model, trials, how, *_build.conditions(how, trials, [model]))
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
    folds: int,
    out: Path,
) -> None:
    trials, brief = _build.load(source, setup, how.response)
    several = Pooling.NONE if how.method == "search" else Pooling.PARTIAL
    pooling = how.pooling or (several if trials.subjects[1:] else Pooling.COMPLETE)
    how = dataclasses.replace(how, method=how.method or "nuts", pooling=pooling)
    models = {name: _build.updater(name, brief, setup) for name in names}
    conditions = dict(zip(models, _build.conditions(how, trials, models.values()), strict=True))
    require_blocks(scored(trials, how.response)[0], unpooled=pooling is Pooling.NONE)
    if score == "loo" and how.method != "nuts":
        raise bc.InputError("--score loo needs --method nuts")
    with staged(out) as folder:
        fits = {
            name: _build.fit(model, trials, how, conditions[name]) for name, model in models.items()
        }
        with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
            table = bc.compare(fits, method=score, folds=folds, seed=how.seed or 0)
        _report.print_comparison(table, fits)
        _report.write_comparison(table, fits, folder)
        _build.refuse_to_overwrite([source.file], [out / file.name for file in folder.iterdir()])
    say(f"\nEstimates, posteriors and figures are in {out}")
