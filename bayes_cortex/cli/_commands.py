"""What each command does."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import bayes_cortex as bc
from bayes_cortex.cli import _build, _report
from bayes_cortex.cli._options import Fitting, Method, Model, Pooling, Scoring, Setup
from bayes_cortex.inference._compare import require_blocks
from bayes_cortex.inference._likelihood import lay_out
from bayes_cortex.tables._series import read_series
from bayes_cortex.tables._write import staged, write_csv


def fit(file: Path, setup: Setup, name: Model, how: Fitting, as_json: bool) -> None:
    trials, world = _build.load(file, setup)
    result = _build.fit(_build.updater(name, world, setup), trials, how)
    (_report.print_json if as_json else _report.print_fit)(result)
    _report.warn(result.warnings)


def compare(
    file: Path,
    setup: Setup,
    names: list[Model],
    how: Fitting,
    score: Scoring | None,
    folds: int,
    out: Path,
) -> None:
    trials, world = _build.load(file, setup)
    require_blocks(trials, unpooled=how.pooling is Pooling.NONE)
    if score is Scoring.LOO and how.method is not Method.NUTS:
        raise bc.InputError("--score loo needs --method nuts")
    models = {name.value: _build.updater(name, world, setup) for name in names}
    with staged(out) as folder:
        fits = {name: _build.fit(model, trials, how) for name, model in models.items()}
        with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
            method: Any = score and score.value
            table = bc.compare(fits, method=method, folds=folds, seed=how.seed)
        _report.print_comparison(table, fits)
        _report.write_comparison(table, fits, folder)
        _refuse_to_overwrite(file, [out / written.name for written in folder.iterdir()])
    print(f"\nEstimates, posteriors and figures are in {out}")


def run(file: Path, setup: Setup, name: Model, out: Path) -> None:
    trials, world = _build.load(file, setup)
    _refuse_to_overwrite(file, [out])
    model = _build.updater(name, world, setup)
    observations, observed = lay_out(model, trials)
    traces = bc.run_batch(model, observations, observed=observed)
    outputs = {"belief": traces.belief.mean, "surprise": traces.surprise}
    if name is Model.SURPRISE_RESET:
        outputs |= {"gate": traces.gate, "assumption_held": traces.assumption_held}
    rows = {column: np.asarray(values)[trials._places] for column, values in outputs.items()}
    _write_beside(trials.to_frame(), rows, file, out)


def run_stream(file: Path, setup: Setup, out: Path) -> None:
    for flag, default in vars(Setup(None, temperature=0.0)).items():
        if getattr(setup, flag) != default:
            raise bc.InputError(f"--model sequence has no --{flag}")
    table = read_series(file)
    _refuse_to_overwrite(file, [out])
    _write_beside(table, dict(bc.sequence.detect(table["value"]).items()), file, out)


def _write_beside(table: Any, columns: dict[str, Any], file: Path, out: Path) -> None:
    for name in columns.keys() & set(table):
        raise bc.InputError(f"{file}: there is a column {name!r} already; rename it")
    with staged(out.parent) as folder:
        write_csv(table.assign(**columns), folder / out.name)
    print(f"Wrote {len(table)} rows to {out}")


def _refuse_to_overwrite(file: Path, targets: list[Path]) -> None:
    if any(target.exists() and target.samefile(file) for target in targets):
        raise bc.InputError(f"{file}: the output would overwrite this input; choose another --out")
