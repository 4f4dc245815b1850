"""The rows that were read, to be written again with their own labels and digits."""

import re

import numpy as np
import pandas as pd

from bayes_cortex.data._columns import KEYS
from bayes_cortex.data.rules._header import folded
from bayes_cortex.data.rules._options import Rules
from bayes_cortex.data.rules._text import distinct, each, is_numeric, text_of
from bayes_cortex.data.rules._tidy import Tidy

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def _face_value(cell: object) -> float:
    return float(str(cell)) if _PLAIN.fullmatch(str(cell)) else np.nan


def as_written(values: pd.Series, cells: pd.Series) -> pd.Series:
    """Each number as its cell has it, if any program would read that text as the same number."""
    same = each(_face_value, cells, float) == values
    return each(str, cells).where(same, each(text_of, values))


def rows_as_written(rules: Rules, read: Tidy, frame: pd.DataFrame) -> pd.DataFrame:
    """`frame`, the trials' own table, with all that the file had.

    Our columns hold the values that were used. Where they were renamed or recoded, the file's own
    column follows, under its name or with `_original` after it.
    """
    table = frame.copy()
    for name, cells in read.cells.items():
        values, own = frame[name], read.names.get(name, name)
        recoded = False
        if name == "rt" and own != name and own in frame:
            del table[name]
        elif name in KEYS[:2]:
            pass
        elif not is_numeric(values):
            table[name] = values if name in rules.labelled else each(str, cells)
            recoded = name in rules.labelled and bool(rules.missing)
        elif name == "trial" and rules.duplicates == "keep":
            table[name] = each(str, cells)
        else:
            table[name] = as_written(values, cells)
            if name not in rules.names:  # There, None may be a word.
                table[name] = table[name].where(values.notna(), each(str, cells))
            elif name != "trial" and (rules.one or rules.missing or rules.scale):
                recoded = distinct(table[name])[1] != list(map(str, distinct(cells)[1]))
        kept = own if folded(own) != folded(name) else f"{name}_original" if recoded else None
        if kept is not None and kept not in table:
            table[kept] = each(str, cells)
    return table
