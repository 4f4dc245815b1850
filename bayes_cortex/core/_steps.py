"""Observations as arrays, and which of their steps are real."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Flag, Numbers, Tree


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


def select(flag: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """Choose between two pytrees, by one flag or by one for each lane on the last axis."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(flag, jnp.shape(a)), a, b), chosen, otherwise
    )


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
    return Steps(
        shape, checked_flags("mask", mask, shape), checked_flags("observed", observed, shape)
    )


def checked_flags(name: str, flags: Numbers, shape: tuple[int, ...]) -> Any:
    if flags is None:
        return None
    flags = checks.numeric(name, flags)
    checks.require_shape(name, flags, shape, "one flag per step")
    if flags.dtype != bool and not checks.is_traced(flags):
        checks.require(name, flags, np.isin(flags, (0, 1)), "must be true or false")
    return flags.astype(bool)
