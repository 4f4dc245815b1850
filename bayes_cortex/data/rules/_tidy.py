"""Apply every rule, in order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.data._columns import KEYS
from bayes_cortex.data.rules import _codes, _header, _keys, _rows, _values
from bayes_cortex.data.rules._numbers import Spelling
from bayes_cortex.data.rules._options import Rules, option
from bayes_cortex.data.rules._text import code, distinct, each, is_numeric, text_of


@dataclass(frozen=True)
class Tidy:
    """The rows that are trials, as values and as they were written.

    Attributes:
        table: The values, under our names.
        cells: The same rows and columns, untouched.
        names: What the source calls each column that we have named.
    """

    table: pd.DataFrame
    cells: pd.DataFrame
    names: dict[str, Any]


def tidy(how: Rules, frame: pd.DataFrame, delimiter: str | None = None) -> Tidy:
    """With a `delimiter` the cells come from a file, so other columns have no types yet."""
    frame = _with_index_columns(how, frame)
    places = _header.places_of(how, frame.columns, how.names)
    names = {name: frame.columns[place] for name, place in places.items()}
    header = _header.renamed(how, frame.columns, how.names)
    if "rt" in places and "rt" not in how.columns:
        header[places["rt"]] = names["rt"]  # RT keeps its name, and gains a namesake.
    cells = frame.set_axis(pd.Index(header, tupleize_cols=False), axis=1)
    for name in cells.columns[cells.columns.duplicated()]:
        raise how.error(f"there are two columns named {name!r}")
    _header.require_measures(how, cells.columns)
    if "rt" in places and "rt" not in cells:
        cells = cells.assign(rt=cells[names["rt"]])

    # Rows go by their own labels, unless those are ambiguous.
    labelled = frame.index.is_unique and frame.index.nlevels == 1 and not frame.index.hasnans
    index = frame.index.rename(None) if labelled else pd.RangeIndex(len(frame))
    kept = _rows.selected(how, frame)
    _rows.note_lost_subjects(how, cells, kept)
    cells = cells.set_axis(index)[kept]
    cells = cells[~_rows.totals(how, cells)]
    table = _rows.without_screens(how, _typed(how, cells, delimiter)) if len(cells) else cells
    if table.empty:
        raise how.error("there are no trials")
    cells = cells.loc[table.index]

    for key, name in _keys.other_labels(how, table).items():
        cells, names[key] = cells.assign(**{key: cells[name]}), name
    for key in (x for x in KEYS[:2] if x in cells):
        table = table.assign(**{key: _values.labels(cells[key], coded=delimiter is not None)})
    if (name := _keys.other_order(how, table)) is not None:
        table, cells = table.assign(trial=table[name]), cells.assign(trial=cells[name])
        names["trial"] = name
    for key in (x for x in KEYS if x in table and table[x].isna().any()):
        cause = "the value is empty; fill it in, or if the row is no trial, "
        cause += option("where", f"{names[key]}!=")
        raise how.error(cause, table[key].isna().idxmax(), key)
    if how.duplicates == "merge":
        table, cells = _rows.merged(how, table, cells)
    _rows.doubt_practice(how, table)
    table = _rows.without_repeats(how, table, cells.get("trial"))
    _keys.doubt_keys(how, table)
    cells = cells.loc[table.index]
    recoded = [x for x in how.measures if x in table and table[x].dropna().isin((0, 1)).all()]
    table = _judged(how, table, cells)
    for word in (x.rpartition("=")[2] for x in how.one):
        if not any(_values.holding(cells[name], [word]).any() for name in recoded):
            raise how.error(f"no column of two values has {word!r}; drop --one")

    for name in (x for x in ("trial", *how.measures) if x in table and x not in how.labelled):
        table[name] = _values.narrowed(table[name])
    for name in (x for x in KEYS[:2] if x in table and table[x].dtype == "category"):
        table[name] = table[name].astype(object)
    for name in (x for x in (*KEYS[:2], *how.labelled) if x in table and delimiter is None):
        table[name] = table[name].infer_objects()
    rows = frame.index[index.get_indexer(table.index)]
    rows = rows.set_names([None if name in (*table, *KEYS) else name for name in rows.names])
    return Tidy(table.set_axis(rows).copy(), cells.set_axis(rows), names)


def _with_index_columns(how: Rules, frame: pd.DataFrame) -> pd.DataFrame:
    """Levels of the index that name subjects, blocks, trials or measures count as columns."""
    if frame.columns.nlevels > 1:
        raise how.error("the columns have several levels; give each column one name")
    wanted = set(map(_header.folded, (*how.names, *how.columns.values(), *how.where)))
    have = set(map(_header.folded, frame.columns))
    for level, name in enumerate(frame.index.names):
        known = _header.folded(name) in wanted or _keys.is_key(name)
        if name is not None and known and _header.folded(name) not in have:
            frame = frame.copy(deep=False)
            frame[name] = frame.index.get_level_values(level)
    return frame


def _typed(how: Rules, cells: pd.DataFrame, delimiter: str | None) -> pd.DataFrame:
    table, spelling, mark = cells.copy(), Spelling(how), delimiter or ","
    for name in (x for x in (*how.measures, "rt") if x in table):
        if delimiter and name == how.schema.done:
            table[name] = _values.unlisted(cells[name])
        if (gaps := _values.holding(table[name], _codes.missing_codes(how, cells, name))).any():
            table[name] = table[name].astype(object).mask(gaps, np.nan)
    amounts = [x for x in (*how.measures, "trial") if x in table and x not in how.labelled]
    for name in (x for x in amounts if delimiter or not is_numeric(table[x])):
        spelling.notice_column(table[name])
    _require_ones(how, table if delimiter else cells)
    for name, column in list(table.items()):
        if name in how.labelled:
            table[name] = _values.labelled_measure(column, cells.get("observation"))
        elif name in amounts:
            binary = None if name == "trial" else _values.as_binary(how, column)
            table[name] = _values.numbers(how, spelling, column, mark) if binary is None else binary
        elif name == "rt":
            table[name] = _values.times(how, spelling, column, mark)
        elif delimiter and name not in KEYS:
            table[name] = _values.other(spelling, column, mark)
    return table


def _require_ones(how: Rules, cells: pd.DataFrame) -> None:
    measures = [x for x in how.measures if x in cells and x not in how.labelled]
    for name in (None, *how.measures) if how.one else ():
        columns = [cells[x] for x in measures if name in (None, x)]
        for word in how.codes("one", name):
            if not any(code(word) in map(code, distinct(x)[1]) for x in columns):
                what = name or " or ".join(x for x in how.measures if x not in how.labelled)
                raise how.error(f"no {what} is {word!r}, which is to mean 1")


def _judged(how: Rules, table: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Check the measures against the task, and scale the responses."""
    seen, done = table[how.schema.seen], table.get(how.schema.done)
    if how.where and seen.isna().all():
        raise how.error(
            f"no row that --where keeps has an {seen.name}; if it is on another row of the trial, "
            f"keep that row too, and {option('duplicates', 'merge')}"
        )
    binary = how.schema.may_be_binary and seen.dropna().isin((0, 1)).all()
    if how.schema.holds != "symbols":
        _codes.require_binary(how, seen)
        _codes.doubt_amounts(how, seen)
        _rows.doubt_last_row(how, seen)
    if done is None:
        if how.scale not in (None, 1):
            raise how.error("there is no column 'response'; drop --scale")
        return table.copy()
    if done.name in how.labelled:
        _codes.doubt_labels(how, done, seen)
        return table.copy()
    if how.scale not in (None, 1) and done.dropna().isin((0, 1)).all() and how.one:
        raise how.error("the responses are choices; drop --scale")
    units: Any = 1
    if how.scale not in (None, 1):
        percent = each(lambda x: text_of(x).endswith("%"), cells[done.name], bool)
        units = np.where(percent, 1, how.scale)
    if how.judge_responses and binary and how.scale != 1:
        _codes.require_probabilities(how, done, units)
    elif how.judge_responses:
        _codes.doubt_amounts(how, done)
    return table.assign(**{how.schema.done: done / units})
