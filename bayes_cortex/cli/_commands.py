"""What each command does."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, logit

import bayes_cortex as bc
from bayes_cortex.cli import _build, _report
from bayes_cortex.cli._options import Fitting, Method, Model, Pooling, Scoring, Setup, Task
from bayes_cortex.inference._compare import require_blocks
from bayes_cortex.inference._likelihood import lay_out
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
    table = trials.to_frame()
    for column, values in outputs.items():
        if column in table:
            raise bc.InputError(f"{file}: there is a column {column!r} already; rename it")
        table[column] = np.asarray(values)[trials._places]
    with staged(out.parent) as folder:
        write_csv(table, folder / out.name)
    print(f"Wrote {len(table)} rows to {out}")


def demo(out: Path, seed: int) -> None:
    setup, typical = Setup(Task.COIN, low=0.1, high=0.9, points=16), 0.2
    gamma = expit(np.random.default_rng(seed).normal(logit(typical), 0.5, size=6))
    model = bc.Overreaction(bc.tasks.coin(setup.low, setup.high, setup.points), typical)
    trials = bc.simulate(
        model,
        response=bc.GaussianReport(sigma=0.05),
        parameters={"gamma": gamma},
        subjects=len(gamma),
        blocks=8,
        trials=25,
        hazard=0.05,
        seed=seed,
    )
    file = out / "study.csv"
    text = trials.to_frame().drop(columns="state").round(3).to_csv(index=False, lineterminator="\n")
    if file.is_file() and file.read_bytes() != text.encode():
        raise bc.InputError(f"{file}: holds other data; remove it, or choose another --out")
    with staged(out) as folder:
        (folder / file.name).write_bytes(text.encode())
    how = Fitting(Method.NUTS, Pooling.PARTIAL, warmup=125, draws=400, seed=seed)
    print(
        f"Simulated {len(gamma)} subjects who overreact, with gamma near {typical}, in {file}.\n\n"
        f"$ bayes-cortex compare {file} --task coin --low {setup.low} --high {setup.high} --points "
        f"{setup.points} --warmup {how.warmup} --draws {how.draws} --seed {seed} --out {out}\n",
        flush=True,
    )
    compare(file, setup, list(Model), how, None, 5, out)


def _refuse_to_overwrite(file: Path, targets: list[Path]) -> None:
    if any(target.exists() and target.samefile(file) for target in targets):
        raise bc.InputError(f"{file}: the output would overwrite this input; choose another --out")
