"""Read a delimited text file as people save it."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import pandas as pd

from bayes_cortex.core._checks import InputError
from bayes_cortex.inference._trials import COLUMNS, Trials

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ",;\t|"
_HEADER_LINES = 50
_MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none")
_TRUTH = {"true": "1", "false": "0"}
_LABELS = ("subject", "block")


def read_trials(path: str | PathLike[str]) -> Trials:
    """Read a CSV file with a row per trial. See `Trials` for the columns.

    Subjects and blocks stay text, so `007` is not `7`. Errors give the row's line in the file.
    """
    return Trials.from_frame(read_table(Path(path), "observation"), source=str(path))


def read_table(path: Path, needed: str) -> pd.DataFrame:
    """Return the rows below the first line that names the column `needed`, indexed by line."""
    lines = io.StringIO(_decode(path), newline=None).readlines()
    first, delimiter = _find_header(path, lines, needed)
    records = _records(path, lines[first:], delimiter, first)
    header = [
        name.lower() if name.lower() in (*COLUMNS, needed) else name for name in next(records)[1]
    ]
    width = max(index for index, name in enumerate(header) if name) + 1
    rows = {}
    for line, cells in records:
        if any(cells[width:]) or len(cells) < width:
            raise InputError(
                f"{path}, row {line}: there are {len(cells)} cells, but the header has {width}"
            )
        rows[line] = cells[:width]
    frame = pd.DataFrame(list(rows.values()), index=list(rows), columns=range(width), dtype=object)
    for index, name in enumerate(header[:width]):
        frame[index] = _typed(frame[index], name, decimal_comma=delimiter != ",")
    frame.columns = [name or f"column_{index + 1}" for index, name in enumerate(header[:width])]
    return frame


def _decode(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, row {line}: is not UTF-8 text; save it as CSV UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: is not UTF-8 text; save it as CSV UTF-8")
    return text.removesuffix("\x1a")


def _find_header(path: Path, lines: list[str], needed: str) -> tuple[int, str]:
    for index, line in enumerate(lines[:_HEADER_LINES]):
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            if needed in (
                cell.strip().strip('"').strip().lower() for cell in line.split(delimiter)
            ):
                return index, delimiter
    start = next((line.strip() for line in lines if line.strip()), None)
    if start is None:
        raise InputError(f"{path}: the file is empty")
    raise InputError(f"{path}: there is no column {needed!r}; the file begins {start[:80]!r}")


def _records(
    path: Path, lines: list[str], delimiter: str, skipped: int
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {skipped + reader.line_num}: {error}") from None


def _typed(cells: pd.Series, name: str, decimal_comma: bool) -> pd.Series:
    """Numbers where a whole column holds them. Otherwise text, for `Trials` to judge."""
    if name in _LABELS:
        return cells.mask(cells == "")
    plain = {cell: _plain(cell, decimal_comma) for cell in cells.unique()}
    numbers = cells.map(plain)
    try:
        return pd.to_numeric(numbers)
    except (ValueError, OverflowError):
        return numbers if name in (*COLUMNS, "value") else cells.mask(numbers.isna())


def _plain(cell: str, decimal_comma: bool) -> str | None:
    if cell.lower() in _MISSING:
        return None
    cell = _TRUTH.get(cell.lower(), cell).replace("\N{MINUS SIGN}", "-")
    if decimal_comma and re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", cell):
        return cell.replace(",", ".")
    return cell
