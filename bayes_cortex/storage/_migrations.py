"""How the fields of a class that was saved in an earlier format become today's.

Each function takes the decoded fields by name, and returns those of the next format.
"""

import dataclasses
from collections.abc import Callable
from importlib import import_module
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import numpy as np

Fields = dict[str, Any]
_PERMANENCES = ("connected", "increment", "decrement")


def _fitting(name: str) -> Any:
    """Only a file that holds a fit needs that package, which stands above this one."""
    return import_module(f"bayes_cortex.fitting.{name}")


def _space(fields: Fields) -> Fields:
    """Points were the raw numbers, in the support that each prior declares."""
    rows = zip(fields["names"], fields["priors"], fields["shapes"], strict=True)
    return dict(
        vars(_fitting("_space").Space.of({name: (x, x.support, shape) for name, x, shape in rows}))
    )


def _problem(fields: Fields) -> Fields:
    """A spread was held as its logarithm, and a transform's domain was not saved."""
    space, spread, leaves = fields["space"], fields.pop("spread"), fields["study"].leaves
    priors, supports = _fitting("_priors"), list(space.supports)
    for index, (name, prior) in enumerate(zip(space.names, space.priors, strict=True)):
        if leaves[name].support != "real" and supports[index] is priors.constraints.real:
            supports[index] = priors.support_of(prior)
    space, population = dataclasses.replace(space, supports=tuple(supports)), None
    if fields["pooling"] == "partial":
        population = _fitting("_population").population_of(
            space, fields["rows"], None, np.ones(space.size)
        )
        if spread.batch_shape:
            parts = space.unflatten(np.arange(space.size)).values()
            each = [
                jax.tree.map(lambda x, at=at: np.broadcast_to(x, space.size)[at], spread)
                for at in parts
            ]
        else:
            each = [spread] * len(space.names)
        population = eqx.tree_at(lambda x: x.spreads.priors, population, tuple(each))
    return fields | {"space": space, "population": population}


def _with(**added: Any) -> Callable[[Fields], Fields]:
    return lambda fields: added | fields


def _audit(fields: Fields) -> Fields:
    return fields | {"error": None, "left_out": {}, "treated": {}, "_subjects": None}


def _floats(*names: str) -> Callable[[Fields], Fields]:
    """These settings were plain numbers, and are now parameters."""

    def migrate(fields: Fields) -> Fields:
        return fields | {x: float(fields[x]) for x in names if isinstance(fields[x], Integral)}

    return migrate


def _memory(fields: Fields) -> Fields:
    """It keeps the forecast that it was saved with."""
    layers = fields.pop("_layers")
    regions, sizes = tuple(x.plan for x in layers), tuple(x[1:5] for x in layers)
    return fields | {"regions": regions, "_sizes": sizes, "leak": None, "temperature": None}


_FROM_FORMAT_1: dict[str, Callable[[Fields], Fields]] = {
    "core.Leaf": _with(prior=None),
    "hierarchy.Layer": _with(stride=None, neighbours=None, shuffled=False),
    "hierarchy.ImageClassifier": lambda fields: {"memorised": "movies", "_kept": {}} | fields,
    "hierarchy.Learner": _with(_pseudocount=0.0, _taught=False),
    "hierarchy._Trained": _with(beats=None),
    "inference.Audit": _audit,
    "filtering.FilterState": _with(track=None),
    "filtering.KalmanState": _with(spread=None),
    "inference.GaussianReport": _with(gain=None, offset=None, df=None, stay=None, _edge=None),
    "inference.SoftmaxChoice": _with(bias=None, bonus=None),
    "inference.Predictive": _with(column="response"),
    "inference.Draws": _with(weighing=None),
    "inference.Fit": _with(_reason=""),
    "inference.Problem": _problem,
    "inference.Space": _space,
    "inference.Study": _with(spans=(), lengths=(), is_binary=True, designs={}, reads_before=False),
    "inference.Trials": _with(_kind=None),
    "models.Segments": _floats("activation", "matching", *_PERMANENCES, "initial", "punishment"),
    "sequence.SpatialPooler": _floats(*_PERMANENCES, "potential", "density", "boost"),
    "sequence.CodingRegion": _floats(
        *_PERMANENCES, "threshold", "on_miss", "on_false_alarm", "votes", "starved", "boost"
    ),
    "sequence.Detector": _with(_range=None),
    "sequence.Alarm": lambda fields: dict.fromkeys(
        ("extent", "experts", "records", "origin", "scale")
    ),
    "sequence.Region": _with(paired=False, refractory=False),
    "sequence.Layer": _with(dense=False, graded=False),
    "sequence.SequenceMemory": _memory,
    "sequence.Moment": _with(mix=None, graded=None),
    "sequence.MemoryState": _with(counts=None),
    "sequence.Relaxed": _with(_tallies=None),
    "sequence.RelaxedState": _with(mix=None),
}
_FROM_FORMAT_2 = {
    "hierarchy.ImageClassifier": _with(_readout=None, _sources=None),
    "sequence.Region": _with(steady=False),
}
_FROM_FORMAT_3 = {"sequence.Region": _with(punctual=False)}
_FROM_FORMAT_4: dict[str, Callable[[Fields], Fields]] = {
    "hierarchy.ImageClassifier": _with(_units=None),
    "inference.Coding": _with(uncentred=()),
    "inference.Fit": _with(_sandwich=None),
    "inference.GaussianReport": _with(_pivot=None),
    "inference.Trials": _with(_scale=None),
    "sequence.Mix": _with(backoff=None),
    "sequence.SequenceMemory": _with(backoff=False),
    "updating.EachArm": lambda fields: {x: fields[x] for x in ("_wrapped", "arms")},
}
_STEPS = _FROM_FORMAT_1, _FROM_FORMAT_2, _FROM_FORMAT_3, _FROM_FORMAT_4
VERSION = len(_STEPS) + 1


def migrated(name: str, fields: Fields, version: int) -> Fields:
    for step in _STEPS[version - 1 :]:
        fields = step[name](fields) if name in step else fields
    return fields
