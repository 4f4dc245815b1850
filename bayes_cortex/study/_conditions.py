"""Parameters that take a value for each level of a column."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from bayes_cortex.core._checks import InputError
from bayes_cortex.data._table import Table

By = Mapping[str, str] | None


class Condition(NamedTuple):
    parameter: str
    column: str
    levels: tuple[Any, ...]


def conditions_of(
    table: Table, by: By
) -> tuple[tuple[Condition, ...], dict[str, Int[np.ndarray, " blocks"]]]:
    """The conditions, with their levels in order of first appearance, and each block's level."""
    if not isinstance(by, Mapping | None):
        raise InputError(f"by must be like {{'gamma': 'condition'}}, but is {by!r:.60}")
    conditions, codes = [], {}
    for name, column in (by or {}).items():
        table.require(column)
        level, levels = pd.factorize(table.frame[column])
        codes[name] = level[table.rows[:, 0]]
        table.refuse(level < 0, column, "is empty")
        changes = level != codes[name][table.places[0]]
        table.refuse(changes, column, f"changes within a block, where {name} cannot")
        conditions.append(Condition(name, column, tuple(levels.tolist())))
    return tuple(conditions), codes
