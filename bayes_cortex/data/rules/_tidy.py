"""Apply every rule, in order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.data._columns import KEYS
from bayes_cortex.data.rules import _codes, _header, _keys, _rows, _values
from bayes_cortex.data.rules._numbers import Spelling
from bayes_cortex.data.rules._options import Rules, argument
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


def tidy(rules: Rules, frame: pd.DataFrame, delimiter: str | None = None) -> Tidy:
    """With a `delimiter` the cells come from a file, so other columns have no types yet."""
    frame = _with_index_columns(rules, frame)
    places = _header.places_of(rules, frame.columns, rules.names)
    names = {name: frame.columns[place] for name, place in places.items()}
    header = _header.renamed(rules, frame.columns, rules.names)
    if "rt" in places and "rt" not in rules.columns:
        header[places["rt"]] = names["rt"]  # RT keeps its name, and gains a namesake.
    cells = frame.set_axis(pd.Index(header, tupleize_cols=False), axis=1)
    if len(twice := cells.columns[cells.columns.duplicated()]):
        raise rules.error(f"there are two columns named {twice[0]!r}")
    _header.require_measures(rules, cells.columns)
    if "rt" in places and "rt" not in cells:
        cells = cells.assign(rt=cells[names["rt"]])

    # Rows go by their own labels, unless those are ambiguous.
    labelled = frame.index.is_unique and frame.index.nlevels == 1 and not frame.index.hasnans
    index = frame.index.rename(None) if labelled else pd.RangeIndex(len(frame))
    kept = _rows.selected(rules, frame)
    _rows.note_lost_subjects(rules, cells, kept)
    cells = cells.set_axis(index)[kept]
    cells = cells[~_rows.totals(rules, cells)]
    table = _rows.without_screens(rules, _typed(rules, cells, delimiter)) if len(cells) else cells
    if table.empty:
        raise rules.error("there are no trials")
    cells = cells.loc[table.index]

    for key, name in _keys.other_labels(rules, table).items():
        cells, names[key] = cells.assign(**{key: cells[name]}), name
    for key in (x for x in KEYS[:2] if x in cells):
        table = table.assign(**{key: _values.labels(cells[key], coded=delimiter is not None)})
    if (name := _keys.other_order(rules, table)) is not None:
        table, cells = table.assign(trial=table[name]), cells.assign(trial=cells[name])
        names["trial"] = name
    for key in KEYS:
        if key in table and (empty := table[key].isna()).any():
            cause = "the value is empty; fill it in, or if the row is no trial, pass "
            raise rules.error(
                cause + argument("where", {f"{names[key]}!": ""}), empty.idxmax(), key
            )
    if rules.duplicates == "merge":
        table, cells = _rows.merged(rules, table, cells)
    _rows.warn_practice(rules, table)
    table = _rows.without_repeats(rules, table, cells.get("trial"))
    _keys.warn_keys(rules, table)
    cells = cells.loc[table.index]
    recoded = [x for x in rules.measures if x in table and table[x].dropna().isin((0, 1)).all()]
    table = _judged(rules, table, cells)
    for word in (x.rpartition("=")[2] for x in rules.one):
        if not any(_values.holding(cells[name], [word]).any() for name in recoded):
            raise rules.error(f"no column of two values has {word!r}; drop `one=`")

    for name in (x for x in ("trial", *rules.measures) if x in table and x not in rules.labelled):
        table[name] = _values.narrowed(table[name])
    for name in (x for x in KEYS[:2] if x in table and table[x].dtype == "category"):
        table[name] = table[name].astype(object)
    for name in (x for x in (*KEYS[:2], *rules.labelled) if x in table and delimiter is None):
        table[name] = table[name].infer_objects()
    rows = frame.index[index.get_indexer(table.index)]
    rows = rows.set_names([None if name in (*table, *KEYS) else name for name in rows.names])
    return Tidy(table.set_axis(rows).copy(), cells.set_axis(rows), names)


def _with_index_columns(rules: Rules, frame: pd.DataFrame) -> pd.DataFrame:
    """Levels of the index that name subjects, blocks, trials or measures count as columns."""
    if frame.columns.nlevels > 1:
        raise rules.error("the columns have several levels; give each column one name")
    wanted = set(map(_header.folded, (*rules.names, *rules.columns.values(), *rules.where)))
    have = set(map(_header.folded, frame.columns))
    for level, name in enumerate(frame.index.names):
        known = _header.folded(name) in wanted or _keys.is_key(name)
        if name is not None and known and _header.folded(name) not in have:
            frame = frame.copy(deep=False)
            frame[name] = frame.index.get_level_values(level)
    return frame


def _typed(rules: Rules, cells: pd.DataFrame, delimiter: str | None) -> pd.DataFrame:
    table, spelling, mark = cells.copy(), Spelling(rules), delimiter or ","
    for name in (x for x in (*rules.measures, "rt") if x in table):
        if delimiter and name in rules.schema.responses:
            table[name] = _values.unlisted(cells[name])
        if (gaps := _values.holding(table[name], _codes.missing_codes(rules, cells, name))).any():
            table[name] = table[name].astype(object).mask(gaps, np.nan)
    amounts = [x for x in (*rules.measures, "trial") if x in table and x not in rules.labelled]
    for name in (x for x in amounts if delimiter or not is_numeric(table[x])):
        spelling.notice_column(table[name])
    _require_ones(rules, table if delimiter else cells)
    for name, column in list(table.items()):
        if name in rules.labelled:
            table[name] = _values.labelled_measure(rules.schema, column, cells[rules.schema.seen])
        elif name in amounts:
            binary = None if name == "trial" else _values.as_binary(rules, column)
            table[name] = (
                _values.numbers(rules, spelling, column, mark) if binary is None else binary
            )
        elif name == "rt":
            table[name] = _values.times(rules, spelling, column, mark)
        elif delimiter and name not in KEYS:
            table[name] = _values.other(spelling, column, mark)
    return table


def _require_ones(rules: Rules, cells: pd.DataFrame) -> None:
    measures = [x for x in rules.measures if x in cells and x not in rules.labelled]
    for name in (None, *rules.measures) if rules.one else ():
        columns = [cells[x] for x in measures if name in (None, x)]
        for word in rules.codes("one", name):
            if not any(code(word) in map(code, distinct(x)[1]) for x in columns):
                what = name or " or ".join(x for x in rules.measures if x not in rules.labelled)
                raise rules.error(f"no {what} is {word!r}, which is to mean 1")


def _judged(rules: Rules, table: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Check the measures against the task, and scale the responses."""
    seen, done = table[rules.schema.seen], table.get(rules.schema.done)
    if rules.where and seen.isna().all():
        raise rules.error(
            f"no row that `where=` keeps has an {seen.name}; if it is on another row of the trial, "
            "keep that row too, and pass `duplicates='merge'`"
        )
    binary = rules.schema.may_be_binary and seen.dropna().isin((0, 1)).all()
    if seen.name not in rules.labelled:
        _codes.require_binary(rules, seen)
        _codes.warn_amounts(rules, seen)
        _rows.warn_last_row(rules, seen)
    for name in (x for x in rules.measures if x in table):
        if name in rules.labelled:
            _codes.warn_labels(rules, table[name], seen)
        elif name not in (seen.name, rules.schema.done):
            _codes.warn_amounts(rules, table[name])
    if done is None:
        if rules.scale not in (None, 1):
            raise rules.error(f"there is no column {rules.schema.done!r}; drop `scale=`")
        return table.copy()
    if done.name in rules.labelled:
        return table.copy()
    if rules.scale not in (None, 1) and done.dropna().isin((0, 1)).all() and rules.one:
        raise rules.error("the responses are choices; drop `scale=`")
    units: Any = 1
    if rules.scale not in (None, 1):
        percent = each(lambda x: text_of(x).endswith("%"), cells[done.name], bool)
        units = np.where(percent, 1, rules.scale)
    if rules.judge_responses and binary and rules.scale != 1:
        _codes.require_probabilities(rules, done, units)
    elif rules.judge_responses:
        _codes.warn_amounts(rules, done)
    return table.assign(**{rules.schema.done: done / units})
