"""A long, regular text table by pandas' parser. `Cells` reads any other, and names its faults."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

_SAMPLE, _MANY = 2000, 64
_DECIMAL = re.compile(r"(-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?|NA|NaN|nan)?")
_WHOLE, _GAPS = re.compile(r"-?(0|[1-9]\d*)"), ["", "NA", "NaN", "nan"]
_SURE = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))")

Kind = Literal["label", "amount", "unknown"]


def _type_of(cells: pd.Series, kind: Kind) -> type:
    """By a column's start: whole numbers, fractions whose point is surely decimal, or else text."""
    words = cells.unique().tolist()
    if kind == "amount" and all(map(_WHOLE.fullmatch, words)):
        return int
    if kind == "label" or not all(map(_DECIMAL.fullmatch, words)):
        return object
    numbers = [float(x) for x in words if x not in _GAPS]
    # Another column may hold labels, in which 2.2 is not 2.20.
    measured = kind == "amount" or len(set(numbers)) == len(numbers) > _MANY
    return float if measured and any(map(_SURE.fullmatch, words)) else object


def _count(data: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _parsed(body: bytes, types: dict[int, type], options: dict[str, Any]) -> pd.DataFrame:
    """Whole numbers are left for pandas to find. Told to expect them, it would accept 1.000."""
    told = {place: kind for place, kind in types.items() if kind is not int}
    gaps = {place: _GAPS for place, kind in types.items() if kind is float}
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        return pd.read_csv(io.BytesIO(body), dtype=told, na_values=gaps, **options)


def quick_table(
    body: bytes, delimiter: str, kinds: list[Kind], clean: Callable[[Any], Any]
) -> pd.DataFrame | None:
    """The rows below the header, or None unless each is one line with all its cells.

    Plain numbers become floats, and other columns categories of their text.
    """
    width, lines = len(kinds), _count(body, "\n") + (body[-1:] != b"\n")
    if body.endswith((b"\n\n", b"\n\r\n")):
        return quick_table(body.rstrip(b"\r\n"), delimiter, kinds, clean)
    options: dict[str, Any] = {"sep": delimiter, "header": None, "skipinitialspace": True}
    options |= {"keep_default_na": False, "skip_blank_lines": False}
    try:
        sample = pd.read_csv(io.BytesIO(body), nrows=_SAMPLE, dtype=object, **options).fillna("")
        types = {x: _type_of(sample[x], kinds[x]) if x < width else object for x in sample}
        table = _parsed(body, types, options)
        if odd := [x for x in types if types[x] is int and table[x].dtype.kind != "i"]:
            table = _parsed(body, types := types | dict.fromkeys(odd, object), options)
    except ValueError:
        return None
    marks, empty = len(table) * (width - 1), np.ones(len(table), bool)
    for place, column in list(table.items()):
        if types[place] is not object:
            table[place] = values = column.to_numpy(float)
            empty &= np.isnan(values)
            continue
        codes, words = pd.factorize(column.to_numpy())
        if (codes < 0).any():
            return None
        if any(quoted := [word.count(delimiter) for word in words]):
            marks += int(np.take(quoted, codes).sum())
        merged, cleaned = pd.factorize(np.array([*map(clean, words), ""], object))
        table[place] = pd.Categorical.from_codes(merged[codes], pd.Index(cleaned, dtype=object))
        empty &= merged[codes] == merged[-1]
    regular = table.shape == (lines, width) and _count(body, delimiter) == marks
    return table if regular and not empty.any() else None
