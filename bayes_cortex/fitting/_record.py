"""A fit as a saved file holds it: the user's own objects, and plain arrays under fixed names.

The study's arrays are laid out again when it is loaded. So any private class may change, as long
as these two functions keep to the same record.
"""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayes_cortex.core._contract import Updater
from bayes_cortex.data._table import Rows
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._list import METHODS
from bayes_cortex.inference._method import Posterior
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._population import Population
from bayes_cortex.inference._sandwich import Sandwich
from bayes_cortex.inference._space import RawNormal, Space
from bayes_cortex.study._formulas import Coding
from bayes_cortex.study._lay_out import arranged, recorded_by, with_formula
from bayes_cortex.study._study import Study
from bayes_cortex.tasks._trials import Trials

Record = dict[str, Any]
Parts = tuple[Trials, LogDensity, Posterior, Sandwich | None]
_NORMAL = "mean", "sd", "from_data", "unitless"
_SPACE = "names", "shapes", "supports", "origin", "unit"
_SPACES = "means", "spreads", "slopes"
_MODE = "points", "precision", "converged", "gradient", "information"
_CODING = "parameter", "right", "columns", "uncentred"


def _fields(owner: Any, names: tuple[str, ...]) -> Record:
    return {name: getattr(owner, name) for name in names}


def space_record(space: Space) -> Record:
    priors = (_fields(x, _NORMAL) if isinstance(x, RawNormal) else x for x in space.priors)
    return _fields(space, _SPACE) | {"priors": tuple(priors)}


def _space(record: Record) -> Space:
    priors = tuple(RawNormal(**x) if isinstance(x, dict) else x for x in record["priors"])
    return Space(**dict[str, Any](record, priors=priors))


def population_record(population: Population) -> Record:
    spaces = {name: space_record(getattr(population, name)) for name in _SPACES}
    return spaces | {"loadings": population.loadings}


def _mode_record(mode: Mode) -> Record:
    return _fields(mode, _MODE) | {"group": mode.group and _mode_record(mode.group)}


def _mode(record: Record) -> Mode:
    return Mode(**dict[str, Any](record, group=record["group"] and _mode(record["group"])))


def _recorded(study: Study, trials: Trials) -> dict[str, Rows] | None:
    """A response may have left out rows by a column that the file does not keep."""
    if study.response.scores_observations:
        return None
    trial, places = jax.device_get(study.script.trial), trials._table.places
    return {x: np.where(trial.has(x), trial[x], np.nan)[places] for x in study.columns}


def record_of(trials: Trials, target: LogDensity, posterior: Posterior, sandwich: Any) -> Record:
    study, method = target.likelihood, posterior.method
    assert isinstance(study, Study)
    is_listed = METHODS.name_of(type(method)) is not None
    return {
        "trials": trials,
        "model": study.model,
        "response": study.response,
        "recorded": _recorded(study, trials),
        "by": {x.parameter: x.column for x in study.conditions},
        "formulas": [
            {"coding": _fields(x.coding, _CODING), "names": x.names, "ends": x.ends}
            for x in study.designs.values()
        ],
        "pooling": target.pooling,
        "space": space_record(target.space),
        "population": target.population and population_record(target.population),
        "start": target.start,
        "method": method.name if is_listed else method,
        "options": dataclasses.asdict(method) if is_listed else {},
        "mode": _mode_record(posterior.mode),
        **_fields(posterior, ("draws", "group", "reason")),
        "diagnostics": dict(posterior.diagnostics),
        "sandwich": sandwich and _fields(sandwich, ("covariance", "degrees")),
    }


@in_precision
def parts_of(model: Updater, trials: Trials, **record: Any) -> Parts:
    if (recorded := record.get("recorded")) is None:
        with warnings.catch_warnings(action="ignore"):  # The fit gave them when it was made.
            recorded = recorded_by(record["response"], trials)
    study = arranged(model, trials, record["response"], recorded, record["by"])
    for formula in record["formulas"]:
        coding = Coding(**formula["coding"])
        study = with_formula(study, trials, coding, formula["names"], formula["ends"])
    if isinstance(method := record["method"], str):
        options = {x: y for x, y in record["options"].items() if x in METHODS.options(method)}
        method = METHODS.load(method)(**options)
    if (population := record["population"]) is not None:
        population = Population(*(_space(population[x]) for x in _SPACES), population["loadings"])  # type: ignore[call-arg, arg-type]
    target = LogDensity(
        study,
        _space(record["space"]),
        population,
        record["start"],
        jnp.ones(len(study.subject)),
        record["pooling"],
        method.uses_gradients,
    )
    found = {name: record[name] for name in ("draws", "group", "diagnostics", "reason")}
    sandwich = record["sandwich"] and Sandwich(**record["sandwich"])
    return trials, target, Posterior(method, _mode(record["mode"]), **found), sandwich
