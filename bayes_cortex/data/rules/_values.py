"""Columns of cells as labels or as numbers."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.core._checks import InputError
from bayes_cortex.data._columns import Columns
from bayes_cortex.data.rules._numbers import BLANK, MISSING, Spelling, is_word
from bayes_cortex.data.rules._options import Rules
from bayes_cortex.data.rules._text import (
    Number,
    code,
    distinct,
    each,
    is_numeric,
    text_of,
    without_zeros,
)

# What reads as a number, but is more likely a name: 007, TRUE, 12E3, or a long identifier.
_NAME = re.compile(r"0\d|[a-zA-Z]|\d+E\d|\d{16}")
_LISTED = re.compile(r"""^\[(["']?)([^,"'\[\]]*)\1\]$""")
# Among labels the case counts, as "na" may be a syllable.
_NO_LABEL = frozenset({"", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>"})


def narrowed(values: Any) -> Any:
    """Floats as integers, if all are whole."""
    array = np.asarray(values)
    whole = array.dtype.kind == "i" or (
        (array == np.round(array)).all() and (abs(array) < 2**53).all()
    )
    return values.astype(np.int64) if whole else values


def holding(cells: pd.Series, codes: Iterable[Any]) -> pd.Series:
    wanted = set(map(code, codes))
    return (
        each(lambda x: code(x) in wanted, cells, bool) if wanted else pd.Series(False, cells.index)
    )


def labels(cells: pd.Series, gaps: Iterable[str] = ("",), coded: bool = False) -> pd.Series:
    """Labels as they came, with NaN for the `gaps`: plain, or `coded` as quicker categories."""
    if is_numeric(cells) and isinstance(cells.dtype, np.dtype):
        return cells
    (places, kinds), gaps = distinct(cells), set(gaps)
    words = list(map(text_of, kinds))
    kept = {word for word in words if word not in gaps}
    if len(set(words)) < len(words) or any(isinstance(x, Number) for x in kinds):
        kinds = words  # 1 and "1" are one label.
    short = {word: without_zeros(word) for word in kept}
    floats = len(set(short.values())) == len(kept) and all(x != y for x, y in short.items())
    found = [
        np.nan if word in gaps else (short[word] if floats else word) if isinstance(x, str) else x
        for x, word in zip(kinds, words, strict=True)
    ]
    values = np.fromiter(found, object, len(found))
    if not coded:
        return pd.Series(values[places], cells.index, object)
    codes, names = pd.factorize(values)
    return pd.Series(pd.Categorical.from_codes(codes[places], pd.Index(names, object)), cells.index)


def unlisted(cells: pd.Series) -> pd.Series:
    """PsychoPy writes one key as ['left'], and none as []."""
    if is_numeric(cells) or not any(str(x).startswith("[") for x in distinct(cells)[1]):
        return cells
    return each(lambda x: _LISTED.sub(r"\2", x) if isinstance(x, str) else x, cells)


def labelled_measure(schema: Columns, cells: pd.Series, seen: pd.Series) -> pd.Series:
    """Words such as None mean a gap, unless the task lists them or shows them as symbols."""
    known = schema.labels[str(cells.name)] or ()
    if not known and cells.name in schema.observations and not schema.chooses:
        return labels(cells, _NO_LABEL)
    if schema.holds == "symbols":
        known = known or distinct(seen)[1]
    gaps = {x for x in map(text_of, distinct(cells)[1]) if x.lower() in MISSING}
    return labels(cells, _NO_LABEL | (gaps - set(map(text_of, known))))


def _kinds(cells: pd.Series) -> list[str]:
    """The distinct codes that are not missing values."""
    words = list(dict.fromkeys(map(code, distinct(cells)[1])))
    present = [word for word in words if word not in MISSING]
    if len(present) == 1 and is_word(present[0]):  # Beside "reward" alone, "none" is an outcome.
        return [word for word in words if word not in BLANK]
    return present


def as_binary(rules: Rules, cells: pd.Series) -> pd.Series | None:
    """0 and 1, if the column has two values and `one` names either."""
    name = str(cells.name)
    ones = set(map(code, rules.codes("one", name) or rules.codes("one", None)))
    if not ones or len(kinds := _kinds(cells)) > 2 or len(ones.intersection(kinds)) != 1:
        return None
    return narrowed(each(lambda x: code(x) in ones if code(x) in kinds else np.nan, cells, float))


def numbers(rules: Rules, spelling: Spelling, cells: pd.Series, delimiter: str) -> pd.Series:
    """A column that must hold numbers."""
    name = str(cells.name)
    if cells.dtype.kind in "mM" and name in ("trial", "rt"):
        cells = (cells - cells.min() if cells.dtype.kind == "M" else cells).dt.total_seconds()
    values, text = spelling.read(cells, delimiter)
    if not (bad := text | np.isinf(values)).any():
        return narrowed(values)
    row, kinds = bad.idxmax(), _kinds(cells)
    word = text_of(cells[row])
    has_digits = any(re.search(r"\d", x) and not is_word(x) for x in kinds)
    if (
        name in rules.measures
        and (rules.schema.holds != "numbers" or rules.schema.chooses)
        and text.any()
        and not has_digits
    ):
        symbols = rules.has_usual_names and name == rules.schema.seen
        if len(kinds) <= 2:
            cause = f"which of {kinds} means 1? pass `one='WORD'`"
            if symbols and rules.schema.holds is None:
                cause += ", or `task='symbols'` to keep labels"
            raise rules.error(cause, row, name)
        cause = f"holds {len(kinds)} labels, {kinds[:6]!s:.100}; "
        if symbols:
            cause += "for symbols, pass `task='symbols'`; "
        cause += (
            f"if all but two mark a gap, pass {rules.gap_argument(name, 'WORD')} and `one='WORD'`"
        )
        raise rules.error(cause, row, name, "symbols" if symbols else None)
    cause = f"the value is {word!r:.40}, not a finite number; "
    if name != "trial":
        cause += f"if it marks a gap, pass {rules.gap_argument(name, word[:50])}; "
    cause += "if the row is no trial, pass `where={'COLUMN': 'VALUE'}`"
    raise rules.error(cause, row, name)


def times(rules: Rules, spelling: Spelling, cells: pd.Series, delimiter: str) -> pd.Series:
    """Response times. Unless the column was asked for, it may hold anything."""
    if not is_numeric(cells) and cells.dtype.kind != "m":  # PsychoPy writes [0.52].
        bare = each(lambda x: x.strip("[]") if isinstance(x, str) else x, cells)
    else:
        bare = cells
    try:
        return numbers(rules, spelling, bare, delimiter)
    except InputError:
        if "rt" in rules.columns:
            raise
        return labels(cells, _NO_LABEL)


def other(spelling: Spelling, cells: pd.Series, delimiter: str) -> pd.Series:
    """Another column of a file becomes numbers if it holds nothing else, and no two merge."""
    if is_numeric(cells):
        return cells
    kinds = [x for x in distinct(cells)[1] if code(x) not in MISSING]
    if not any(isinstance(x, str | Number) and _NAME.match(str(x)) for x in kinds):
        try:
            values, text = spelling.read(cells, delimiter)
            spellings = {code(x).replace(",", ".") for x in kinds}
            padded = {x.rstrip("0") for x in spellings if "." in x and x.endswith("0")}
            if not text.any() and not padded & spellings:
                return narrowed(values)
        except InputError:
            pass
    return each(lambda x: np.nan if code(x) in BLANK else str(x), cells)
