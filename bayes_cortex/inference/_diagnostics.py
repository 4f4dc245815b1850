"""What is wrong with a fit, in plain words."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._sandwich import Sandwich

EFFECTIVE_DRAWS = 400
# An unconstrained standard error of 3 makes a 95 % interval span a factor of 100,000.
_FLAT_ERROR = 3.0
_RIDGE = 5000.0
_AT_AN_EDGE = (
    "is highest at the edge of its range. A hard threshold needs a temperature above 0, or the "
    "method importance."
)


class FitWarning(UserWarning):
    """A fit or a comparison finished, but part of it should not be trusted."""


class Wording(NamedTuple):
    """What a method is told, so that its warnings can name things.

    Attributes:
        whom: Names some rows, for the end of a sentence.
        informed: False for a coordinate about which a row has no data.
        summary: Gives a table of each quantity's `parameter`, `subject` and statistics.
    """

    whom: Callable[[Bool[np.ndarray, " rows"]], str]
    informed: Bool[np.ndarray, "rows size"]
    summary: Callable[[], Any]


def of_mode(mode: Mode, words: Wording) -> Iterator[str]:
    if not mode.converged.all():
        yield (
            f"The optimiser did not converge{words.whom(~mode.converged)}. The data "
            "may be constant or fitted perfectly; otherwise try more starts, or a prior."
        )
    if mode.group is not None and not mode.group.converged.all():
        yield "The group's parameters did not converge. Use the method nuts."


def of_information(
    target: LogDensity, mode: Mode, words: Wording, why: str = _AT_AN_EDGE
) -> Iterator[str]:
    """Name the parameters in which the likelihood is flat."""
    information = mode.information
    if target.pooling == "partial":
        information = information.sum(axis=0, keepdims=True)
    covariance = np.linalg.inv(information + 1e-6 * np.eye(information.shape[1]))
    flat = np.diagonal(covariance, axis1=1, axis2=2) > _FLAT_ERROR**2
    # Along a ridge, each parameter is sharp only while the others are held still.
    flat |= np.einsum("rii,rii->ri", covariance, information) > _RIDGE
    flat &= words.informed if target.pooling == "none" else True
    for name in target.space.names:
        rows = np.asarray(flat[:, np.equal(target.space.owners, name)].any(axis=1))
        if rows.any():
            whom = "" if target.pooling == "partial" else words.whom(rows)
            yield f"The data do not identify {name}{whom}: the likelihood is flat in it, or {why}"


def of_sandwich(target: LogDensity, sandwich: Sandwich) -> Iterator[str]:
    if names := dict.fromkeys(np.compress(sandwich.degrees == 0, target.space.owners)):
        yield (
            f"One subject alone informs a value of {some(names)}, so its interval cannot allow for "
            "differences between subjects."
        )


def some(names: Any) -> str:
    names = list(map(str, names))
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
