"""Values that come with labels, put in the order of a study's subjects and levels."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayes_cortex.core._checks import InputError


def aligned(name: str, value: Any, subjects: Sequence[Any], levels: Sequence[Any] | None) -> Any:
    """A Series or dict by subject or by level, or a DataFrame by both. Anything else is kept."""
    wanted, kind = (subjects, "subject") if levels is None else (levels, "level")
    if isinstance(value, Mapping):
        nested = any(isinstance(x, Mapping) for x in value.values())
        if any(isinstance(x, jax.Array) for x in jax.tree.leaves([*value.values()])):
            wanted, kind = (subjects, "subject") if nested else (wanted, kind)
            entries = [aligned(name, x, subjects, levels) for x in value.values()]
            return jnp.asarray([entries[x] for x in places_of(name, value, wanted, kind)])
        value = pd.DataFrame.from_dict(dict(value), "index") if nested else pd.Series(value)
    if isinstance(value, pd.DataFrame):
        table = value.to_numpy(float, na_value=np.nan)[
            places_of(name, value.index, subjects, "subject")
        ]
        return (
            table if levels is None else table[:, places_of(name, value.columns, levels, "level")]
        )
    if not isinstance(value, pd.Series):
        return value
    return np.array(value.tolist())[places_of(name, value.index, wanted, kind)]


def places_of(name: str, labels: Any, wanted: Sequence[Any], kind: str) -> Any:
    """Labels match as text, since a file's are read as text."""
    given, needed = pd.Index(list(map(str, labels))), list(map(str, wanted))
    if given.has_duplicates:
        raise InputError(f"{name} has the label {given[given.duplicated()][0]!r} twice")
    places = given.get_indexer(needed)
    if (
        (places < 0).all()
        and isinstance(labels, pd.RangeIndex)
        and labels.equals(pd.RangeIndex(len(labels)))
    ):
        return slice(None)  # It was never given labels.
    if (places < 0).any():
        raise InputError(
            f"{name} has no value for the {kind} {needed[places.argmin()]!r}; its labels are "
            f"{list(given)!s:.100}"
        )
    return places
