"""Wide tables, with a row for each subject and a column for each round, as oTree's are."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.data._format import Format
from bayes_cortex.data.rules._header import folded
from bayes_cortex.data.rules._keys import could_be
from bayes_cortex.data.rules._text import plain

# game.3.player.guess, 3_guess, guess_3 or guess3.
_NUMBERED = re.compile(r"(?:(.*?)[._ -])?(\d+)[._ -](.+)|(.*?\D)[._ -]?(\d+)")


def families(header: Iterable[Any]) -> dict[str, dict[int, int]]:
    """For each name that recurs with several numbers, the place of each number's column."""
    found: dict[str, dict[int, int]] = {}
    spellings: dict[str, str] = {}
    for place, name in enumerate(header):
        if match := _NUMBERED.fullmatch(str(name).strip("\"' \r\n")):
            stem = ".".join(filter(None, match.group(1, 3, 4))).rstrip("._ -")
            found.setdefault(spellings.setdefault(stem.lower(), stem), {})[
                int(match[2] or match[5])
            ] = place
    found = {stem: places for stem, places in found.items() if len(places) > 1}
    ends = Counter(stem.rpartition(".")[2] for stem in found)
    return {
        end if ends[end := stem.rpartition(".")[2]] == 1 else stem: x for stem, x in found.items()
    }


def lengthened(file: Format, table: pd.DataFrame, key: str) -> pd.DataFrame:
    """A row for each round of `key` or of the response. Wholly empty rounds are left out."""
    found = families(table.columns)
    keys = {key, *(folded(file.columns.get(x) or x) for x in file.measures)}
    rounds = sorted({n for name, places in found.items() if folded(name) in keys for n in places})
    found = {name: places for name, places in found.items() if places.keys() <= set(rounds)}
    cells = np.column_stack([table.to_numpy(object), np.full(len(table), "", object)])
    varying = {x: cells[:, [at.get(n, -1) for n in rounds]].ravel() for x, at in found.items()}
    taken = {place for places in found.values() for place in places.values()}
    rest = table.iloc[:, [x for x in range(table.shape[1]) if x not in taken]]
    named = "subject" in {*file.columns, *map(folded, rest)}
    if not named and not any(could_be("subject", x) and rest[x].nunique() > 1 for x in rest):
        if ids := [x for x in rest if plain(x) == "responseid"]:
            rest = rest.assign(subject=rest[ids[0]])
        elif len(rest) > 1:
            remedy = "pass `columns={'subject': 'NAME'}`"
            file.warn(
                f"each row is a subject, named by its line; to name them by a column, {remedy}"
            )
            rest = rest.assign(subject=rest.index.astype(str))
    long = rest.iloc[np.repeat(np.arange(len(rest)), len(rounds))].assign(**varying)
    numbers = np.tile(np.array(rounds).astype(str), len(rest)).astype(object)
    long["round" if "trial" in map(folded, long) else "trial"] = numbers
    long.index = pd.Index([f"{line} (round {n})" for line in table.index for n in rounds])
    file.notes.append(f"{file.path.name}: made a row of each of {len(rounds)} rounds")
    return long[(long[list(found)].fillna("") != "").any(axis=1)]
