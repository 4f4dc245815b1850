"""How the fields of a class that was saved in an earlier format become today's.

Each function takes the decoded fields by name, and returns those of the next format.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any

Fields = dict[str, Any]
_PERMANENCES = ("connected", "increment", "decrement")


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


def _tracker(fields: Fields) -> Fields:
    return {"symbols": fields.pop("_node").network.levels[0]._size} | fields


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
    "hierarchy.Tracker": _tracker,
    "inference.GaussianReport": _with(_pivot=None, _has_ends=None),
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
