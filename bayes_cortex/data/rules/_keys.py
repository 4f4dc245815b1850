"""Subjects, blocks and trials under other names."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.data._columns import KEYS
from bayes_cortex.data.rules._options import Rules, column_argument
from bayes_cortex.data.rules._text import distinct, plain, text_of

_TAIL = r"s?(public|private)?(id|n|no|nr|num|number|idx|index|code|label|name|count|thisn)?"
_SURE = {
    "subject": "(id|n)?(subj|subject|sub|sbj|participant|ppt|pp|pid|sid|person|observer|respondent"
    "|worker|prolific|prolificpid|vp|vpn|versuchsperson|proband|sujet|sujeto|participante)",
    "block": "(id|n|i)?(block|blk|bloc|bloque)",
    "trial": "(n|i)?(trial|trl|trialinblock|trialsthistrial|essai|durchgang)",
}
# These may as well name a stimulus, a group, or a pause across which learning goes on.
_POSSIBLE = {
    "subject": "(id|name|initials|user|patient|player|student|animal|mouse|rat|monkey|file)",
    "block": "(session|sess|ses|run|sequence|seq|game|round|episode)",
    "trial": "(t|step|order|timestep)",
}
_SHORTEST_RUN = 3


def could_be(key: str, name: object, patterns: dict[str, str] = _SURE) -> bool:
    return bool(re.fullmatch(patterns[key] + _TAIL, plain(name)))


def is_key(name: object) -> bool:
    return any(could_be(key, name) or could_be(key, name, _POSSIBLE) for key in KEYS)


def groups_of(table: pd.DataFrame, names: list[Any]) -> np.ndarray:
    """A number for each combination of those of `names` that the table has."""
    groups = np.zeros(len(table), np.int64)
    for name in (name for name in names if name in table):
        places, kinds = distinct(table[name])
        groups = pd.factorize(groups * len(kinds) + places)[0] if groups.any() else places
    return groups


def _splitting(rules: Rules, table: pd.DataFrame, key: str, names: list[Any]) -> list[Any]:
    """Those of `names` that would part the rows further, if they were `key`."""
    above = list(KEYS[: KEYS.index(key)])
    count = groups_of(table, above).max()
    sizes = {x: groups_of(table, [*above, x]).max() for x in names if x not in rules.names}
    # A label that differs in every row names rows, unless it is surely a subject's.
    return [
        name
        for name, size in sizes.items()
        if count < size and (size < len(table) - 1 or could_be("subject", name))
    ]


def other_labels(rules: Rules, table: pd.DataFrame) -> dict[str, Any]:
    """The columns that are surely the subject or the block, where the table has none so named."""
    found: dict[str, Any] = {}
    for key in (x for x in KEYS[:2] if x not in table and x not in rules.columns):
        table = table.assign(**{name: table[column] for name, column in found.items()})
        names = _splitting(rules, table, key, [x for x in table if could_be(key, x)])
        if not names:
            continue
        if len({groups_of(table, ["subject", x]).tobytes() for x in names}) > 1:
            raise rules.error(f"any of {names} could be the {key}; pass {column_argument(key)}")
        found[key] = names[0]
        rules.warn(
            f"took the column {names[0]!r} for the {key}; to confirm it, pass "
            f"{column_argument(key, names[0])}, or {column_argument(key, None)} if there is none"
        )
    return found


def other_order(rules: Rules, table: pd.DataFrame) -> Any:
    """The column that surely numbers the trials, if the rows are not in its order already."""
    if "trial" in table or "trial" in rules.columns:
        return None
    groups = groups_of(table, ["subject", "block"])
    names = [x for x in table if could_be("trial", x) or could_be("trial", x, _POSSIBLE)]
    names = [x for x in names if table[x].dtype.kind in "iuf" and table[x].notna().all()]
    names = [x for x in names if table[x].groupby(groups).nunique().max() > 1]
    if not names or any(not (table[x].groupby(groups).diff() <= 0).any() for x in names):
        return None
    name = next((x for x in names if could_be("trial", x)), names[0])
    repeats = groups_of(table, ["subject", "block", name]).max() < len(table) - 1
    sure = could_be("trial", name) and not repeats and not plain(name).endswith("id")
    done = f"ordered the rows by {name!r}" if sure else f"the rows are not in the order of {name!r}"
    remedy = f"if it numbers the trials, pass {column_argument('trial', name)}"
    if repeats:
        remedy += ", and name the subject and block within which it counts"
    rules.warn(f"{done}; {remedy}; to keep the rows' own order, pass `columns={{'trial': None}}`")
    return name if sure else None


def _comes_in_runs(cells: pd.Series, any_label: bool) -> bool:
    """True if each label fills one stretch of rows, as those of joined files do."""
    places, kinds = distinct(cells)
    if (np.diff(places) < 0).any() or np.bincount(places).min() < _SHORTEST_RUN:
        return False
    if cells.dtype.kind == "f":
        return False
    return any_label or all(re.search(r"[^\W\d].*\d", text_of(x)) for x in kinds)


def warn_keys(rules: Rules, table: pd.DataFrame) -> None:
    """Warn of a column that may part the rows into subjects or blocks."""
    for key in (x for x in KEYS[:2] if x not in table and x not in rules.columns):
        # Trials that are numbered on through a subject's sessions are one sequence.
        if key == "block" and "trial" in table:
            continue
        names = [x for x in table if could_be(key, x, _POSSIBLE)]
        if key == "subject":
            names += [
                x
                for x in table
                if not (is_key(x) or str(x).endswith("_original"))
                and _comes_in_runs(table[x], "trial" not in table and "block" not in table)
            ]
        if splitting := _splitting(rules, table, key, names):
            name = splitting[0]
            rules.warn(
                f"there is no column {key!r}, so beliefs run on where {name!r} changes; if it is "
                f"the {key}, pass {column_argument(key, name)}, or "
                f"{column_argument(key, None)} if there is none"
            )
            return
