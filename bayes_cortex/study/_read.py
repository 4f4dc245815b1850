"""Read a study's trials from its files."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Literal

from bayes_cortex.data._cells import Cells, require_options_apply
from bayes_cortex.data._format import Format
from bayes_cortex.data._joined import joined
from bayes_cortex.data._members import checksum, is_several, members
from bayes_cortex.data._origin import Origin
from bayes_cortex.data._table import Table
from bayes_cortex.data._warnings import noted, with_warnings
from bayes_cortex.data.rules._options import ReadWarning
from bayes_cortex.data.rules._tidy import Tidy, tidy
from bayes_cortex.storage._files import as_path
from bayes_cortex.tasks._list import class_of
from bayes_cortex.tasks._trials import Trials


def read_trials(
    path: str | PathLike[str],
    *,
    task: Any = None,
    columns: Mapping[str, str | None] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    one: Any = (),
    scale: float | None = None,
    duplicates: Literal["first", "last", "keep", "merge"] | None = None,
    missing: Any = (),
    where: Mapping[str, Any] | None = None,
) -> Trials:
    """Read a study's trials, from one table or many. See `Trials` for the columns.

    Subjects and blocks stay text, so `007` is not `7`. Where the file is ambiguous, the error gives
    the line and names the option that settles it. A guess or an omission is a `ReadWarning`.

    Args:
        path: A file; or a folder, a pattern such as "data/*.csv", or a zip archive. Without a
            subject column, a file's name is then its subject. Files are text, which may be gzipped,
            or .xlsx, .json, .dta or .mat; and with the extra `formats`, .parquet or .sav.
        task: What the table holds. "coin" and "urn" have observations of 0 and 1; "gaussian" has
            numbers in any unit; "symbols" has labels; "bandit" has a `choice` and its `outcome`.
            Your own `Task` says so by its `columns`.
        columns: The file's own names for columns, such as `{"response": "slider"}`. None says that
            there is no such column, whatever the others are called.
        encoding: Such as "cp1251", for a file that is not in Unicode.
        sheet: For a workbook with trials on several.
        decimal: The decimal mark.
        one: The word or code that means 1, in observations or responses that take two values; or
            several; or one for each column, as in `{"response": 2}`.
        scale: Responses are divided by it: 100 for percentages, or 1 to keep them. A cell such as
            `55%` is 0.55 in any case.
        duplicates: Which row of a repeated trial to use, or "keep" for all, in the file's order;
            or "merge", where one row has a trial's observation and another its response.
        missing: The code for a missed response, or several; or codes by column, as in
            `{"observation": -1}`. "none" says that values such as -1 and 99 are real.
        where: The rows to keep, such as `{"screen": "slider"}`. A list allows any of its values,
            and `{"phase!": "practice"}` leaves rows out.
    """
    task = class_of(task)
    rules = Format(
        as_path(path),
        task.columns,
        columns or {},
        decimal,
        one,
        scale,
        duplicates,
        missing,
        where or {},
        encoding=encoding,
        sheet=sheet,
    )
    return trials_in(rules, task)[0]


def trials_in(rules: Format, task: Any = None, as_written: bool = False) -> tuple[Trials, Tidy]:
    """The trials, and the cells that they came from."""
    if rules.dates:
        raise rules.error("holds trials, and `dates=` is for a stream; drop it")
    with noted(ReadWarning) as raised:
        files, tables, delimiter = members(rules), {}, ","
        found = {name: Cells(x, rules.names, {"choice", "outcome"}) for name, x in files.items()}
        require_options_apply(rules, found.values())
        for name, cells in found.items():
            tables[name], delimiter = cells.whole(as_written), cells.delimiter
        table = joined(rules, tables) if is_several(rules) else tables[rules.path.name]
        read = tidy(rules, table, delimiter)
    names = {ours: str(theirs) for ours, theirs in read.names.items()}
    origin = Origin(rules.name, len(files), len(table), checksum(files), names, rules.notes)
    frame = with_warnings(read.table, rules.name, raised)
    table = origin.attach(Table.completed(frame, rules.name, rules.schema))
    return Trials(table, class_of(task).blank()), read
