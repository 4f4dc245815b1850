"""Turn flags into trials, models and fits."""

import math
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

import bayes_cortex as bc
from bayes_cortex.cli._options import Answer, Fitting, Pooling, Setup, Source, Values, Variant
from bayes_cortex.cli._own import is_own, own
from bayes_cortex.cli._terminal import say
from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._parameters import Leaf, look_up, parameters_of, with_values
from bayes_cortex.models._list import MODELS
from bayes_cortex.study._answers import usual_name
from bayes_cortex.study._formulas import parameter_of
from bayes_cortex.study.rules._text import text_of, without_zeros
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
            raise bc.InputError(f"{owner} has no --{flag.replace('_', '-')}")


def no_effect(flags: Iterable[str], reason: str) -> None:
    for flag in flags:
        say(f"warning: --{flag} has no effect {reason}", error=True)


def require_sizes(*groups: Any) -> None:
    for group in groups:
        for flag in vars(group).keys() & {"points", "starts", "warmup", "draws"}:
            limits.within(
                "count", min(getattr(group, flag) or 0, 1e300), f"--{flag}", "choose fewer"
            )


def doubt_variant(variant: Variant, names: Iterable[str], task: bc.Task | None) -> None:
    """Name each option that changes none of the models."""
    options, listed = (
        _given(variant, *vars(variant).keys() - {"set"}),
        [x for x in names if x in MODELS],
    )
    for flag, value in options.items():
        others = (
            value + 1
            if flag in ("order", "temperature")
            else 5 - value
            if flag == "levels"
            else False
        )
        pairs = (
            [task.model(name, **{flag: x}) for x in (value, others)] for name in listed if task
        )
        if all(eqx.tree_equal(*pair) for pair in pairs):
            no_effect([flag.replace("_", "-")], "on these models")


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


def _given(group: Any, *names: str) -> dict[str, Any]:
    return {x: getattr(group, x) for x in names if getattr(group, x) != getattr(type(group), x)}


def task(setup: Setup, trials: bc.Trials | None) -> bc.Task:
    flags = _given(setup, "low", "high", "points", "validity", "noise", "prior")
    flags |= {x: number_or_column(flags[x]) for x in flags.keys() & {"validity", "noise"}}
    if setup.task in (None, "urn"):  # The coin's defaults may be spelled out for any binary task.
        flags = dict(flags.items() - {("low", 0), ("high", 1), ("points", 40)})
    return bc.Task(setup.task, trials and _without_excluded_times(trials, setup), **flags)


def _without_excluded_times(trials: bc.Trials, setup: Setup) -> bc.Trials:
    if setup.min_rt is None and not setup.rt_where:
        return trials
    times = trials._numbers("rt")
    kept = times > (-math.inf if setup.min_rt is None else setup.min_rt)
    for name, value in _pairs("rt-where", setup.rt_where).items():
        (codes,), labels = trials._codes(trials._spelling(name))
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


def load(source: Source, setup: Setup, answer: Answer) -> bc.Task:
    return task(setup, trials_in(format_of(source, setup.task, is_judged(answer)))[0])


def _numbers(flag: str, texts: Iterable[str] | None) -> dict[str, float]:
    found = {}
    for text in texts or ():
        name, _, value = text.partition("=")
        if not isinstance(number := number_or_column(value), float):
            raise bc.InputError(f"--{flag} is {text!r}, but must be NAME=NUMBER")
        found[name.strip()] = number
    return found


def updater(name: str, task: bc.Task, variant: Variant, given: Values | None = None) -> bc.Updater:
    """With `given` values, it is to be run. Otherwise it is to be fitted."""
    options = {"temperature": 0.0 if given else _SOFTNESS} | _given(
        variant, *vars(variant).keys() - {"set"}
    )
    model = own("--model", name, bc.Updater) if is_own(name) else task.model(name, **options)
    values = {flag: x for flag, x in vars(given or Values()).items() if x is not None}
    for flag in values.keys() - parameters_of(model):
        raise bc.InputError(f"--model {name} has no --{flag.replace('_', '-')}")
    return with_values(model, values)


def response(task: bc.Task, answer: Answer) -> bc.Response:
    names = [
        x
        for given in answer.response or ()
        for x in ([given] if is_own(given) else given.split("+"))
    ]
    trials = task._prepared.trials
    if (
        not names
        and trials
        and trials._measures[1] not in trials._frame
        and usual_name(trials) != "rt"
    ):
        raise bc.InputError(
            f"{trials._source}: there is no column 'response'; pass --column response=NAME, or "
            "--response evidence to fit the observations alone"
        )
    parts = [own("--response", x, bc.Response) if is_own(x) else x for x in dict.fromkeys(names)]
    return task.response(*parts, **_given(answer, *vars(answer).keys() - {"response"}))


class Entrant(NamedTuple):
    """A model, and the arguments of `bc.fit` that depend on its parameters' names."""

    model: bc.Updater
    response: bc.Response
    options: dict[str, Any]


def with_settings(model: bc.Updater, reply: Any, values: dict[str, float]) -> tuple[Any, Any]:
    """Set those of the values that the model or the response has."""
    own = parameters_of(model)
    theirs = {"response." * (name in own) + name: name for name in parameters_of(reply)}
    model = with_values(model, {name: x for name, x in values.items() if name in own})
    return model, with_values(
        reply, {theirs[name]: x for name, x in values.items() if name in theirs}
    )


def leaves_of(model: bc.Updater, reply: Any) -> dict[str, Leaf]:
    own = parameters_of(model)
    return own | {"response." * (name in own) + name: x for name, x in parameters_of(reply).items()}


def set_values(variant: Variant) -> dict[str, float]:
    return _numbers("set", variant.set)


def entrants(
    task: bc.Task, names: list[str], variant: Variant, answer: Answer, how: Fitting
) -> dict[str, Entrant]:
    """A flag that names a parameter applies to each model that has it. Some model must."""
    reply, models = response(task, answer), {x: updater(x, task, variant) for x in names}
    by = {
        name: task._prepared.trials and task.trials._spelling(x)
        for name, x in _pairs("by", how.by).items()
    }
    formulas = [(parameter_of(text), text) for text in how.formula or ()]
    fixed = [text.partition("=")[0].strip() for text in how.fix or ()]
    values = set_values(variant) | _numbers("fix", [x for x in how.fix or () if "=" in x])
    known = {name: leaves_of(model, reply) for name, model in models.items()}
    for name in (*by, *dict(formulas), *fixed, *values, *(how.free or ())):
        look_up({key: leaf for leaves in known.values() for key, leaf in leaves.items()}, name)
    doubt_variant(variant, names, task)
    return {
        name: Entrant(
            *with_settings(models[name], reply, values),
            {
                "free": [x for x, leaf in leaves.items() if leaf.free or x in (how.free or ())],
                "fixed": [x for x in fixed if x in leaves],
                "by": {x: column for x, column in by.items() if x in leaves},
                "formula": [text for x, text in formulas if x in leaves],
            },
        )
        for name, leaves in known.items()
    }


def fit(entrant: Entrant, trials: bc.Trials, how: Fitting) -> bc.Fit:
    options: dict[str, Any] = {
        "method": how.method or "map",
        "pooling": (how.pooling or Pooling.COMPLETE).value,
        "response": entrant.response,
        "devices": devices(how.devices),
        "seed": how.seed or 0,
    }
    options |= {name: getattr(how, name) for name in ("starts", "warmup", "draws")}
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
        return bc.fit(entrant.model, trials, **entrant.options, **options)
