"""The labels of a task's symbols or arms."""

import unicodedata
import warnings
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayes_cortex.core import _checks as checks
from bayes_cortex.data._table import Table
from bayes_cortex.data.rules._options import ReadWarning

_MOST_LABELS = 200


def checked_labels(table: Table | None, column: str, count: int | None) -> list[Any]:
    if table is None:
        return list(range(checks.count("the number of labels", 2 if count is None else count, 2)))
    codes, labels = table.codes(column)
    place = f"{table.source}, column {column!r}"
    if not 2 <= len(labels) <= _MOST_LABELS or count not in (None, len(labels)):
        hint = "; if they are numbers, pass `task='gaussian'`" if len(labels) > _MOST_LABELS else ""
        needed = count or f"2 to {_MOST_LABELS}"
        raise checks.InputError(f"{place}: it has {len(labels)} labels, but needs {needed}{hint}")
    for doubt in (*_spellings(labels), *_sets(table, codes, labels)):
        warnings.warn(f"{place}: {doubt}", ReadWarning, stacklevel=2)
    return labels


def _spellings(labels: list[Any]) -> list[str]:
    first: dict[str, Any] = {}
    plain = (unicodedata.normalize("NFKC", str(x)).casefold().rstrip(".") for x in labels)
    return [
        f"{other!r} and {label!r} count as two labels; if they are one, spell it one way"
        for label, word in zip(labels, plain, strict=True)
        if (other := first.setdefault(word, label)) != label
    ]


def _sets(table: Table, codes: np.ndarray, labels: list[Any]) -> list[str]:
    """Blocks may have their own sets of labels, as when each has a new pair of pictures."""
    known, met = ~np.isnan(codes), np.zeros((len(table.rows), len(labels)))
    met[table.places[0][known], codes[known].astype(int)] = 1
    sets = connected_components(met.T @ met)[1]
    several = np.flatnonzero(np.bincount(sets) > 1)
    if len(several) < 2:
        return []
    first, second = (labels[np.argmax(sets == x)] for x in several[:2])
    return [
        f"{first} and {second} never share a block, but all {len(labels)} labels count as possible "
        "on every trial; if blocks have their own, give them the same labels in each"
    ]
