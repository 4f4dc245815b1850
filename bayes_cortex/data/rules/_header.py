"""Which column is which."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayes_cortex.core import _checks as checks
from bayes_cortex.data.rules._options import Rules, column_argument
from bayes_cortex.data.rules._text import plain, text_of


def folded(name: object) -> str:
    return text_of(name).strip("\"' ").lower()


def find(header: Sequence[Any], given: object) -> list[int]:
    """The places of the columns so named: exactly, or else in any case, or else in any spacing."""
    for form in (text_of, folded, plain):
        if places := [i for i, name in enumerate(header) if form(name) == form(given) != ""]:
            return places
    return []


def places_of(rules: Rules, header: Sequence[Any], names: Sequence[str]) -> dict[str, int]:
    """Where each of `names` is, if the table has it. One that is mapped to nothing is absent."""
    places: dict[str, int] = {}
    for name, given in rules.columns.items():
        checks.one_of("a column to map", name, *names)
        if text_of(given) and not find(header, given):
            cause = f"there is no column {given!r} for {name}; it has {list(header)!s:.300}"
            raise rules.error(cause)
    mapped = {name: find(header, given) for name, given in rules.columns.items()}
    taken = [place for found in mapped.values() for place in found]
    if len(set(taken)) < len(taken):
        raise rules.error(f"two of {list(mapped)} would be the same column; map each to its own")
    for name in names:
        own = [i for i, x in enumerate(header) if folded(x) == folded(name) and i not in taken]
        found = mapped.get(name, own)
        if len(found) > 1 and name in ("rt", *rules.inputs):  # It may not be needed.
            found = [i for i in found if header[i] == name]
        if len(found) > 1:
            cause = f"there are two columns named {name!r}; remove one, or if their case differs, "
            raise rules.error(f"{cause}pass {column_argument(name)}")
        places |= {name: found[0]} if found else {}
    return places


def renamed(rules: Rules, header: Sequence[Any], names: Sequence[str]) -> list[Any]:
    """The header with our names. A column that gives up its name has `_original` after it."""
    ours = {place: name for name, place in places_of(rules, header, names).items()}
    return [
        ours.get(place, f"{name}_original" if folded(name) in rules.columns else name)
        for place, name in enumerate(header)
    ]


def require_measures(rules: Rules, header: pd.Index) -> None:
    names = set(map(folded, header))
    for name in rules.schema.learned[::-1]:
        if name not in header:
            remedy = f"pass {column_argument(name)}"
            if arms := rules.has_usual_names and {"choice", "outcome"} <= names:
                remedy = f"for choices and their outcomes pass `task='bandit'`, or {remedy}"
            found = ", ".join(map(repr, header))
            cause = f"there is no column {name!r}; it has {found:.300}; {remedy}"
            raise rules.error(cause, suits="bandit" if arms else None)
    mapped = [folded(rules.columns.get(name)) for name in rules.measures]
    if rules.schema.holds is None and mapped == ["outcome", "choice"]:
        rules.warn(
            "each choice is taken to follow its row's outcome; if it comes first and picks an "
            "arm, pass `task='bandit'`"
        )
