"""Sequences of different lengths as one array, with the mask of its padding."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._steps import (
    Steps,
    array_module,
    read,
)
from bayes_cortex.core._types import Numbers, Tree


def stacked(sequences: Tree, mask: Numbers, observed: Numbers) -> tuple[Tree, Steps]:
    """A list of sequences, or observations that are already [sequences, steps, ...]."""
    if type(sequences) in (list, tuple):
        return _pad(sequences, mask, observed)
    return read(sequences, 2, mask, observed)


def _pad(sequences: Sequence[Tree], mask: Numbers, observed: Numbers) -> tuple[Tree, Steps]:
    """Stack sequences of any lengths. `mask` and `observed` hold one array per sequence."""
    if not sequences:
        raise checks.InputError("the batch is empty; give at least one sequence")
    for name, flags in {"mask": mask, "observed": observed}.items():
        if flags is not None and len(flags) != len(sequences):
            raise checks.InputError(f"{name} has {len(flags)} rows for {len(sequences)} sequences")
    rows = ([None] * len(sequences) if flags is None else flags for flags in (mask, observed))
    sequences, steps = zip(
        *(read(each, 1, *flags) for each, *flags in zip(sequences, *rows, strict=True)), strict=True
    )
    lengths = [each.shape[0] for each in steps]
    longest = max(lengths)

    def stack(*parts: Any) -> Any:
        if len({part.shape[1:] for part in parts}) > 1:
            raise checks.InputError("the sequences of a batch may differ in length only")
        xp = array_module(parts)
        rest = [(0, 0)] * (parts[0].ndim - 1)
        return xp.stack([xp.pad(part, [(0, longest - len(part)), *rest]) for part in parts])

    def stack_flags(rows: list[Any], needed: bool) -> Any:
        if not needed and all(row is None for row in rows):
            return None
        pairs = zip(rows, lengths, strict=True)
        return stack(*(np.ones(length, bool) if row is None else row for row, length in pairs))

    if len({jax.tree.structure(sequence) for sequence in sequences}) > 1:
        raise checks.InputError("the sequences of a batch must hold the same kind of observation")
    return jax.tree.map(stack, *sequences), Steps(
        (len(lengths), longest),
        stack_flags([each.mask for each in steps], min(lengths) < longest),
        stack_flags([each.observed for each in steps], False),
    )
