"""Which rows are trials."""

import re
import shlex
from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.data._columns import KEYS
from bayes_cortex.data.rules._header import find
from bayes_cortex.data.rules._keys import could_be, flag_for, groups_of, is_key
from bayes_cortex.data.rules._options import Rules, option, rows_in_brief, texts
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


def selected(how: Rules, table: pd.DataFrame, whole: bool = True) -> np.ndarray:
    """The rows that `where` keeps. A name that ends in ! leaves its values out.

    In a `whole` table, and not one chunk of it, each value that is asked for must occur.
    """
    kept = np.ones(len(table), bool)
    for given, values in how.where.items():
        name, negated = str(given).removesuffix("!").strip(), str(given).endswith("!")
        places = find(table.columns, name) or find(table.columns, how.columns.get(name))
        if len(places) != 1:
            found = f"{list(table.columns)!s:.300}"
            raise how.error(f"there is no single column {name!r} for --where; it has {found}")
        words = each(code, table.iloc[:, places[0]])
        for value in (
            x for x in texts(values) if whole and not negated and not (words == code(x)).any()
        ):
            found = f"{words.unique()[:10].tolist()!s:.200}"
            raise how.error(f"no row has {value!r}, which --where asks for: {found}", None, name)
        kept &= words.isin(list(map(code, texts(values)))).to_numpy() != negated
    if whole and len(table) and not kept.any():
        raise how.error("no row meets every --where")
    if whole and not kept.all():
        asked = " and ".join(f"{name}={' or '.join(texts(x))}" for name, x in how.where.items())
        how.notes.append(f"left out {(~kept).sum():,} rows that do not have {asked}")
    return kept


def note_lost_subjects(how: Rules, table: pd.DataFrame, kept: np.ndarray) -> None:
    names = [] if kept.all() else [x for x in table if could_be("subject", x)]
    for places, subjects in (distinct(table[x]) for x in names[:1]):
        lost = [text_of(subjects[x]) for x in np.setdiff1d(places, places[kept])]
        if lost := list(filter(None, lost)):
            how.notes.append(f"--where leaves out every row of {len(lost)} of the subjects")


def totals(how: Rules, table: pd.DataFrame) -> np.ndarray:
    """The rows that are labelled as a total or a mean, and stand outside any run of trials."""
    found = np.zeros(len(table), bool)
    keys = [name for name in table if name in KEYS or is_key(name)]
    for name in dict.fromkeys([*keys, *table.columns[:1]]):
        if is_numeric(table[name]) or name in how.labelled:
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
        elif name in keys or name in how.measures or marked[-1]:
            found |= marked & alone
    if found.any():
        how.warn(f"left out {rows_in_brief(table.index[found])}, as totals and not trials")
    return found


def doubt_last_row(how: Rules, seen: pd.Series) -> None:
    """Warn of a row of totals that has no label."""
    above, last = seen.iloc[:-1].dropna(), seen.iloc[-1]
    if len(above) < 8 or above.min() <= last <= above.max():
        return
    if np.isclose(last, above.sum(), rtol=1e-6, atol=0):
        how.warn(
            f"the last {seen.name}, in row {seen.index[-1]}, is the sum of the others; if it is "
            f"no trial, remove it or {option('where', f'{seen.name}!={text_of(last)}')}"
        )


def _marker(how: Rules, table: pd.DataFrame, odd: np.ndarray, named: bool) -> str | None:
    """The flags that keep the other rows, if some column's words set the `odd` ones apart."""
    asked = {plain(name) for name in how.where}
    names = [x for x in table if x not in how.names and not is_key(x)]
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
            pairs = [f"{name}={text_of(kinds[place])}" for place in usual]
            return option("where", " --where ".join(f'"{x}"' if " " in x else x for x in pairs))
    return None


def without_screens(how: Rules, table: pd.DataFrame) -> pd.DataFrame:
    """Leave out rows that hold nothing of a trial, and warn of others that may be screens."""
    seen, done = how.schema.seen, how.schema.done
    idle = table[[x for x in how.measures if x in table]].isna().all(axis=1).to_numpy()
    if "trial" in table and (empty := idle & table["trial"].isna().to_numpy()).any():
        how.warn(f"left out {rows_in_brief(table.index[empty])}, with no trial, {seen} or {done}")
        table, idle = table[~empty], idle[~empty]
    if how.duplicates == "merge":
        return table
    for name in (x for x in how.measures if x in table):
        odd = table[name].isna().to_numpy()
        if odd.any() and not odd.all() and (flags := _marker(how, table, odd, name == done)):
            how.warn(
                f"took {rows_in_brief(table.index[odd])}, with no {name}, for trials, so time "
                f"passes in them; if they are other screens, {flags}"
            )
            return table
    unnumbered = "trial" not in table and not set(map(plain, table)) <= set(how.names)
    many = done in table and len(table) > 10 and idle.mean() >= 1 / 3
    if idle.any() and (unnumbered or many) and not how.where:
        how.warn(
            f"took {rows_in_brief(table.index[idle])}, with no {seen} or {done}, for unobserved "
            f"trials; to leave them out, {option('where', f'{seen}!=')}"
        )
    return table


def doubt_practice(how: Rules, table: pd.DataFrame) -> None:
    """Warn of trials that a column marks as practice, unless `where` has a say in that column."""
    asked = {plain(name) for name in how.where}
    for name in (x for x in table if x not in (*how.measures, "subject", "trial", "rt", "file")):
        if plain(name) in asked or (is_numeric(table[name]) and not _PRACTICE.match(str(name))):
            continue
        places, kinds = distinct(table[name])
        words = list(map(code, kinds))
        if _PRACTICE.match(str(name)):
            unset = [x for x in ("", "false", "no", "0")[: 1 + 3 * (len(words) < 3)] if x in words]
            marked, keep = (
                [bool(unset) and x != unset[0] for x in words],
                f"{name}={''.join(unset[:1])}",
            )
        else:
            marked = [bool(_PRACTICE.match(x)) for x in words]
            keep = f"{name}!={text_of(kinds[marked.index(True)]) if any(marked) else ''}"
        if any(marked) and not all(marked):
            rows = rows_in_brief(table.index[np.take(marked, places)])
            how.warn(
                f"took {rows} for trials, though {name!r} marks them as practice; to leave them "
                f"out, {option('where', shlex.quote(keep))}"
            )
            return


def merged(
    how: Rules, table: pd.DataFrame, cells: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One row for each trial. A column has its value in the response's row, or else its first."""
    if "trial" not in table:
        raise how.error(f"merging rows needs their trial's number; {flag_for('trial', 'NAME')}")
    trials = groups_of(table, list(KEYS))
    for name in (x for x in how.measures if x in table):
        given = table[name].notna().to_numpy()
        if (clash := given & (table[name] != table[name].groupby(trials).transform("first"))).any():
            cause = "an earlier row of this trial has another value, so they cannot be merged; "
            raise how.error(cause + option("where", "COLUMN!=VALUE"), clash.idxmax(), name)
    idle = table.get(how.schema.done, table[how.schema.seen]).isna().to_numpy()

    def chosen(empty: Any) -> np.ndarray:
        order = np.lexsort((idle, empty, trials))
        return np.asarray(order[np.unique(trials[order], return_index=True)[1]])

    rows = table.index[chosen(idle)]
    places = {name: chosen(column.isna().to_numpy()) for name, column in table.items()}
    how.notes.append(f"merged {len(table):,} rows into {len(rows):,} trials")
    first, second = (
        pd.DataFrame({name: x[name].iloc[places[name]].set_axis(rows) for name in x})
        for x in (table, cells)
    )
    return first, second


def _telling_apart(how: Rules, table: pd.DataFrame) -> str:
    """What to do about repeated trials, by a column that would make them unique."""
    if all(x in table for x in how.measures) and table[list(how.measures)].isna().any(axis=1).all():
        return f"if a trial's rows each hold a part of it, {option('duplicates', 'merge')}"
    for name in (x for x in table if x not in how.names):
        screen = _SCREEN.fullmatch(plain(name))
        if (screen or is_key(name)) and groups_of(table, [*KEYS, name]).max() == len(table) - 1:
            if screen:
                return f"if a trial has several screens, {option('where', f'{name}=VALUE')}"
            if table[name].nunique() < len(table):
                key = "block" if "subject" in table else "subject"
                return f"{name!r} tells them apart, so {flag_for(key, name)}"
    return (
        "name the column that tells them apart with --column block=NAME or subject=NAME, choose "
        "rows with --where COLUMN=VALUE"
    )


def without_repeats(how: Rules, table: pd.DataFrame, written: Any) -> pd.DataFrame:
    """`written` holds the trials' own cells, by the same index."""
    if "trial" not in table:
        if how.duplicates:
            raise how.error("no column 'trial' shows repeats; name one, or drop --duplicates")
        return table
    blocks = groups_of(table, ["subject", "block"])
    pairs = pd.DataFrame({"block": blocks, "trial": table["trial"].to_numpy()})
    steps = np.diff(blocks)
    in_order = ((steps > 0) | ((steps == 0) & (np.diff(pairs["trial"]) > 0))).all()
    if in_order or not (again := pairs.duplicated().to_numpy()).any():
        return table
    if how.duplicates is None:
        row = int(again.argmax())
        first = int((pairs == pairs.iloc[row]).all(axis=1).argmax())
        now, before = (text_of(written[table.index[x]]) for x in (row, first))
        cause = f"the value repeats trial {before} of the same subject and block"
        cause += f", as {now} is the same number" * (code(now) != code(before))
        cause += f"; {_telling_apart(how, table)}, or {option('duplicates', 'first, last or keep')}"
        raise how.error(cause, table.index[row], "trial")
    if how.duplicates != "keep":
        extra = pairs.duplicated(keep=how.duplicates).to_numpy()
        how.warn(f"left out {rows_in_brief(table.index[extra])}, as repeated trials")
        return table[~extra]
    trials = pairs.groupby("block")["trial"]
    # Rows are in the order of events if their numbers go back only to start again.
    back = (trials.diff() < 0).to_numpy() & ~again & (pairs["trial"] > trials.transform("min"))
    repeating = np.isin(blocks, blocks[again])
    shuffled = np.isin(blocks, blocks[back])
    if (doubt := repeating & shuffled & again).any():
        how.warn(
            f"{rows_in_brief(table.index[doubt])}: the block's rows are out of order, so each "
            "repeat is put after its namesake; to keep the rows' own order, pass --column trial="
        )
    order = np.where(repeating & ~shuffled, trials.cumcount() + 1, trials.rank(method="first"))
    return table.assign(trial=order.astype(np.int64))
