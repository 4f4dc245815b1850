"""Part a workflow's options among their owners, and refuse those that cannot be honoured."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import bayes_cortex as bc
from bayes_cortex.core import _limits as limits
from bayes_cortex.responses._list import RESPONSES
from bayes_cortex.tasks._task import MODEL_OPTIONS

Options = dict[str, Any]
Show = Callable[[Any], None]
OF_READING = (
    *("columns", "encoding", "sheet", "decimal", "one", "scale", "duplicates", "dates"),
    *("missing", "where"),
)
OF_MODELS = (*MODEL_OPTIONS, "values")
OF_RESPONSES = tuple(x for name in RESPONSES for x in RESPONSES.options(name))
OF_TIMES = ("min_rt", "rt_where")


def quiet(result: Any) -> None:
    """Show nothing."""


def take(options: Options, names: Iterable[str]) -> Options:
    """Remove these from the options, and return those that have a value."""
    return {x: value for x in names if (value := options.pop(x, None)) is not None}


def as_list(given: Any) -> list[Any]:
    """None, one thing or several, without repeats."""
    items = given if isinstance(given, list | tuple) else [given]
    return list({x if isinstance(x, str) else id(x): x for x in items if x is not None}.values())


def refuse(names: Iterable[str], reason: str) -> None:
    if idle := sorted(names):
        raise bc.InputError(f"`{idle[0]}=` means nothing {reason}; drop it")


def require_within_limits(options: Options) -> None:
    for name in ("points", "starts", "warmup", "draws"):
        limits.within("count", min(options.get(name) or 0, 1e300), f"`{name}=`", "choose fewer")
    limits.within("starts", options.get("starts") or 0, "`starts=`", "choose fewer")


def require_useful_grid(task: bc.Task, points: int | None) -> None:
    """A fit's time grows with the grid, whose error falls as the square of its spacing."""
    scale = task.spec.scale
    if points and points > math.ceil((scale.high - scale.low) / scale.noise):
        limits.within("points", points, "`points=`", "choose fewer")
