"""Read a study's trials from a file."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Literal

from bayes_cortex.core import _limits as limits
from bayes_cortex.storage._files import as_path
from bayes_cortex.study._trials import Trials
from bayes_cortex.study.rules._tidy import Tidy, tidy
from bayes_cortex.tables._cells import Cells
from bayes_cortex.tables._format import Format


def read_trials(
    path: str | PathLike[str],
    *,
    task: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    one: Any = (),
    scale: float | None = None,
    duplicates: Literal["first", "last", "keep"] | None = None,
    missing: Any = (),
    where: Mapping[str, Any] | None = None,
) -> Trials:
    """Read a CSV or .xlsx file with a row per trial. See `Trials` for the columns.

    Subjects and blocks stay text, so `007` is not `7`. Where the file is ambiguous, the error gives
    the line and names the option that settles it. A guess or an omission is a `ReadWarning`.

    Args:
        path: The file.
        task: What the table holds. "coin" and "urn" have observations of 0 and 1; "gaussian" has
            numbers in any unit; "symbols" has labels; "bandit" has a `choice` and its `outcome`.
        columns: The file's own names for columns, such as `{"response": "slider"}`. None says that
            there is no such column, whatever the others are called.
        encoding: Such as "cp1251", for a file that is not in Unicode.
        sheet: For a workbook with trials on several.
        decimal: The decimal mark.
        one: The word or code that means 1, in observations or responses that take two values; or
            several; or one for each column, as in `{"response": 2}`.
        scale: Responses are divided by it: 100 for percentages, or 1 to keep them. A cell such as
            `55%` is 0.55 in any case.
        duplicates: Which row of a repeated trial to use, or "keep" for all, in the file's order.
        missing: The code for a missed response, or several; or codes by column, as in
            `{"observation": -1}`. "none" says that values such as -1 and 99 are real.
        where: The rows to keep, such as `{"screen": "slider"}`. A list allows any of its values,
            and `{"phase!": "practice"}` leaves rows out.
    """
    how = Format(
        as_path(path),
        task,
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
    return trials_in(how)[0]


def trials_in(how: Format) -> tuple[Trials, Tidy]:
    """The trials, and the cells that they came from."""
    if how.path.is_file():
        limits.within("file_mb", how.path.stat().st_size / 1e6, f"{how.path}: reading it whole")
    if how.dates:
        how.warn("--dates has no effect on trials")
    cells = Cells(how, how.names, {"choice", "outcome"})
    (table,) = cells.chunks()
    read = tidy(how, table, cells.delimiter)
    return Trials._of(read.table, str(how.path), how.kind), read
