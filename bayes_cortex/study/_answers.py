"""A response from its name, or from the look of the data; and the column that holds its values."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from bayes_cortex.core._parameters import with_array_leaves, with_values
from bayes_cortex.core._types import Tree
from bayes_cortex.models.adapters._brief import Brief
from bayes_cortex.study._list import RESPONSES
from bayes_cortex.study._trials import Trials
from bayes_cortex.study.responses._evidence import OwnEvidence
from bayes_cortex.study.responses._joint import JointResponse
from bayes_cortex.study.responses._report import GaussianReport
from bayes_cortex.study.responses._response import Response
from bayes_cortex.study.responses._time import ReactionTime


def usual_name(trials: Trials) -> str:
    """The task's own. In a binary task it is a choice if all responses are 0 or 1."""
    if trials._kind == "symbols" and "response" not in trials._frame and "rt" in trials._frame:
        return "rt"
    if trials._kind in ("symbols", "bandit"):
        return "choice"
    said = trials._numbers("response") if "response" in trials._frame else np.full(1, 0.5)
    binary = trials._kind is None and np.isin(said[~np.isnan(said)], (0, 1)).all()
    return "choice" if binary else "report"


def as_response(response: Response | str | None, trials: Trials) -> Response:
    """A name may join two, as in "choice+rt"."""
    if isinstance(response, Response):
        return with_array_leaves(response)
    scale = trials._scale
    brief = Brief() if scale is None else Brief(trials._kind, scale=scale)  # type: ignore[arg-type]
    names = str(response or usual_name(trials)).split("+", 1)
    return joined([started(RESPONSES.load(x)(brief), trials) for x in names])


def started(part: Response, trials: Trials | None) -> Response:
    """Suit a response that was asked for by name to the data.

    A time starts at the data's own, whatever their unit. One report a block has no correlation.
    """
    if trials is None or (column := column_of(part, trials)) not in trials._frame:
        return part
    if isinstance(part, ReactionTime):
        times = trials._numbers(column)
        times = times[times > 0]
        return with_values(part, {"rt_intercept": np.log(times).mean()}) if len(times) else part
    if isinstance(part, GaussianReport) and part.rho is not None:
        reports = np.bincount(trials._places[0], trials._frame[column].notna())
        return eqx.tree_at(lambda x: x.rho, part, None) if reports.max() == 1 else part
    return part


def joined(parts: list[Response]) -> Response:
    return JointResponse(*parts) if len(parts) > 1 else parts[0]


def each(response: Response, values: Tree) -> tuple[Tree, ...]:
    """What belongs to each of a response's parts, among its readings, draws or means."""
    return tuple(values) if len(response._parts) > 1 else (values,)


def column_of(part: Response, trials: Trials) -> str:
    if part.column == "response" and not isinstance(part, OwnEvidence):
        return trials._measures[1]
    return trials._spelling(part.column)


def labels_of(trials: Trials, column: str) -> list[Any] | None:
    """What the codes of a column stand for, if it holds labels."""
    if trials._kind == "symbols" and column in trials._measures:
        return trials._codes(*(x for x in trials._measures if x in trials._frame))[1]
    return trials._codes(column)[1] if (trials._kind, column) == ("bandit", "choice") else None


def values_of(trials: Trials, column: str) -> Float[np.ndarray, " rows"]:
    """A column's numbers, or its labels' codes, with NaN where it is empty."""
    trials._require(column)
    if labels_of(trials, column) is None:
        return trials._numbers(column)
    others = [x for x in trials._measures if trials._kind == "symbols" and x in trials._frame]
    return trials._codes(column, *others)[0][0]


def as_cells(trials: Trials, column: str, values: np.ndarray) -> Any:
    """Undo `values_of`."""
    labels = labels_of(trials, column)
    return values if labels is None else [labels[code] for code in values.astype(int)]
