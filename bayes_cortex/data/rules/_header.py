"""Which column is which."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayes_cortex.core import _checks as checks
from bayes_cortex.data.rules._options import Rules, option
from bayes_cortex.data.rules._text import plain, text_of


def folded(name: object) -> str:
    return text_of(name).strip("\"' ").lower()


def find(header: Sequence[Any], given: object) -> list[int]:
    """The places of the columns so named: exactly, or else in any case, or else in any spacing."""
    for form in (text_of, folded, plain):
        if places := [i for i, name in enumerate(header) if form(name) == form(given) != ""]:
            return places
    return []


def places_of(how: Rules, header: Sequence[Any], names: Sequence[str]) -> dict[str, int]:
    """Where each of `names` is, if the table has it. One that is mapped to nothing is absent."""
    places: dict[str, int] = {}
    for name, given in how.columns.items():
        checks.one_of("a column to map", name, *names)
        if text_of(given) and not find(header, given):
            cause = f"there is no column {given!r} for {name}; it has {list(header)!s:.300}"
            raise how.error(cause)
    mapped = {name: find(header, given) for name, given in how.columns.items()}
    taken = [place for found in mapped.values() for place in found]
    if len(set(taken)) < len(taken):
        raise how.error(f"two of {list(mapped)} would be the same column; map each to its own")
    for name in names:
        own = [i for i, x in enumerate(header) if folded(x) == name and i not in taken]
        found = mapped.get(name, own)
        if len(found) > 1 and name == "rt":  # It may not be needed.
            found = [i for i in found if header[i] == name]
        if len(found) > 1:
            cause = f"there are two columns named {name!r}; remove one, or if their case differs, "
            raise how.error(cause + option("column", f"{name}=NAME"))
        places |= {name: found[0]} if found else {}
    return places


def renamed(how: Rules, header: Sequence[Any], names: Sequence[str]) -> list[Any]:
    """The header with our names. A column that gives up its name has `_original` after it."""
    ours = {place: name for name, place in places_of(how, header, names).items()}
    return [
        ours.get(place, f"{name}_original" if folded(name) in how.columns else name)
        for place, name in enumerate(header)
    ]


def require_measures(how: Rules, header: pd.Index) -> None:
    names = set(map(folded, header))
    for name in how.schema.learned[::-1]:
        if name not in header:
            remedy = option("column", f"{name}=NAME")
            if arms := not how.schema.chooses and {"choice", "outcome"} <= names:
                remedy = f"for choices and their outcomes {option('task', 'bandit')}, or {remedy}"
            found = ", ".join(map(repr, header))
            cause = f"there is no column {name!r}; it has {found:.300}; {remedy}"
            raise how.error(cause, suits="bandit" if arms else None)
    mapped = [folded(how.columns.get(name)) for name in how.measures]
    if how.schema.holds is None and mapped == ["outcome", "choice"]:
        how.warn(
            "each choice is taken to follow its row's outcome; if it comes first and picks an "
            f"arm, {option('task', 'bandit')}"
        )
