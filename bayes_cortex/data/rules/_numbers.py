"""Numbers as people and their programs spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.data.rules._options import Rules
from bayes_cortex.data.rules._text import Number, distinct, is_numeric, text_of

# Among numbers, more words mean a missing value than among words.
BLANK = frozenset({"", "na", "nan", "n/a", "#n/a", "<na>"})
MISSING = BLANK | {"null", "none", "missing"}
_TRUE = ("true", "yes", "wahr", "vrai", "verdadero", "vero", "waar")
_FALSE = ("false", "no", "falsch", "faux", "falso", "onwaar")
_WORDS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0) | dict.fromkeys(MISSING, math.nan)
_NUMBER = re.compile(r"([-+]?)(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)? ?(%?)")
_SPACED = re.compile(r"(?<=\d)[ '\u2019\xa0\u202f](?=\d{3}(\D|$))")
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(\{other}\d{{3}})+)(\{mark}\d*)?")
    for mark, other in _OTHER.items()
}
# Most cells are like this, with a point that cannot separate thousands.
_DECIMAL = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))", re.ASCII)


def _readings(given: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that it can be read with."""
    if not isinstance(given, str) and isinstance(given, Number | Real | Decimal | np.bool_):
        return dict.fromkeys(_OTHER, float(given.value if isinstance(given, Number) else given))
    cell = text_of(given)
    if _DECIMAL.fullmatch(cell):
        return {".": float(cell)}
    plain = _SPACED.sub(
        "", unicodedata.normalize("NFKC", cell).lower().replace("\N{MINUS SIGN}", "-")
    )
    if plain in _WORDS:
        return dict.fromkeys(_OTHER, _WORDS[plain])
    if not (match := _NUMBER.fullmatch(plain)):
        return {}
    sign, digits, power, percent = match.groups("")
    return {
        mark: float(sign + digits.replace(other, "").replace(mark, ".") + power)
        / (100 if percent else 1)
        for mark, other in _OTHER.items()
        if _FORMS[mark].fullmatch(digits)
    }


def is_word(cell: Any) -> bool:
    return not _readings(cell)


class Spelling:
    """Reads 1,234 or 1.234 by the decimal mark of the table's other numbers.

    Attributes:
        marks: Those that some cell can only have as its decimal mark.
        doubtful: Those that may be decimal marks, or may separate thousands.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self.marks: set[str] = set()
        self.doubtful: set[str] = set()

    def notice(self, cells: Iterable[Any]) -> None:
        for found in map(_readings, cells):
            if len(found) == 1:
                self.marks.update(found)
            elif found and abs(found["."]) != abs(found[","]) and not math.isnan(found["."]):
                self.doubtful.add(min(found, key=lambda mark: abs(found[mark])))

    def notice_column(self, cells: pd.Series) -> None:
        """Of a file. Fractions that are numbers already were read with a point."""
        if not is_numeric(cells):
            self.notice(distinct(cells)[1])
        elif cells.dtype.kind == "f" and (np.floor(values := cells.to_numpy()) < values).any():
            self.marks.add(".")

    def read(self, cells: pd.Series, delimiter: str) -> tuple[pd.Series, pd.Series]:
        """The values, with NaN where a cell is missing or is no number; and which are no number."""
        if is_numeric(cells):
            numbers = pd.Series(cells.to_numpy(float, na_value=np.nan), cells.index)
            return numbers, pd.Series(False, cells.index)
        marks = {self._rules.decimal} if self._rules.decimal else self.marks
        (places, kinds), values = distinct(cells), []
        for place, cell in enumerate(kinds):
            found = _readings(cell)
            if self._rules.decimal:
                found = {mark: x for mark, x in found.items() if mark in marks}
            elif len(found) == 2 and found["."] != found[","] and not math.isnan(found["."]):
                usual = {"."} if "," not in cell and delimiter != ";" else set()
                if len(marks or usual) != 1:
                    cause = f"{cell!r} is {found['.']:g} or {found[',']:g}; "
                    cause += "pass `decimal='.'` or `decimal=','`"
                    row = cells.index[np.argmax(places == place)]
                    raise self._rules.error(cause, row, str(cells.name))
                found = {mark: found[mark] for mark in marks or usual}
            values.append(next(iter(found.values()), None))
        text = np.array([value is None for value in values], bool)
        return pd.Series(np.array(values, float)[places], cells.index), pd.Series(
            text[places], cells.index
        )
