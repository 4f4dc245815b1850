"""Turn flags into models, responses and fits."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx

import bayes_cortex as bc
from bayes_cortex.cli import _flags
from bayes_cortex.cli._flags import require_sizes as require_sizes
from bayes_cortex.cli._options import Answer, Fitting, Variant
from bayes_cortex.cli._own import is_own, labelled, own
from bayes_cortex.cli._reading import load as load
from bayes_cortex.cli._reading import task as task
from bayes_cortex.core._parameters import Leaf, look_up, parameters_of, with_values
from bayes_cortex.models._list import MODELS
from bayes_cortex.study._formulas import parameter_of


def updater(name: str, task: bc.Task, variant: Variant, **defaults: Any) -> bc.Updater:
    if is_own(name):
        return own("--model", name, bc.Updater)
    return task.model(name, **defaults | _flags.given(variant, but="set"))


def require_variant_applies(variant: Variant, names: Iterable[str], task: bc.Task) -> None:
    """Refuse an option that changes none of the models."""
    listed = [x for x in names if x in MODELS]
    for flag, value in _flags.given(variant, but="set").items():
        other = False if value is True else 5 - value if flag == "levels" else value + 1
        pairs = ([task.model(name, **{flag: x}) for x in (value, other)] for name in listed)
        if all(eqx.tree_equal(*pair) for pair in pairs):
            _flags.refuse_idle([flag], "for these models")


def response(task: bc.Task, answer: Answer) -> bc.Response:
    names = [
        x
        for given in answer.response or ()
        for x in ([given] if is_own(given) else given.split("+"))
    ]
    trials = task._trials
    if (
        not names
        and trials
        and trials._task.columns.done not in trials._table.frame
        and task.default_response(trials._table) != "rt"
    ):
        raise bc.InputError(
            f"{trials._table.source}: there is no column 'response'; pass --column response=NAME, "
            "or --response evidence to fit the observations alone"
        )
    parts = [own("--response", x, bc.Response) if is_own(x) else x for x in dict.fromkeys(names)]
    return task.response(*parts, **_flags.given(answer, but="response"))


class Entrant(NamedTuple):
    """A model, and the arguments of `bc.fit` that depend on its parameters' names."""

    model: bc.Updater
    response: bc.Response
    options: dict[str, Any]


def with_settings(model: bc.Updater, reply: Any, values: dict[str, float]) -> tuple[Any, Any]:
    """Set those of the values that the model or the response has."""
    own = parameters_of(model)
    theirs = {x: x.removeprefix("response.") for x in leaves_of(model, reply) if x not in own}
    model = with_values(model, {name: x for name, x in values.items() if name in own})
    return model, with_values(
        reply, {theirs[name]: x for name, x in values.items() if name in theirs}
    )


def leaves_of(model: bc.Updater, reply: Any) -> dict[str, Leaf]:
    own = parameters_of(model)
    return own | {"response." * (name in own) + name: x for name, x in parameters_of(reply).items()}


def set_values(variant: Variant) -> dict[str, float]:
    return _flags.numbers("set", variant.set)


def entrants(
    task: bc.Task, names: list[str], variant: Variant, answer: Answer, how: Fitting
) -> dict[str, Entrant]:
    """A flag that names a parameter applies to each model that has it. Some model must."""
    reply = response(task, answer)
    models = {label: updater(name, task, variant) for label, name in labelled(names).items()}
    by = {
        name: task._trials and task.trials._table.spelling(x)
        for name, x in _flags.pairs("by", how.by).items()
    }
    formulas = [(parameter_of(text), text) for text in how.formula or ()]
    fixed = [text.partition("=")[0].strip() for text in how.fix or ()]
    values = set_values(variant) | _flags.numbers("fix", [x for x in how.fix or () if "=" in x])
    known = {name: leaves_of(model, reply) for name, model in models.items()}
    for name in (*by, *dict(formulas), *fixed, *values, *(how.free or ())):
        look_up({key: leaf for leaves in known.values() for key, leaf in leaves.items()}, name)
    require_variant_applies(variant, names, task)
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
    """A flag that was not given takes the default of `bc.fit`."""
    flags: dict[str, Any] = {
        "method": how.method,
        "pooling": how.pooling and how.pooling.value,
        "starts": how.starts,
        "warmup": how.warmup,
        "draws": how.draws,
        "devices": _flags.devices(how.devices),
        "seed": how.seed,
    }
    options = entrant.options | {name: x for name, x in flags.items() if x is not None}
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
        return bc.fit(entrant.model, trials, response=entrant.response, **options)
