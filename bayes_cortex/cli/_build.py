"""Turn flags into trials, models and fits."""

import inspect
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import bayes_cortex as bc
from bayes_cortex.cli._options import Fitting, Pooling, Setup, Source, Values
from bayes_cortex.cli._own import is_own, own
from bayes_cortex.cli._terminal import say
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._listing import Listing
from bayes_cortex.core._parameters import look_up, parameters_of, with_values
from bayes_cortex.models._list import MODELS
from bayes_cortex.models.updating._brief import Brief
from bayes_cortex.study._list import RESPONSES, TASKS
from bayes_cortex.study._tasks import seen_by
from bayes_cortex.study.responses._named import usual_name
from bayes_cortex.tables._format import Format
from bayes_cortex.tables._read import trials_in

_SOFTNESS = 0.25


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    for text in (text for text in texts or () if "=" not in text):
        raise bc.InputError(f"--{flag} is {text!r}, but must be NAME=COLUMN")
    pairs: dict[str, str] = {}
    for name, _, column in (text.partition("=") for text in texts or ()):
        if pairs.setdefault(name.strip(), column) != column:
            raise bc.InputError(f"--{flag} gives {name.strip()} two columns; choose one")
    return pairs


def format_of(source: Source, task: str | None = None, judge_responses: bool = True) -> Format:
    options: dict[str, Any] = dict(vars(source))
    where: dict[str, list[str]] = {}
    for text in options.pop("where") or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise bc.InputError(f"--where is {text!r}, but must be COLUMN=VALUE or COLUMN!=VALUE")
        where.setdefault(name, []).append(value)
    file, columns = options.pop("file"), _pairs("column", options.pop("column"))
    return Format(file, task, columns, where=where, judge_responses=judge_responses, **options)


def devices(flag: str | None) -> str | int | None:
    return int(flag) if flag and flag.isdecimal() else flag


def refuse_flags(owner: str, *groups: Any) -> None:
    for group in groups:
        for flag in (
            name
            for name, value in vars(group).items()
            if value != getattr(type(group), name, value)
        ):
            raise bc.InputError(f"{owner} has no --{flag}")


def no_effect(flags: Iterable[str], reason: str) -> None:
    for flag in flags:
        say(f"warning: --{flag} has no effect {reason}", error=True)


def require_sizes(*groups: Any) -> None:
    for group in groups:
        for flag in vars(group).keys() & {"points", "starts", "warmup", "draws"}:
            limits.within("count", min(getattr(group, flag), 1e300), f"--{flag}", "choose fewer")


def doubt_temperature(setup: Setup, names: Iterable[str]) -> None:
    if setup.temperature is not None and "surprise-reset" not in names:
        no_effect(["temperature"], "without --model surprise-reset")


def doubt_settings(how: Fitting) -> None:
    method = how.method or "map"
    unused = ["warmup"] * (method != "nuts") + ["draws"] * (method in ("mle", "map", "search"))
    no_effect(_given(how, *unused), f"with --method {method}")


def refuse_to_overwrite(inputs: Iterable[Path], targets: list[Path]) -> None:
    for file in inputs:
        if os.path.exists(file) and any(os.path.exists(x) and x.samefile(file) for x in targets):
            raise bc.InputError(
                f"{file}: the output would overwrite this input; choose another name"
            )


def number_or_column(text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        return text


def _with_flags(listing: Listing, name: str | None, flags: dict[str, Any], *first: Any) -> Any:
    """Call a listed function with the flags that were given, all of which it must take."""

    def takes(other: str) -> Iterable[str]:
        return inspect.signature(listing.load(other)).parameters

    for flag in (x for x in flags if name not in listing or x not in takes(str(name))):
        owners = " or ".join(other for other in listing if flag in takes(other))
        raise bc.InputError(f"--{flag.replace('_', '-')} belongs to --{listing.kind} {owners}")
    return listing.load(name)(*first, **flags) if name in listing else None


def _given(group: Any, *names: str) -> dict[str, Any]:
    return {x: getattr(group, x) for x in names if getattr(group, x) != getattr(type(group), x)}


def task(setup: Setup, trials: bc.Trials | None) -> tuple[Any, Brief]:
    """The trials with the task's evidence, and what the models are told."""
    flags = _given(setup, "low", "high", "points", "validity")
    flags |= {x: number_or_column(flags[x]) for x in flags.keys() & {"validity"}}
    return _with_flags(TASKS, setup.task, flags, trials) or (trials, Brief())


def load(source: Source, setup: Setup, response: str | None) -> tuple[bc.Trials, Brief]:
    judged = response != "evidence" and not is_own(response)
    return task(setup, trials_in(format_of(source, setup.task, judged))[0])


def updater(name: str, brief: Brief, setup: Setup, given: Values | None = None) -> bc.Updater:
    """With `given` values, it is to be run. Otherwise it is to be fitted."""
    usual = 0.0 if given else _SOFTNESS
    brief = brief._replace(
        model=name, temperature=usual if setup.temperature is None else setup.temperature
    )
    model = own("--model", name, bc.Updater) if is_own(name) else MODELS.load(name)(brief)
    values = {flag: x for flag, x in vars(given or Values()).items() if x is not None}
    for flag in values.keys() - parameters_of(model):
        raise bc.InputError(f"--model {name} has no --{flag}")
    return with_values(model, values)


def response(trials: bc.Trials, how: Fitting) -> Any:
    name, flags = how.response, _given(how, "autocorrelated", "lapse")
    if name is None and "response" not in trials._frame:
        raise bc.InputError(
            f"{trials._source}: there is no column 'response'; pass --column response=NAME, or "
            "--response evidence to fit the observations alone"
        )
    name = name or usual_name(trials._numbers("response"))
    listed = _with_flags(RESPONSES, name, flags)
    if is_own(name):
        return own("--response", name, bc.Response)
    return name if name == "evidence" else listed


def conditions(
    how: Fitting, trials: bc.Trials, models: Iterable[bc.Updater]
) -> list[dict[str, str]]:
    """For each model, those of --by that name one of its parameters or of the response's."""
    given = {name: trials._spelling(column) for name, column in _pairs("by", how.by).items()}
    shared = parameters_of(response(trials, how))
    known = [parameters_of(model) | shared for model in models]
    for name in given:
        look_up({key: leaf for leaves in known for key, leaf in leaves.items()}, name)
    return [{name: column for name, column in given.items() if name in leaves} for leaves in known]


def fit(
    model: bc.Updater, trials: bc.Trials, how: Fitting, by: dict[str, str] | None = None
) -> bc.Fit:
    options: dict[str, Any] = {
        "method": how.method or "map",
        "pooling": (how.pooling or Pooling.COMPLETE).value,
        "response": response(trials, how),
        "devices": devices(how.devices),
        "seed": how.seed or 0,
    }
    options |= {name: getattr(how, name) for name in ("starts", "warmup", "draws")}
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
        return bc.fit(model, seen_by(model, trials), by=by, **options)
