"""Trials, tasks and fits of formats 1 to 4, which held private classes, as today's records.

The packages that these need stand above this one, and are imported only for such a file.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import equinox as eqx
import jax
import numpy as np

from bayes_cortex.core._parameters import parameters

Fields = dict[str, Any]


class _Hint(dict[str, Any]):
    """Evidence that a task had made from one of the table's columns."""


def _module(name: str) -> Any:
    return import_module(f"bayes_cortex.{name}")


def _trials(fields: Fields) -> Any:
    frame, evidence, kind, settings = fields["_frame"], fields["_evidence"], fields.get("_kind"), {}
    if isinstance(evidence, _Hint):
        hint, evidence = evidence["evidence"], None
        if kind == "gaussian":
            name, values = "noise", np.asarray(hint.noise)
        else:
            kind, name, chances = "urn", "validity", np.asarray(hint.likelihood)
            values = np.where(np.asarray(hint.symbol) == 1, chances[:, 1], chances[:, 0])
        seen, numbers = frame["observation"].notna().to_numpy(), frame.select_dtypes("number")
        same = (x for x in numbers if np.allclose(numbers[x][seen], values[seen], 1e-7, 0))
        if (column := next(same, None)) is None:
            frame = frame.assign(**{(column := f"{name} of the task"): values})
        settings = {name: column}
    task = _module("tasks._list").class_of(kind).blank(**settings)
    return _module("tasks._trials").Trials._from_record(
        frame, fields["_source"], task, evidence, None
    )


def _task(fields: Fields) -> Any:
    settings = dict(fields["_prepared"]["settings"])
    if "arms" in settings:
        settings |= {"size": len(settings.pop("arms")), "start": 0.0}
    elif "labels" in settings:
        settings = {"size": len(settings["labels"])}
    kind = _module("tasks._list").class_of(fields["name"])
    return kind._from_record(settings, list(fields["_given"]), fields["_prepared"]["trials"])


def _spaces_of_format_1(problem: Fields) -> Fields:
    """Points were the raw numbers, a spread was held as its logarithm, and supports were not."""
    priors, records = _module("inference._priors"), _module("fitting._record")
    study, old, spread = problem["study"], problem["space"], problem["spread"]
    theirs = parameters(study["response"])
    leaves = theirs | {f"response.{x}": y for x, y in theirs.items()} | parameters(study["model"])
    entries = {}
    for name, prior, shape in zip(old["names"], old["priors"], old["shapes"], strict=True):
        is_narrower = leaves[name].support != "real" and prior.support is priors.constraints.real
        entries[name] = prior, priors.support_of(prior) if is_narrower else prior.support, shape
    space = _module("inference._space").Space.of(entries)
    if problem["pooling"] != "partial":
        return {"space": records.space_record(space), "population": None}
    population = _module("inference._population").population_of(
        space, problem["rows"], None, np.ones(space.size)
    )
    each = [
        jax.tree.map(lambda x, at=at: np.broadcast_to(x, space.size)[at], spread)
        if spread.batch_shape
        else spread
        for at in space.unflatten(np.arange(space.size)).values()
    ]
    population = eqx.tree_at(lambda x: x.spreads.priors, population, tuple(each))
    return {
        "space": records.space_record(space),
        "population": records.population_record(population),
    }


def _fit(fields: Fields) -> Any:
    problem, draws = fields["_problem"], fields["_draws"] or {}
    study, trials = problem["study"], fields["trials"]
    problem = problem | _spaces_of_format_1(problem) if "spread" in problem else problem
    formulas = [
        {"coding": x["coding"] | {"uncentred": ()}, "names": x["names"], "ends": x["ends"]}
        for x in study.get("designs", {}).values()
    ]
    return _module("fitting._result").Fit._from_record(
        trials=trials,
        model=study["model"],
        response=study["response"],
        by={x["parameter"]: x["column"] for x in study["conditions"]},
        formulas=formulas,
        **{name: problem[name] for name in ("pooling", "space", "population")},
        start=fields["_starts"][0],
        method=fields["_settings"]["method"],
        options=fields["_settings"] | {"starts": len(fields["_starts"])},
        mode=fields["_mode"],
        draws=draws.get("points"),
        group=draws.get("group"),
        reason=fields.get("_reason", ""),
        diagnostics=draws.get("weighing") or draws.get("statistics", {}),
        sandwich=None,
    )


_PLAIN = "Coding Condition Design Draws Mode Population Prepared Problem RawNormal Settings Space"
# What builds each of these classes' fields into today's object, or into a part of a record.
BUILDERS: dict[str, Callable[[Fields], Any]] = {
    **{f"inference.{name}": dict for name in (*_PLAIN.split(), "Study", "Weighing")},
    "updating.Brief": dict,
    "updating.Scale": dict,
    "inference.Hint": _Hint,
    "inference.Trials": _trials,
    "inference.Task": _task,
    "inference.Fit": _fit,
}
