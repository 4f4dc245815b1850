"""Read a stream of numbers from a file, a chunk at a time."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_cortex.core._checks import InputError
from bayes_cortex.data._cells import Cells, require_options_apply
from bayes_cortex.data._dates import Dates
from bayes_cortex.data._format import Format
from bayes_cortex.data._members import is_several
from bayes_cortex.data._written import as_written
from bayes_cortex.data.rules._header import renamed
from bayes_cortex.data.rules._numbers import Spelling
from bayes_cortex.data.rules._rows import selected
from bayes_cortex.data.rules._text import each
from bayes_cortex.data.rules._values import holding

CHUNK = 8192
_NAMES = "value", "timestamp"


def _position(cell: str) -> float:
    """A number that puts counts, times of day or months in order. NaN for anything else."""
    cell = cell.replace(",", ".")
    if match := re.fullmatch(r"(\d+):(\d\d)(?::(\d\d\.?\d*))?|(\d{4})-(\d\d)", cell):
        return sum(float(x) / 60**k for k, x in enumerate(filter(None, match.groups())))
    try:
        return float(cell)
    except ValueError:
        return math.nan


def is_stream(file: Format) -> bool:
    """Whether the table has a column `value`, and no `observation`."""

    def has(name: str) -> bool:
        try:
            next(Cells(replace(file, columns={}), (name,)).chunks(1))
        except InputError:
            return False
        return True

    if is_several(file):
        return False
    if file.columns.keys() & {"observation", "value"}:
        return "value" in file.columns
    with warnings.catch_warnings(action="ignore"):
        return not has("observation") and has("value")


class Series:
    """Rows with numbers or NaN in the column `value`. The whole file is checked first."""

    def __init__(self, file: Format) -> None:
        if is_several(file):
            raise file.error("a stream is one file, and not a folder, a pattern or an archive")
        self._file, self._cells = file, Cells(file, _NAMES)
        self._spelling, self._dates, self.rows = Spelling(file), Dates(file), 0
        self.parts = 0
        require_options_apply(file, [self._cells])
        if idle := [x for x in ("one", "scale", "duplicates") if getattr(file, x)]:
            raise file.error(f"is a stream, and `{idle[0]}=` is for trials; drop it")
        for table in self._chunks():
            self.rows, self.parts = self.rows + len(table), self.parts + 1
            self._spelling.notice(table["value"].unique())
            if "timestamp" in table:
                self._dates.notice(table["timestamp"])
        if not self.rows:
            cause = "there are no rows below the header"
            raise file.error(f"{cause} that meet `where=`" if file.where else cause)
        if file.dates and not self._dates.are_dates:
            raise file.error("has no dates in a column 'timestamp'; drop `dates=`")
        self._check_order()

    def _chunks(self) -> Iterator[pd.DataFrame]:
        file = self._file
        for cells in self._cells.chunks(CHUNK):
            table = cells.set_axis(renamed(file, cells.columns, _NAMES), axis=1)
            table = table[selected(file, cells, whole=False)].copy()
            gaps = holding(
                table["value"], file.codes("missing", None) + file.codes("missing", "value")
            )
            table["value"] = table["value"].mask(gaps, "")
            if "timestamp" in table:
                table["timestamp"] = each(str, table["timestamp"])
            if len(table):
                yield table

    def _check_order(self) -> None:
        last, forward, back, first = np.nan, 0, 0, None
        for table, times, _ in self._timed():
            moves, last = np.diff(times, prepend=last), times[-1]
            forward, back = forward + (moves > 0).sum(), back + (moves < 0).sum()
            first = first or next(iter(table.index[moves < 0]), None)
        if back and not forward:
            raise self._file.error(
                "the newest row is first; put the oldest first", None, "timestamp"
            )
        if back:
            self._file.warn(
                f"time runs back {back} times, first at row {first}; the file's order is kept"
            )

    def _timed(self) -> Iterator[tuple[pd.DataFrame, np.ndarray, pd.Series]]:
        numbered = None
        for table in self._chunks():
            written = table["value"]
            values, text = self._spelling.read(table["value"], self._cells.delimiter)
            if (bad := text | (values.abs() > 1e38)).any():
                cause = f"{written[bad.idxmax()]!r:.40} is not a number within 1e38 of 0"
                cause += "; if it marks a gap, pass `missing='CODE'`"
                raise self._file.error(cause, bad.idxmax(), "value")
            table, times = table.assign(value=values), np.full(len(table), np.nan)
            if "timestamp" in table and self._dates.are_dates:
                moments, table["timestamp"] = self._dates.read(table["timestamp"])
                times = (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
            elif "timestamp" in table:
                digits = table["timestamp"].str.contains(r"\d")
                numbered = digits.iloc[0] if numbered is None else numbered
                if numbered and not digits.all():
                    cause = "there is no time here; remove rows that are not measurements"
                    raise self._file.error(cause, digits.idxmin(), "timestamp")
                times = table["timestamp"].map(_position).to_numpy(float)
            yield table, times, written

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (table for table, *_ in self._timed())

    def with_cells(self) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
        """Each chunk's values, and its rows with the values' own digits."""
        for table, _, cells in self._timed():
            yield table["value"].to_numpy(), table.assign(value=as_written(table["value"], cells))
