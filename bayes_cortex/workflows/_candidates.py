"""Models that share a task, a response and options."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx

import bayes_cortex as bc
from bayes_cortex.core._parameters import look_up
from bayes_cortex.models._list import USUAL
from bayes_cortex.models.adapters._adapter import name_of
from bayes_cortex.study._formulas import parameter_of
from bayes_cortex.workflows._options import OF_MODELS, OF_RESPONSES, Options, as_list, refuse, take

Model = str | bc.Updater
Models = Mapping[str, Model] | Iterable[Model] | None


class Candidate(NamedTuple):
    """A model, and the arguments of `bc.fit` that depend on its parameters' names."""

    model: bc.Updater
    response: Any
    options: Options

    def fit(self, task: bc.Task, options: Options) -> bc.Fit:
        return bc.fit(self.model, task.trials, response=self.response, **self.options, **options)


def by_label(models: Models) -> dict[str, Model]:
    if isinstance(models, Mapping):
        return dict(models)
    given = as_list(models) or USUAL
    found = {x if isinstance(x, str) else name_of(x): x for x in given}
    if len(found) < len(given):
        raise bc.InputError("two models are of one class; name them, in a dict")
    return found


def response_of(task: bc.Task, options: Options) -> bc.Response:
    """It takes its own from the options."""
    given, trials = as_list(options.pop("response", None)), task._trials
    response = task.response(*given, **take(options, OF_RESPONSES))
    if trials is not None and not given and task.columns.done not in trials._table:
        table, column = trials._table, task.columns.done
        if column in response.columns(table):
            raise bc.InputError(
                f"{table.source}: there is no column {column!r}; pass "
                f"`columns={ {column: 'NAME'} }`, or `response='evidence'` to fit the "
                "observations alone"
            )
    return response


def candidates_of(
    task: bc.Task,
    models: Mapping[str, Model],
    response: bc.Response | None,
    options: Options,
    **defaults: Any,
) -> dict[str, Candidate]:
    """They take their own from the options. A parameter's name must be that of some model's."""
    variant = take(options, OF_MODELS)
    values, fixed = dict(variant.pop("values", {})), options.pop("fixed", None)
    if isinstance(fixed, Mapping):
        values |= {name: x for name, x in fixed.items() if x is not None}
    fixed = list(fixed) if isinstance(fixed, Mapping) else as_list(fixed)
    free, by = as_list(options.pop("free", None)), options.pop("by", None) or {}
    by = {name: task.trials._table.spelling(column) for name, column in by.items()}
    formulas = [(parameter_of(text), text) for text in as_list(options.pop("formula", None))]

    pairs = {
        label: (task.model(x, **defaults | variant) if isinstance(x, str) else x, response)
        for label, x in models.items()
    }
    known = {label: bc.parameters(pair) for label, pair in pairs.items()}
    for name in (*by, *dict(formulas), *fixed, *values, *free):
        look_up({key: leaf for leaves in known.values() for key, leaf in leaves.items()}, name)
    names = [x for x in models.values() if isinstance(x, str)]
    idle = (x for x in variant if not any(_changes(task, name, x, variant[x]) for name in names))
    refuse(idle, "for these models")
    return {
        label: Candidate(
            *bc.with_parameters(pairs[label], {x: values[x] for x in values if x in leaves}),
            {
                "free": [x for x, leaf in leaves.items() if leaf.free or x in free],
                "fixed": [x for x in fixed if x in leaves],
                "by": {x: column for x, column in by.items() if x in leaves},
                "formula": [text for x, text in formulas if x in leaves],
            },
        )
        for label, leaves in known.items()
    }


def _changes(task: bc.Task, model: str, option: str, value: Any) -> bool:
    """Whether another value of the option gives another model, or none."""
    other = not value if isinstance(value, bool) else value + 1
    try:
        return not eqx.tree_equal(*(task.model(model, **{option: x}) for x in (value, other)))
    except bc.InputError:
        return True
