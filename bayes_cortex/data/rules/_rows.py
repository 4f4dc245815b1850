"""Which rows are trials."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.data._columns import KEYS
from bayes_cortex.data.rules._header import find
from bayes_cortex.data.rules._keys import could_be, groups_of, is_key
from bayes_cortex.data.rules._options import Rules, argument, column_argument, rows_in_brief, texts
from bayes_cortex.data.rules._text import code, distinct, each, is_numeric, plain, text_of

_TOTAL = re.compile(
    r"((grand|sub|overall)[ -]?)?(totals?|sums?|means?|averages?|avg|median|sd|count|overall|all"
    r"|summe|gesamt|mittelwert|moyenne|somme|totale|totaal|promedio|итого|合計|合计|平均)"
    r"( ?\(.*\))?:?|.+ (total|average)",
    re.IGNORECASE,
)
_SCREEN = re.compile(r"(trial|zone|event|screen)(type|name|part)|screen|event|display|routine")
_PRACTICE = re.compile(r"(?i)(is[ _]?)?(practi[cs]e|prac\b|prac_|warm[ _-]?up)")
_MOST_KINDS = 6


def selected(rules: Rules, table: pd.DataFrame, whole: bool = True) -> np.ndarray:
    """The rows that `where` keeps. A name that ends in ! leaves its values out.

    In a `whole` table, and not one chunk of it, each value that is asked for must occur.
    """
    kept = np.ones(len(table), bool)
    for given, values in rules.where.items():
        name, negated = str(given).removesuffix("!").strip(), str(given).endswith("!")
        places = find(table.columns, name) or find(table.columns, rules.columns.get(name))
        if len(places) != 1:
            found = f"{list(table.columns)!s:.300}"
            raise rules.error(f"there is no single column {name!r} for `where=`; it has {found}")
        words = each(code, table.iloc[:, places[0]])
        absent = [x for x in texts(values) if not (words == code(x)).any()]
        if absent and whole and not negated:
            found = f"{words.unique()[:10].tolist()!s:.200}"
            raise rules.error(
                f"no row has {absent[0]!r}, which `where=` asks for: {found}", None, name
            )
        kept &= words.isin(list(map(code, texts(values)))).to_numpy() != negated
    if whole and len(table) and not kept.any():
        raise rules.error("no row meets all of `where=`")
    if whole and not kept.all():
        asked = " and ".join(f"{name}={' or '.join(texts(x))}" for name, x in rules.where.items())
        rules.notes.append(f"left out {(~kept).sum():,} rows that do not have {asked}")
    return kept


def note_lost_subjects(rules: Rules, table: pd.DataFrame, kept: np.ndarray) -> None:
    names = [x for x in table if could_be("subject", x)]
    if kept.all() or not names:
        return
    places, subjects = distinct(table[names[0]])
    if lost := sum(bool(text_of(subjects[x])) for x in np.setdiff1d(places, places[kept])):
        rules.notes.append(f"`where=` leaves out every row of {lost} of the subjects")


def totals(rules: Rules, table: pd.DataFrame) -> np.ndarray:
    """The rows that are labelled as a total or a mean, and stand outside any run of trials."""
    found = np.zeros(len(table), bool)
    keys = [name for name in table if name in KEYS or is_key(name)]
    for name in dict.fromkeys([*keys, *table.columns[:1]]):
        if is_numeric(table[name]) or name in rules.labelled:
            continue
        marked = each(lambda x: bool(_TOTAL.fullmatch(text_of(x))), table[name], bool).to_numpy()
        if not marked.any() or marked.all():
            continue
        groups = groups_of(table, ["subject", name])
        alone = np.bincount(groups)[groups] == 1
        if "trial" in table:
            numbered = each(lambda x: text_of(x)[:1].isdigit(), table["trial"], bool).to_numpy()
            last = np.logical_and.accumulate(marked[::-1])[::-1]
            found |= marked & (~numbered | (alone & last & (name in keys)))
        elif name in keys or name in rules.measures or marked[-1]:
            found |= marked & alone
    if found.any():
        rules.warn(f"left out {rows_in_brief(table.index[found])}, as totals and not trials")
    return found


def warn_last_row(rules: Rules, seen: pd.Series) -> None:
    """Warn of a row of totals that has no label."""
    above, last = seen.iloc[:-1].dropna(), seen.iloc[-1]
    if len(above) < 8 or above.min() <= last <= above.max():
        return
    if np.isclose(last, above.sum(), rtol=1e-6, atol=0):
        rules.warn(
            f"the last {seen.name}, in row {seen.index[-1]}, is the sum of the others; if it is "
            f"no trial, remove it or pass {argument('where', {f'{seen.name}!': text_of(last)})}"
        )


def _marker(rules: Rules, table: pd.DataFrame, odd: np.ndarray, named: bool) -> str | None:
    """The argument that keeps the other rows, if some column's words set the `odd` ones apart."""
    asked = {plain(name) for name in rules.where}
    names = [x for x in table if x not in rules.names and not is_key(x)]
    for name in sorted(names, key=lambda x: not _SCREEN.fullmatch(plain(x))):
        if not _SCREEN.fullmatch(plain(name)) and (named or is_numeric(table[name])):
            continue
        places, kinds = distinct(table[name])
        usual = np.unique(places[~odd])
        apart = ~np.isin(places, usual)
        few = len(usual) <= min(_MOST_KINDS, (~odd).sum() / 2)
        if few and 2 * apart.sum() > odd.sum() and any(text_of(kinds[i]) for i in places[apart]):
            if plain(name) in asked:
                return None
            words = [text_of(kinds[place]) for place in usual]
            return argument("where", {name: words if len(words) > 1 else words[0]})
    return None


def without_screens(rules: Rules, table: pd.DataFrame) -> pd.DataFrame:
    """Leave out rows that hold nothing of a trial, and warn of others that may be screens."""
    seen, done = rules.schema.seen, rules.schema.done
    idle = table[[x for x in rules.measures if x in table]].isna().all(axis=1).to_numpy()
    if "trial" in table and (empty := idle & table["trial"].isna().to_numpy()).any():
        rules.warn(f"left out {rows_in_brief(table.index[empty])}, with no trial, {seen} or {done}")
        table, idle = table[~empty], idle[~empty]
    if rules.duplicates == "merge":
        return table
    for name in (x for x in rules.measures if x in table):
        odd = table[name].isna().to_numpy()
        if (
            odd.any()
            and not odd.all()
            and (where := _marker(rules, table, odd, name in rules.schema.responses))
        ):
            rules.warn(
                f"took {rows_in_brief(table.index[odd])}, with no {name}, for trials, so time "
                f"passes in them; if they are other screens, pass {where}"
            )
            return table
    unnumbered = "trial" not in table and not set(map(plain, table)) <= set(map(plain, rules.names))
    many = done in table and len(table) > 10 and idle.mean() >= 1 / 3
    if idle.any() and (unnumbered or many) and not rules.where:
        rules.warn(
            f"took {rows_in_brief(table.index[idle])}, with no {seen} or {done}, for unobserved "
            f"trials; to leave them out, pass {argument('where', {f'{seen}!': ''})}"
        )
    return table


def warn_practice(rules: Rules, table: pd.DataFrame) -> None:
    """Warn of trials that a column marks as practice, unless `where` has a say in that column."""
    asked = {plain(name) for name in rules.where}
    for name in (x for x in table if x not in (*rules.measures, "subject", "trial", "rt", "file")):
        if plain(name) in asked or (is_numeric(table[name]) and not _PRACTICE.match(str(name))):
            continue
        places, kinds = distinct(table[name])
        words = list(map(code, kinds))
        if _PRACTICE.match(str(name)):
            negatives = ("", "false", "no", "0") if len(words) < 3 else ("",)
            unset = next((x for x in negatives if x in words), None)
            marked, keep = [unset not in (None, x) for x in words], {name: unset}
        else:
            marked = [bool(_PRACTICE.match(x)) for x in words]
            keep = {f"{name}!": text_of(kinds[np.argmax(marked)])}
        if any(marked) and not all(marked):
            rows = rows_in_brief(table.index[np.take(marked, places)])
            rules.warn(
                f"took {rows} for trials, though {name!r} marks them as practice; to leave them "
                f"out, pass {argument('where', keep)}"
            )
            return


def merged(
    rules: Rules, table: pd.DataFrame, cells: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One row for each trial. A column has its value in the response's row, or else its first."""
    if "trial" not in table:
        raise rules.error(
            "merging rows needs their trial's number; pass `columns={'trial': 'NAME'}`"
        )
    trials = groups_of(table, list(KEYS))
    for name in (x for x in rules.measures if x in table):
        given = table[name].notna().to_numpy()
        if (clash := given & (table[name] != table[name].groupby(trials).transform("first"))).any():
            cause = "an earlier row of this trial has another value, so they cannot be merged; "
            raise rules.error(cause + "pass `where={'COLUMN!': 'VALUE'}`", clash.idxmax(), name)
    idle = table.get(rules.schema.done, table[rules.schema.seen]).isna().to_numpy()

    def chosen(empty: Any) -> np.ndarray:
        order = np.lexsort((idle, empty, trials))
        return np.asarray(order[np.unique(trials[order], return_index=True)[1]])

    rows = table.index[chosen(idle)]
    places = {name: chosen(column.isna().to_numpy()) for name, column in table.items()}
    rules.notes.append(f"merged {len(table):,} rows into {len(rows):,} trials")
    first, second = (
        pd.DataFrame({name: x[name].iloc[places[name]].set_axis(rows) for name in x})
        for x in (table, cells)
    )
    return first, second


def _telling_apart(rules: Rules, table: pd.DataFrame) -> str:
    """What to do about repeated trials, by a column that would make them unique."""
    if (
        all(x in table for x in rules.measures)
        and table[list(rules.measures)].isna().any(axis=1).all()
    ):
        return "if a trial's rows each hold a part of it, pass `duplicates='merge'`"
    for name in (x for x in table if x not in rules.names):
        screen = _SCREEN.fullmatch(plain(name))
        if (screen or is_key(name)) and groups_of(table, [*KEYS, name]).max() == len(table) - 1:
            if screen:
                return f"if a trial has several screens, pass {argument('where', {name: 'VALUE'})}"
            if table[name].nunique() < len(table):
                key = "block" if "subject" in table else "subject"
                return f"{name!r} tells them apart, so pass {column_argument(key, name)}"
    return (
        "name the column that tells them apart with `columns={'block': 'NAME'}` or "
        "`columns={'subject': 'NAME'}`, choose rows with `where={'COLUMN': 'VALUE'}`"
    )


def without_repeats(rules: Rules, table: pd.DataFrame, written: Any) -> pd.DataFrame:
    """`written` holds the trials' own cells, by the same index."""
    if "trial" not in table:
        if rules.duplicates:
            raise rules.error("no column 'trial' shows repeats; name one, or drop `duplicates=`")
        return table
    blocks = groups_of(table, ["subject", "block"])
    pairs = pd.DataFrame({"block": blocks, "trial": table["trial"].to_numpy()})
    steps = np.diff(blocks)
    in_order = ((steps > 0) | ((steps == 0) & (np.diff(pairs["trial"]) > 0))).all()
    if in_order or not (again := pairs.duplicated().to_numpy()).any():
        return table
    if rules.duplicates is None:
        row = int(again.argmax())
        first = int((pairs == pairs.iloc[row]).all(axis=1).argmax())
        now, before = (text_of(written[table.index[x]]) for x in (row, first))
        cause = f"the value repeats trial {before} of the same subject and block"
        if code(now) != code(before):
            cause += f", as {now} is the same number"
        cause += f"; {_telling_apart(rules, table)}, or pass `duplicates='first'`, "
        cause += "`duplicates='last'` or `duplicates='keep'`"
        raise rules.error(cause, table.index[row], "trial")
    if rules.duplicates != "keep":
        extra = pairs.duplicated(keep=rules.duplicates).to_numpy()
        rules.warn(f"left out {rows_in_brief(table.index[extra])}, as repeated trials")
        return table[~extra]
    trials = pairs.groupby("block")["trial"]
    # Rows are in the order of events if their numbers go back only to start again.
    back = (trials.diff() < 0).to_numpy() & ~again & (pairs["trial"] > trials.transform("min"))
    repeating = np.isin(blocks, blocks[again])
    shuffled = np.isin(blocks, blocks[back])
    if (misplaced := repeating & shuffled & again).any():
        rules.warn(
            f"{rows_in_brief(table.index[misplaced])}: the block's rows are out of order, so each "
            "repeat is put after its namesake; to keep the rows' own order, pass "
            "`columns={'trial': None}`"
        )
    order = np.where(repeating & ~shuffled, trials.cumcount() + 1, trials.rank(method="first"))
    return table.assign(trial=order.astype(np.int64))
