"""Read a study's trials."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Literal

import numpy as np
import pandas as pd

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import InputError
from bayes_cortex.storage._files import as_path
from bayes_cortex.study._trials import Trials
from bayes_cortex.tables._cells import Cells
from bayes_cortex.tables._format import Format, option
from bayes_cortex.tables._numbers import BLANK, MISSING, Spelling, code, is_word

_LABELS, _MEASURES = ("subject", "block"), ("observation", "response")
# Noise may carry a report of a probability somewhat past 0 or 1, but not this far.
_FARTHEST_REPORT = 2.5
# What reads as a number, but is more likely a name: 007, TRUE, 12E3, or a long identifier.
_CODE = r"0\d|[a-zA-Z]|\d+E\d|\d{16}"


def read_trials(
    path: str | PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    one: str | Iterable[str] = (),
    scale: float | None = None,
    duplicates: Literal["first", "last", "keep"] | None = None,
) -> Trials:
    """Read a CSV or .xlsx file with a row per trial. See `Trials` for the columns.

    Subjects and blocks stay text, so `007` is not `7`. Where the file is ambiguous, the error gives
    the line and names the option that settles it. A guess or an omission is a `ReadWarning`.

    Args:
        path: The file.
        columns: The file's own names for columns, such as `{"response": "slider"}`.
        encoding: Such as "cp1251", for a file that is not in Unicode.
        sheet: For a workbook with trials on several.
        decimal: The decimal mark.
        one: The word or code that means 1, in observations or responses that take two values.
        scale: Responses are divided by it: 100 for percentages, or 1 to keep them. A cell such as
            `55%` is 0.55 in any case.
        duplicates: Which row of a repeated trial to use, or "keep" for all, in the file's order.
    """
    words = (
        tuple(map(str, one))
        if isinstance(one, Iterable) and not isinstance(one, str)
        else (str(one),)
    )
    return trials_in(
        Format(as_path(path), columns or {}, encoding, sheet, decimal, words, scale, duplicates)
    )


def trials_in(how: Format) -> Trials:
    if how.path.is_file():
        limits.within("file_mb", how.path.stat().st_size / 1e6, f"{how.path}: reading it whole")
    cells, spelling = Cells(how, (*_MEASURES, "trial", *_LABELS)), Spelling(how)
    (table,) = cells.chunks()
    for name in table.columns[table.columns.duplicated()]:
        raise how.error(f"there are two columns named {name!r}")
    core = [name for name in table if name in (*_MEASURES, "trial")]
    distinct = pd.unique(table[core].to_numpy().ravel())
    spelling.notice(distinct)
    for word in set(map(code, how.one)).difference(map(code, distinct)):
        raise how.error(f"no observation or response is {word!r}, which is to mean 1")
    percent = table["response"].str.endswith("%") if "response" in table else None
    for name in table.columns.difference(_LABELS):
        table[name] = _typed(how, spelling, table[name], cells.delimiter, name in core)
    if percent is not None and how.scale not in (None, 1) and table["response"].dtype != object:
        table["response"] = table["response"] / np.where(percent, 1, how.scale)
    for name in table.columns.intersection(_LABELS):
        if table[name].str.fullmatch(r"\d+[.,]0+").all():  # Whole numbers, saved as floats.
            table[name] = table[name].str.replace(r"[.,]0+", "", regex=True)
        table[name] = table[name].mask(table[name] == "")
    idle = table[core].isna().all(axis=1)
    if idle.any() and "trial" in table:
        how.warn(f"left out {_rows(table.index[idle])}, with no trial, observation or response")
        table = table[~idle]
    elif idle.any() and len(table.columns.difference([*core, *_LABELS])):
        how.warn(
            f"took {_rows(table.index[idle])}, with no observation or response, for unobserved "
            "trials; to leave them out, name a trial column in which they are empty"
        )
    trials = Trials.from_frame(_without_repeats(how, table), source=str(how.path))
    if "response" in table and how.scale != 1:
        _require_reports(how, trials)
    return trials


def _rows(lines: pd.Index) -> str:
    return f"row {', '.join(map(str, lines[:5]))}" + f" and {len(lines) - 5} more" * (
        len(lines) > 5
    )


def _typed(
    how: Format, spelling: Spelling, cells: pd.Series, delimiter: str, core: bool
) -> pd.Series:
    """Another column becomes numbers if it holds nothing else. `Trials` judges what stays text."""
    words = cells.map({cell: code(cell) for cell in cells.unique()}).astype(object)
    ones = set(map(code, how.one))
    present, as_text = words.mask(words.isin(MISSING)), cells.mask(words.isin(BLANK))
    if present.nunique() == 1 and is_word(present.dropna().iloc[0]):
        present = words.mask(words.isin(BLANK))  # Beside "reward" alone, "none" is an outcome.
    kinds = present.dropna().unique()
    binary = cells.name in _MEASURES and len(kinds) <= 2
    if binary and len(ones & set(kinds)) == 1:
        return present.isin(ones).astype(float).where(present.notna())
    try:
        values, text = spelling.read(cells, delimiter)
    except InputError:
        if core:
            raise
        return as_text
    if core and text.any():
        if binary and not words[~text].str.contains(r"\d").any():
            cause = f"which of {list(kinds)} means 1? {option('one', 'WORD')}"
            raise how.error(cause, text.idxmax(), str(cells.name))
        return values.astype(object).mask(text, cells)
    if not core and (text.any() or cells[present.notna()].str.match(_CODE).any()):
        return as_text
    whole = (values % 1 == 0).all() and (values.abs() < 2**53).all()
    return values.astype(np.int64) if whole else values


def _without_repeats(how: Format, table: pd.DataFrame) -> pd.DataFrame:
    keys = [name for name in (*_LABELS, "trial") if name in table]
    if "trial" not in keys or table[keys].isna().any(axis=None) or not table.duplicated(keys).any():
        return table
    if how.duplicates is None or table["trial"].dtype == object:
        row = table.duplicated(keys).idxmax()
        cause = f"the value repeats trial {table['trial'][row]} of the same subject and block; "
        cause += "name the column that tells them apart with --column block=NAME, or "
        raise how.error(cause + option("duplicates", "first, last or keep"), row, "trial")
    if how.duplicates == "keep":
        trials = table.groupby(keys[:-1])["trial"] if keys[:-1] else table["trial"]
        return table.assign(trial=trials.rank(method="first"))
    extra = table.duplicated(keys, keep=how.duplicates)
    how.warn(f"left out {_rows(table.index[extra])}, as repeated trials")
    return table[~extra]


def _require_reports(how: Format, trials: Trials) -> None:
    """Where observations are 0 and 1, a response is a probability, or a choice of one of them."""
    responses, seen = trials._numbers("response"), trials._numbers("observation")
    if not np.isin(seen[~np.isnan(seen)], (0, 1)).all():
        return
    if (far := abs(responses) > _FARTHEST_REPORT).any():
        cause = f"is {responses[far.argmax()]:g}, which is no probability"
        if how.scale is None:
            cause += "; if reports run to 100, " + option("scale", "100, or 1 to keep them")
        else:
            cause += ", even once scaled; leave a missing response empty"
        raise trials._error(int(far.argmax()), "response", cause)
    if (codes := np.unique(responses[~np.isnan(responses)]).tolist()) in ([1, 2], [-1, 1]):
        cause = f"which of {codes[0]:g} and {codes[1]:g} means 1? {option('one', 'CODE')}"
        raise how.error(cause, None, "response")
