"""pandas objects that are given together, put in one order by their labels."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

from bayes_cortex.core._checks import InputError, is_pandas

# What an axis runs over. Rows of this kind keep the order in which they are given.
STEPS = "steps"


class Labels:
    """Orders each kind of axis as the first pandas object that has one.

    The labels 0, 1, 2 and so on name positions, in whatever order they come. An array has no
    labels, and is read in the order that results.

    Args:
        known: The order of any kind of axis that is settled already.
    """

    def __init__(self, **known: Sequence[Hashable]) -> None:
        self._orders: dict[str, tuple[str, Any]] = {
            kind: (f"the {kind}", list(order)) for kind, order in known.items()
        }

    def __call__(self, name: str, value: Any, *kinds: str) -> Any:
        """`value` in order. `kinds` says what its rows, and then its columns, run over."""
        if not is_pandas(value):
            return value
        for axis, (kind, labels) in enumerate(zip(kinds, value.axes, strict=False)):
            positions = range(len(labels))
            numbered = kind != STEPS and labels.dtype.kind in "iuf" and {*labels} == {*positions}
            owner, order = self._orders.setdefault(kind, (name, positions if numbered else labels))
            if labels is order or list(labels) == list(order):
                continue
            if labels.is_unique and len(labels) == len(order) and {*labels} == {*order}:
                places = {label: place for place, label in enumerate(labels)}
                value = value.take([places[label] for label in order], axis=axis)
            elif not numbered or list(labels) != list(positions):
                raise InputError(
                    f"{name} labels its {kind} {list(labels[:4])}, which do not match those of "
                    f"{owner}, {list(order[:4])}; give both the same labels, or pass "
                    f"{name}.to_numpy() to match them by position"
                )
        return value


def warn_if_named(name: str, value: Any) -> None:
    """For a table with a column for each of a world's states, which cannot be matched to them."""
    if is_pandas(value) and value.ndim == 2 and {*value.columns} != {*range(value.shape[1])}:
        warnings.warn(
            f"a world's states have no names, so the columns of {name} are read in their order, "
            f"{list(value.columns[:4])}; number them from 0, or pass an array",
            stacklevel=3,
        )
