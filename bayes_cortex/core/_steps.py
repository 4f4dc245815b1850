"""Observations as arrays, and which of their steps are real."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Numbers, Tree


def array_module(*arrays: Tree) -> Any:
    """NumPy where it can serve: it keeps the caller's precision and compiles nothing."""
    return jnp if checks.is_traced(arrays) else np


class Steps(NamedTuple):
    """The leading axes of some observations, and their masks. None stands for all true."""

    shape: tuple[int, ...]
    mask: Bool[Array, "*steps"] | None = None
    observed: Bool[Array, "*steps"] | None = None

    def without_padding(self, values: Numbers, filler: float = 0) -> Any:
        """Overwrite whatever the caller left in the padding."""
        return _fill(values, self.mask, filler)

    def without_unseen(self, values: Numbers, filler: float = 0) -> Any:
        """Overwrite whatever the caller left in padded and unobserved steps."""
        return _fill(self.without_padding(values, filler), self.observed, filler)


def _fill(values: Numbers, keep: Numbers, filler: float) -> Any:
    if keep is None:
        return values
    keep = keep.reshape(keep.shape + (1,) * (values.ndim - keep.ndim))
    return array_module(values, keep).where(keep, values, np.asarray(filler, values.dtype))


def as_arrays(observations: Tree) -> Tree:
    """Read lists, and tuples of numbers, as arrays. Other containers stay pytrees."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) or (type(node) is tuple and all(map(np.isscalar, node)))

    return jax.tree.map(
        lambda leaf: checks.numeric("observations", leaf), observations, is_leaf=is_array
    )


def leading_shape(observations: Tree, rank: int) -> tuple[int, ...]:
    shapes = [leaf.shape for leaf in jax.tree.leaves(observations)]
    axes = "[steps, ...]" if rank == 1 else "[sequences, steps, ...]"
    if len({shape[:rank] for shape in shapes}) != 1 or len(shapes[0]) < rank:
        raise checks.InputError(f"observations must share the shape {axes}, but have {shapes}")
    return tuple(shapes[0][:rank])


def steps_of(observations: Tree, rank: int, mask: Numbers, observed: Numbers) -> Steps:
    shape = leading_shape(observations, rank)
    return Steps(shape, _flags("mask", mask, shape), _flags("observed", observed, shape))


def _flags(name: str, flags: Numbers, shape: tuple[int, ...]) -> Any:
    if flags is None:
        return None
    flags = checks.numeric(name, flags)
    checks.require_shape(name, flags, shape, "one flag per step")
    if flags.dtype != bool and not checks.is_traced(flags):
        checks.require(name, flags, np.isin(flags, (0, 1)), "must be true or false")
    return flags.astype(bool)


def pad(sequences: Sequence[Tree], mask: Numbers, observed: Numbers) -> tuple[Tree, Steps]:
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
        return stack(*(_flags(name, row, (n,)) for row, n in zip(flags, lengths, strict=True)))

    if len({jax.tree.structure(sequence) for sequence in sequences}) > 1:
        raise checks.InputError("the sequences of a batch must hold the same kind of observation")
    if mask is None and min(lengths) < longest:
        mask = [np.ones(length, bool) for length in lengths]
    return jax.tree.map(stack, *sequences), Steps(
        (len(lengths), longest),
        None if mask is None else stack_flags("mask", mask),
        None if observed is None else stack_flags("observed", observed),
    )
