"""A study in a few words, for `inspect` and the report."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_cortex.data._columns import KEYS
from bayes_cortex.data._origin import Origin
from bayes_cortex.data._table import Table
from bayes_cortex.data.rules._text import is_numeric, text_of

_ABSENT = {
    "subject": "(none: one subject)",
    "block": "(none: one block a subject)",
    "trial": "(none: the rows' order)",
}
_FEW = 6


class Role(NamedTuple):
    """One of our columns, the source's name for it, and what it holds."""

    name: str
    column: str
    values: str


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def counts(table: Table) -> str:
    lengths = np.bincount(table.places[0])
    each = f"{lengths.min():,} to {lengths.max():,}" if np.ptp(lengths) else f"{lengths[0]:,}"
    return (
        f"{counted(len(table), 'trial')} from {counted(len(table.subjects), 'subject')}, "
        f"in {counted(len(lengths), 'block')} of {each}"
    )


def roles(table: Table, origin: Origin) -> list[Role]:
    found = []
    for name in (x for x in (*KEYS, *table.columns.measures, "rt") if x in table.frame):
        column = origin.columns.get(name, _ABSENT.get(name, name) if origin.files else name)
        found.append(Role(name, column, _values(table.frame[name])))
    return found


def _values(cells: pd.Series) -> str:
    kinds = cells.dropna().unique()
    if len(kinds) <= _FEW:
        text = ", ".join(sorted(map(text_of, kinds)))
    elif is_numeric(cells):
        text = f"{cells.min():.4g} to {cells.max():.4g}"
    else:
        text = counted(len(kinds), "label")
    return f"{text}; {cells.isna().sum():,} empty" if cells.hasnans else text
