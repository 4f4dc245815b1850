"""A file's header and rows, as cells. Every command and `read_trials` come through here."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import pandas as pd

from bayes_cortex.core import _checks as checks
from bayes_cortex.data._columns import KEYS
from bayes_cortex.data._encoding import encoding_of
from bayes_cortex.data._format import Format
from bayes_cortex.data._quick import Kind, quick_table
from bayes_cortex.data._typed import READERS, typed_table
from bayes_cortex.data._wide import families, lengthened
from bayes_cortex.data._workbook import HEADER_ROWS, Row, sheet_rows
from bayes_cortex.data.rules._header import folded
from bayes_cortex.data.rules._keys import is_key
from bayes_cortex.data.rules._options import column_argument
from bayes_cortex.data.rules._text import INVISIBLE, clean, each, plain

_DELIMITERS, _LONGEST_LOOK, _LONG = ",;\t|", 100_000, 2**17
_FOOTERS = "extraInfo", "END OF FILE"
_ROW_NAME = re.compile(r'\s*"\d+"')
# What `write_csv` puts before text that a spreadsheet would run.
_GUARD = re.compile(r"^'(?=[=+\-@])")


def _clean(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = clean(cell)
    return _GUARD.sub("", cell) if cell[:1] == "'" else cell


def _plain(cells: list[Any]) -> set[str]:
    return {folded(_clean(cell)) for cell in cells}


def _has_content(cells: list[Any]) -> bool:
    return any(not isinstance(cell, str) or cell.strip(INVISIBLE) for cell in cells)


def _is_import(cells: list[Any]) -> bool:
    return any(str(cell).startswith('{"ImportId"') or str(cell) == "Response ID" for cell in cells)


class Cells:
    """The rows below the first line that names the first of `names`. Those match in any case.

    A line with all the names of one of `others` is a header too, of some other kind of table.
    """

    def __init__(self, file: Format, names: Sequence[str], *others: set[str]) -> None:
        self._file, self.delimiter, self._warned, self._others = file, ",", False, others
        for name in file.columns:
            checks.one_of("a column to map", name, *names)
        self._names = {folded(file.columns.get(name) or name): name for name in names}
        self._key, self._first = folded(file.columns.get(names[0]) or names[0]), names[0]
        self._may_be_wide, self._typed = "trial" in names, file.suffix in READERS
        with file.open() as stream:
            start = stream.read(4)
        if start == b"\xd0\xcf\x11\xe0":
            raise file.error("is an old .xls workbook, or has a password; save it as .xlsx or CSV")
        self._encoding = None if start == b"PK\x03\x04" or self._typed else encoding_of(file)

    def _is_header(self, cells: list[Any]) -> bool:
        found = _plain(cells)
        if self._may_be_wide:
            found |= set(map(folded, families(cells)))
        return self._key in found or any(names <= found for names in self._others)

    def _no_header(self, start: str | None) -> checks.InputError:
        if start is None:
            return self._file.error("the file is empty")
        if self._may_be_wide and (rounds := families(re.split(f"[{_DELIMITERS}]", start))):
            return self._file.error(
                f"there is no column {self._key!r}, but one for each round of "
                f"{list(rounds)!s:.300}; name one with {column_argument(self._first)}"
            )
        return self._file.error(
            f"there is no column {self._key!r}; the file begins {start[:80]!r}; pass "
            f"{column_argument(self._first)}"
        )

    def _known(self, cells: list[str]) -> int:
        rounds = map(folded, families(cells)) if self._may_be_wide else ()
        return len(self._names.keys() & {*_plain(cells), *rounds})

    def _find_header(self, head: list[str]) -> tuple[int, str]:
        """The line and the delimiter that give the most known names. A title may have one too."""
        # A lone column needs no delimiter, and the first is taken.
        marks = _DELIMITERS[1:] + "," if self._file.decimal == "," else _DELIMITERS
        # Most lines hold no part of a name that is sought, and need not be split.
        words = {self._key.rpartition(".")[2], *chain.from_iterable(self._others)}
        lines = [
            (index, line)
            for index, line in enumerate(map(str.lower, head))
            if any(word in line for word in words) or not line.isascii()
        ]
        options = [
            (index, delimiter)
            for delimiters in (marks, " ")
            for index, line in lines
            for delimiter in sorted(delimiters, key=line.count, reverse=True)
            if self._is_header(line.split(delimiter))
        ]
        if not options:
            raise self._no_header(next((x.strip() for x in head if x.strip()), None))
        return max(options, key=lambda x: self._known(head[x[0]].split(x[1])))

    def _parsed(self, lines: Iterable[str]) -> Any:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)

    def _has_row_names(self, lines: list[str]) -> bool:
        """R's write.table gives each row a name, for which the header has no cell."""
        lines = [line for line in lines if line.strip()]
        header, *rows = self._parsed(line[:_LONGEST_LOOK] for line in lines)
        return (
            all(map(_ROW_NAME.match, lines[1:]))
            and {len(row) for row in rows} == {len(header) + 1}
            and len({row[0] for row in rows}) == len(rows)
            and any(row[-1].strip() for row in rows)
        )

    def _text_rows(self) -> Iterator[Row]:
        with self._file.open() as binary, io.TextIOWrapper(binary, self._encoding) as stream:
            head, ended, last = list(islice(stream, HEADER_ROWS)), False, 0

            def rest() -> Iterator[str]:
                nonlocal ended
                yield from stream
                ended = True

            first, self.delimiter = self._find_header(head)
            reader = self._parsed(chain(head[first:], rest()))
            try:
                named = self._has_row_names(head[first:])
                for cells in reader:
                    if ended:
                        raise self._file.error("a quote is never closed", first + last + 1)
                    line = first + reader.line_num
                    spans = reader.line_num > last + 1
                    if spans and any(self.delimiter in x.partition("\n")[2] for x in cells):
                        self._file.warn(f"one quoted cell spans lines, up to row {line}")
                    yield line, ["", *cells] if named and not last else cells
                    last = reader.line_num
            except csv.Error as error:
                raise self._file.error(str(error), first + reader.line_num) from None

    def _filled(self, rows: Iterator[Row], header: list[str]) -> Iterator[Row]:
        """Pass over empty rows. With only measurements in the table, one may be a missing step."""
        names = {self._names.get(name, name) for name in _plain(header)}
        bare, empty, inner_empty = names <= {*self._file.measures, "value"}, 0, 0
        for line, cells in rows:
            lone = bare and len(cells) == len(header) == 1 and self._encoding
            if lone or (cells and str(cells[0]).strip(INVISIBLE)) or _has_content(cells):
                inner_empty = inner_empty or empty
                yield line, cells
            else:
                empty = empty or line
        if bare and inner_empty and not self._warned:
            self._warned = True
            self._file.warn(
                f"left out empty rows, first row {inner_empty}; if they are missing steps, write NA"
            )

    def _without_trim(self, rows: Iterator[Row], width: int) -> Iterator[Row]:
        """Pass over Qualtrics' further header rows, and the footers of Gorilla and PsychoPy."""
        head = list(islice(rows, 2))
        extra = max((at + 1 for at, (_, cells) in enumerate(head) if _is_import(cells)), default=0)
        if extra:
            self._file.notes.append(f"{self._file.path.name}: left out {extra} more header rows")
        footer, after_blank = None, False
        for line, cells in chain(head[extra:], rows):
            if footer and _has_content(cells[2:]):
                raise self._file.error("a footer begins here, but more trials follow", footer)
            word = _clean(cells[0]) if cells and not _has_content(cells[1:]) else None
            short = after_blank and self._encoding and 0 < len(cells) < min(width, 3)
            if not footer and (word == _FOOTERS[0] or (short and _has_content(cells))):
                footer = line
            after_blank = not _has_content(cells)
            if not footer and word != _FOOTERS[1]:
                yield line, cells
        if footer and not self._warned:
            self._warned = True
            self._file.warn(f"left out the footer, from row {footer}")

    def _quickly(self, names: list[str], line: int, as_written: bool) -> pd.DataFrame | None:
        """The whole table below `line`, if it is long and regular."""
        file = self._file
        with file.open() as stream:
            data = stream.read()
        if len(data) < _LONG or len(names) < 2 or not self._encoding or self.delimiter == " ":
            return None
        data = data if self._encoding.startswith("utf-8") else data.decode(self._encoding).encode()
        *above, body = data.split(b"\n", line)
        if re.search(b"ImportId|Response ID", data[:_LONGEST_LOOK]) or any(
            b"\r" in x[:-1] for x in above
        ):
            return None
        # Labels and codes are compared as text.
        all_text = bool(as_written or file.missing or file.one or file.decimal == ",")
        own = {plain(file.columns.get(x) or x): x for x in file.names}
        asked = {plain(x) for x in (*file.where, *map(file.columns.get, file.where))}

        def kind(name: str) -> Kind:
            if all_text or name in asked or own.get(name) in (*KEYS[:2], *file.labelled):
                return "label"
            return "amount" if name in own else "label" if is_key(name) else "unknown"

        kinds = [kind(plain(x)) for x in names]
        table = quick_table(body, self.delimiter, kinds, _clean)
        if table is not None and kinds[0] != "amount" and table[0].isin(_FOOTERS).any():
            return None
        return None if table is None else table.set_axis(range(line + 1, line + 1 + len(table)))

    def _header(self, cells: list[Any]) -> list[str]:
        header = [_clean(str(_clean(cell)).strip("\"' ")) for cell in cells]
        header[0] = "" if header[0] == "Unnamed: 0" else header[0]
        while not header[-1]:
            header.pop()
        return header

    def whole(self, as_written: bool = False) -> pd.DataFrame:
        """All rows, with one for each round of a wide table.

        Unless the cells are wanted `as_written`, long columns of decimals may be floats.
        """
        (table,) = self.chunks(None, as_written)
        if self._key in _plain(list(table)) or self._key not in map(folded, families(table)):
            return table
        return lengthened(self._file, table, self._key)

    def chunks(self, size: int | None, as_written: bool = True) -> Iterator[pd.DataFrame]:
        """At least one table of cells, indexed by line. An unnamed index column is left out."""
        if self._typed:
            table = typed_table(self._file)
            if not self._is_header(list(table)):
                raise self._no_header(",".join(table))
            step = size or max(len(table), 1)
            yield from (table.iloc[at : at + step] for at in range(0, max(len(table), 1), step))
            return
        rows = self._text_rows() if self._encoding else sheet_rows(self._file, self._is_header)
        start = None
        for line, cells in islice((x for x in rows if _has_content(x[1])), HEADER_ROWS):  # noqa: B007
            start = start or ",".join(map(str, cells))
            if self._is_header(cells):
                break
        else:
            raise self._no_header(start)
        header, skipped = self._header(cells), None
        names = [name or f"column_{index + 1}" for index, name in enumerate(header)]
        quick = None if size else self._quickly(names, line, as_written)
        for table in self._tables(rows, header, size) if quick is None else [quick]:
            if skipped is None:
                first = () if header[0] else map(str, table.iloc[:, 0])
                skipped = int(not header[0] and all(x.isdigit() or not x for x in first))
            yield table.set_axis(names, axis=1).iloc[:, skipped:]

    def _tables(
        self, rows: Iterator[Row], header: list[str], size: int | None
    ) -> Iterator[pd.DataFrame]:
        width, begun = len(header), False
        filled = self._filled(self._without_trim(rows, width), header)
        while (part := dict(islice(filled, size))) or not begun:
            for line, cells in part.items():
                if len(cells) == width:
                    continue
                if _has_content(cells[width:]) or (len(cells) < width and self._encoding):
                    cause = f"there are {len(cells)} cells, but the header has {width}"
                    raise self._file.error(cause, line)
                cells[:] = (cells + [""] * (width - len(cells)))[:width]
            raw, begun = pd.DataFrame(list(part.values()), list(part), range(width), object), True
            yield pd.concat([each(_clean, raw[x]) for x in raw], axis=1)


def require_options_apply(file: Format, files: Collection[Cells]) -> None:
    """Refuse an option that is for a kind of file that the study does not have."""
    if file.sheet and all(x._encoding or x._typed for x in files):
        raise file.error("has no workbook, so `sheet=` means nothing; drop it")
    if file.encoding and not any(x._encoding or "json" in x._file.suffix for x in files):
        raise file.error("has no text file, so `encoding=` means nothing; drop it")
