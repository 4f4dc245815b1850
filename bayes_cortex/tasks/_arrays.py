"""Masked arrays and pandas objects as plain arrays, with their gaps and in their labels' order."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from bayes_cortex.core._checks import InputError
from bayes_cortex.core._steps import as_arrays
from bayes_cortex.core._types import Tree

_PANDAS = pd.Series | pd.DataFrame


def matched(name: str, value: Any, labels: pd.Index | None, axis: int = 0) -> Any:
    """Put a pandas object in the order of `labels`. Anything else has no labels to match."""
    if labels is None or not isinstance(value, _PANDAS) or value.axes[axis].equals(labels):
        return value
    own = value.axes[axis]
    if own.is_unique and labels.is_unique and own.nlevels == labels.nlevels:
        places = own.get_indexer(labels)
        if (places >= 0).all():
            return value.take(places, axis=axis)
    if own.equals(pd.RangeIndex(len(labels))):  # It was never given labels.
        return value
    raise InputError(
        f"{name} is matched by its labels, which begin {own[:3].tolist()}, but needs each of "
        f"{labels[:3].tolist()} and so on once; to go by position, pass its .to_numpy()"
    )


def labels_of(value: Any) -> pd.Index | None:
    return value.index if isinstance(value, _PANDAS) else None


def rows_of(value: Any) -> Any:
    """A DataFrame, or a Series of sequences, as a list of its rows."""
    if isinstance(value, pd.DataFrame):
        return [row for _, row in value.iterrows()]
    nested = isinstance(value, pd.Series) and len(value) and np.ndim(value.iloc[0])
    return value.tolist() if nested else value


def matched_rows(name: str, value: Any, sequences: Any) -> Any:
    """Give `value` a row for each sequence, and match the labels of both rows and steps."""
    rows, own = rows_of(matched(name, value, labels_of(sequences))), rows_of(sequences)
    if type(rows) in (list, tuple) and type(own) in (list, tuple) and len(rows) == len(own):
        return [matched(name, x, labels_of(y)) for x, y in zip(rows, own, strict=True)]
    return rows


def filled(name: str, value: Any) -> Any:
    """A masked array or a pandas object as an array with NaN in its gaps."""
    if not isinstance(value, _PANDAS | pd.api.extensions.ExtensionArray | np.ma.MaskedArray):
        return value
    masked = isinstance(value, np.ma.MaskedArray)
    gaps = np.ma.getmaskarray(value) if masked else np.asarray(pd.isna(value))
    array = np.asarray(value)
    if array.dtype.kind in "biuf" and not gaps.any():
        return array
    try:
        return np.where(gaps, np.nan, array).astype(
            array.dtype if array.dtype.kind == "f" else float
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numeric, but is {value!r:.60}") from None


def unmasked(name: str, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: filled(name, leaf), tree)


def masked_steps(tree: Tree) -> Any:
    """For one sequence: the steps at which some array is wholly masked, or else None."""
    found = None
    for leaf in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, list)):
        if isinstance(leaf, _PANDAS | np.ma.MaskedArray) and leaf.ndim and len(leaf):
            gaps = (
                np.asarray(leaf.isna()) if isinstance(leaf, _PANDAS) else np.ma.getmaskarray(leaf)
            )
            steps = gaps.reshape(len(gaps), -1).all(axis=1)
            found = steps if found is None else found | steps
    return found if found is not None and found.any() else None


def own_copy(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, as_arrays(tree))
