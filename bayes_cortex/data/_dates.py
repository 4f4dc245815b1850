"""Timestamps in the usual spellings."""

import re
import warnings

import pandas as pd

from bayes_cortex.data._format import Format

_EITHER = re.compile(r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?\d{2,4}(?!\d)")
_ANY_ORDER = re.compile(r"\d\d-\d\d-\d\d(?!\d)")
_DATE = re.compile(r"\d+[./-] ?\w+[./-] ?\d+|[A-Za-z]{3}.*\d{4}|^\d{8}T")
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d:?(?:\d\d)?)$")
_FINE = re.compile(r"^\d{4}-.*:\d\d\.\d{7}")  # Finer than the microseconds that we write.
_REMEDY = "pass `dates='day-first'` or `dates='month-first'`"


class Dates:
    """Reads 01/02/2024 by the order of day and month in the file's other dates."""

    def __init__(self, file: Format) -> None:
        self._file, self._orders = file, {file.dates} - {None}
        self._ambiguous: tuple[object, str] | None = None
        self.are_dates: bool | None = None

    def notice(self, cells: pd.Series) -> None:
        if self.are_dates is None and len(cells):
            self.are_dates = bool(_DATE.search(cells.iloc[0]))
        parts = cells.str.extract(_EITHER).dropna().astype(int)
        for order, part in (("day-first", 0), ("month-first", 1)):
            if (parts[part] > 12).any():
                self._orders.add(order)
        if not self._ambiguous and len(rows := parts.index[parts[0] != parts[1]]):
            self._ambiguous = rows[0], cells[rows[0]]

    def read(self, cells: pd.Series) -> tuple[pd.Series, pd.Series]:
        """The times in UTC, and their text as ISO 8601. One with a time zone keeps its own text."""
        if not self._file.dates and (unclear := cells.str.match(_ANY_ORDER)).any():
            cause = f"{cells[unclear].iloc[0]!r} may have the year first or last; "
            cause += f"write it in full, or if it is last, {_REMEDY}"
            raise self._file.error(cause, unclear.idxmax(), "timestamp")
        if self._ambiguous and len(self._orders) != 1:
            cause = "some dates have the day first, and some the month"
            if self._file.dates:
                cause += f", against {self._file.dates}"
            if not self._orders:
                cause = f"{self._ambiguous[1]!r} may have the day or the month first; {_REMEDY}"
            raise self._file.error(cause, self._ambiguous[0], "timestamp")
        times = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        if times.isna().any():
            with warnings.catch_warnings(action="ignore"):
                options = {"format": "mixed", "errors": "coerce", "utc": True}
                # With `dayfirst`, pandas would also swap the day and month of 2024-02-01.
                turned = cells.str.match(_EITHER) & ("day-first" in self._orders)
                dated = cells[cells.str.contains(_DATE)]
                parts = [
                    pd.to_datetime(dated[turned == flag], dayfirst=flag, **options)
                    for flag in (False, True)
                ]
                times = pd.concat([x.dt.as_unit("us") for x in parts]).reindex(cells.index)
        if times.isna().any():
            row = times.isna().idxmax()
            cause = f"{cells[row]!r:.40} is not a time; remove rows that are not measurements, "
            cause += "and give a time zone as an offset, such as +01:00"
            raise self._file.error(cause, row, "timestamp")
        text = times.dt.strftime("%Y-%m-%d %H:%M:%S.%f").str.removesuffix(".000000")
        return times, text.mask(cells.str.contains(_ZONE) | cells.str.contains(_FINE), cells)
