"""Single cells, and the text by which they are compared."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

INVISIBLE = " \t\r\n\x1a\xa0\u200b\u202f\u3000\ufeff"
_WHOLE = re.compile(r"([-+]?\d+)[.,]0+")


@dataclass(frozen=True, slots=True)
class Number:
    """A workbook's number, with the text that stands for it as a label, such as 007 or 55%."""

    value: float
    text: str

    def __str__(self) -> str:
        return self.text


def clean(cell: str) -> str:
    cell = cell.strip(INVISIBLE)
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def text_of(cell: Any) -> str:
    """Empty for a missing value. A whole float has no decimals."""
    if isinstance(cell, str):
        return clean(cell)
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    return str(cell).removesuffix(".0")


def without_zeros(text: str) -> str:
    """2.0 is 2, as programs that store whole numbers as floats mean it. 1.10 is not 1.1."""
    match = _WHOLE.fullmatch(text) if text[-1:] == "0" else None
    return match[1] if match else text


def code(cell: Any) -> str:
    """One spelling for a word or a number that stands for an option."""
    text = text_of(cell).casefold().replace("\N{MINUS SIGN}", "-")
    return without_zeros(text[1:] if text[:1] == "+" and text[1:] else text)


def plain(name: object) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", str(name)).casefold()


def distinct(cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the distinct cells, and those cells. A gap is one of them."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        places, codes = pd.factorize(cells.cat.codes.to_numpy())
        known = [*cells.cat.categories.tolist(), np.nan]
        return places, [known[x] for x in codes]
    try:
        places, found = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:  # Lists, say, which cannot be hashed.
        places, found = pd.factorize(cells.map(text_of), use_na_sentinel=False)
    return places, found.tolist()


def each(function: Callable[[Any], Any], cells: pd.Series, dtype: Any = object) -> pd.Series:
    """Map a column, with one call for each distinct cell."""
    places, found = distinct(cells)
    values = np.fromiter(map(function, found), dtype, len(found))
    return pd.Series(values[places], cells.index, dtype, cells.name)


def is_numeric(cells: pd.Series) -> bool:
    return cells.dtype.kind in "biuf"
