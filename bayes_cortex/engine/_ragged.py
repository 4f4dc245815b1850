"""Sequences of different lengths as one array, with the mask of its padding."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._steps import (
    Steps,
    array_module,
    as_arrays,
    checked_flags,
    leading_shape,
    steps_of,
)
from bayes_cortex.core._types import Numbers, Tree


def stacked(sequences: Tree, mask: Numbers, observed: Numbers) -> tuple[Tree, Steps]:
    """A list of sequences, or observations that are already [sequences, steps, ...]."""
    if type(sequences) in (list, tuple):
        return _pad(sequences, mask, observed)
    observations = as_arrays(sequences)
    return observations, steps_of(observations, 2, mask, observed)


def _pad(sequences: Sequence[Tree], mask: Numbers, observed: Numbers) -> tuple[Tree, Steps]:
    """Stack sequences of any lengths. `mask` and `observed` hold one array per sequence."""
    if not sequences:
        raise checks.InputError("the batch is empty; give at least one sequence")
    sequences = [as_arrays(sequence) for sequence in sequences]
    lengths = [leading_shape(sequence, 1)[0] for sequence in sequences]
    longest = max(lengths)

    def stack(*parts: Any) -> Any:
        if len({part.shape[1:] for part in parts}) > 1:
            raise checks.InputError("the sequences of a batch may differ in length only")
        xp = array_module(parts)
        rest = [(0, 0)] * (parts[0].ndim - 1)
        return xp.stack([xp.pad(part, [(0, longest - len(part)), *rest]) for part in parts])

    def stack_flags(name: str, flags: Numbers) -> Any:
        if len(flags) != len(lengths):
            raise checks.InputError(f"{name} has {len(flags)} rows for {len(lengths)} sequences")
        return stack(
            *(checked_flags(name, row, (n,)) for row, n in zip(flags, lengths, strict=True))
        )

    if len({jax.tree.structure(sequence) for sequence in sequences}) > 1:
        raise checks.InputError("the sequences of a batch must hold the same kind of observation")
    if mask is None and min(lengths) < longest:
        mask = [np.ones(length, bool) for length in lengths]
    return jax.tree.map(stack, *sequences), Steps(
        (len(lengths), longest),
        None if mask is None else stack_flags("mask", mask),
        None if observed is None else stack_flags("observed", observed),
    )
