"""Turn flags into trials, models and fits."""

import warnings
from pathlib import Path
from typing import Any

import bayes_cortex as bc
from bayes_cortex.cli._options import Fitting, Model, Pooling, Setup, Task
from bayes_cortex.inference._responses import Response, as_response

_DEFAULTS: dict[Model, dict[str, float]] = {
    Model.BAYES: {"hazard": 0.0},
    Model.OVERREACTION: {"gamma": 0.1, "hazard": 0.0},
    Model.SURPRISE_RESET: {"threshold": 1.0},
    Model.DELTA: {"rate": 0.1},
    Model.BCPNN: {"rate": 0.1},
}


def load(file: Path, setup: Setup) -> tuple[bc.Trials, bc.World]:
    if setup.task is None:
        raise bc.InputError("this model needs --task coin or --task urn")
    if setup.task is Task.COIN:
        if setup.validity is not None:
            raise bc.InputError("--validity belongs to --task urn")
        return bc.read_trials(file), bc.tasks.coin(setup.low, setup.high, setup.points)
    if (setup.low, setup.high, setup.points) != (Setup.low, Setup.high, Setup.points):
        raise bc.InputError("--low, --high and --points belong to --task coin")
    if setup.validity is None:
        raise bc.InputError("--task urn needs --validity: a number, or a column's name")
    trials = bc.read_trials(file)
    try:
        validity = float(setup.validity)
    except ValueError:
        names = {name.lower(): name for name in trials.to_frame()}
        column = names.get(setup.validity.lower(), setup.validity)
        with trials._naming_rows(validity=column):
            evidence = bc.tasks.urn_evidence(
                trials._numbers("observation"), trials._numbers(column)
            )
        return trials.with_evidence(evidence), bc.World([0.5, 0.5], values=[0, 1])
    return trials, bc.tasks.urn(validity)


def updater(name: Model, world: bc.World, setup: Setup) -> bc.Updater:
    values = dict(_DEFAULTS[name])
    for flag in ("hazard", "gamma", "threshold", "rate"):
        if (value := getattr(setup, flag)) is not None:
            if flag not in values:
                raise bc.InputError(f"--model {name} has no --{flag}")
            values[flag] = value
    if name is Model.DELTA:
        return bc.DeltaRule(**values)
    if name is Model.BCPNN:
        return bc.BCPNN(values["rate"])
    if name is Model.SURPRISE_RESET:
        return bc.SurpriseReset(world, temperature=setup.temperature, **values)
    return bc.Bayes(world, **values) if name is Model.BAYES else bc.Overreaction(world, **values)


def _response(trials: bc.Trials, how: Fitting) -> Response:
    values = trials._numbers("response")
    if isinstance(as_response(how.response, values), bc.SoftmaxChoice):
        if how.autocorrelated:
            raise bc.InputError("--autocorrelated belongs to --response report")
        return bc.SoftmaxChoice(lapse=0.05 if how.lapse else None)
    if how.lapse:
        raise bc.InputError("--lapse belongs to --response choice")
    # Noise may carry a report of a probability somewhat past 0 or 1, but not this far.
    if (far := abs(values - 0.5) > 2).any():
        row = int(far.argmax())
        cause = f"is {values[row]:g}, but reports are probabilities; rescale them to lie in 0 to 1"
        raise trials._error(row, "response", cause)
    return bc.GaussianReport(rho=0.5 if how.autocorrelated else None)


def fit(model: bc.Updater, trials: bc.Trials, how: Fitting) -> bc.Fit:
    pooling: Any = how.pooling or (Pooling.PARTIAL if trials.subjects[1:] else Pooling.COMPLETE)
    method: Any = how.method
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
        return bc.fit(
            model,
            trials,
            response=_response(trials, how),
            method=method.value,
            pooling=pooling.value,
            warmup=how.warmup,
            draws=how.draws,
            seed=how.seed,
        )
