"""The cells of an Excel workbook, as text and numbers."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import InputError
from bayes_cortex.data._format import Format
from bayes_cortex.data.rules._text import Number

Row = tuple[int, list[Any]]
HEADER_ROWS = 200


def sheet_rows(file: Format, is_header: Callable[[list[Any]], bool]) -> Iterator[Row]:
    """The rows of the one sheet that has a header, or else of the first."""
    import openpyxl

    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.within("file_mb", size / 1e6, f"{file.path}: unpacking it", "save it as CSV")
        with file.open() as stream:
            with warnings.catch_warnings(action="ignore"):  # Of styles, which are not read.
                books = [
                    openpyxl.load_workbook(stream, read_only=True, data_only=x)
                    for x in (True, False)
                ]
            names = [sheet.title for sheet in books[0].worksheets]
            if file.sheet not in (None, *names):
                raise file.error(f"there is no sheet {file.sheet!r}; it has {names}")
            found = (
                [file.sheet]
                if file.sheet
                else [
                    name
                    for name in names
                    if any(
                        is_header(row) for _, row in islice(_rows(file, books, name), HEADER_ROWS)
                    )
                ]
            )
            if len(found) > 1:
                raise file.error(f"the sheets {found} all hold data; pass `sheet='NAME'`")
            yield from _rows(file, books, (found or names)[0])
    except InputError:
        raise
    except Exception as error:  # A damaged archive can fail in any of openpyxl's parsers.
        raise file.error(f"is not a whole .xlsx workbook ({error!s:.80})") from None


def _rows(file: Format, books: list[Any], name: str) -> Iterator[Row]:
    for book in books:
        book[name].reset_dimensions()
    for line, (values, formulas) in enumerate(zip(*(x[name].rows for x in books), strict=True), 1):
        for value, formula in zip(values, formulas, strict=True):
            if value.value is None and formula.data_type == "f" and value.data_type == "n":
                raise file.error("a formula has no stored result; open and save it in Excel", line)
        yield line, list(map(_content, values))


def _content(cell: Any) -> str | Number:
    """A number keeps its value. As a label it is what Excel shows: 007, 1.10 or 55%."""
    value = cell.value
    if type(value) not in (int, float):
        return "" if value is None else str(value)
    form, text = cell.number_format or "", str(value)
    if "%" in re.sub(r'"[^"]*"|\\.', "", form):  # A quoted sign does not multiply by 100.
        text = f"{100 * value:.13g}%"
    elif type(value) is int and set(form) == {"0"}:
        text = text.zfill(len(form))
    elif re.fullmatch(r"0\.0+", form) and float(fixed := f"{value:.{len(form) - 2}f}") == value:
        text = fixed
    return Number(value, text)
