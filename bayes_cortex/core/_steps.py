"""Observations as arrays, and which of their steps are real."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._labelled import STEPS, Labels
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
        """`values`, with whatever the caller left in the padding overwritten."""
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


def _arrays(convert: Callable[[str, Numbers], Any], observations: Tree) -> Tree:
    def is_array(node: Any) -> bool:
        return isinstance(node, list) or (type(node) is tuple and all(map(np.isscalar, node)))

    def ordered(leaf: Any) -> Any:
        return labels("observations", Labels()("observations", leaf, STEPS, "columns"), STEPS)

    labels = Labels()
    return jax.tree.map(
        lambda leaf: convert("observations", ordered(leaf)),
        observations,
        is_leaf=is_array,
    )


def as_arrays(observations: Tree) -> Tree:
    """Read lists, and tuples of numbers, as arrays. Other containers stay pytrees.

    A masked entry becomes NaN, which a model either takes as missing or refuses.
    """
    return _arrays(checks.with_gaps, observations)


def read(observations: Tree, rank: int, mask: Numbers, observed: Numbers) -> tuple[Tree, Steps]:
    """As `as_arrays`, with the steps. One at which all of an array is masked is unobserved."""
    labels = Labels()
    for leaf in jax.tree.leaves(observations, is_leaf=lambda node: isinstance(node, list)):
        labels("observations", leaf, STEPS)
    mask, observed = labels("mask", mask, STEPS), labels("observed", observed, STEPS)
    arrays = _arrays(checks.maybe_masked, observations)
    steps = steps_of(arrays, rank, mask, observed)
    for leaf in filter(np.ma.isMaskedArray, jax.tree.leaves(arrays)):
        seen: Any = ~np.ma.getmaskarray(leaf).reshape(*steps.shape, -1).all(axis=-1)
        if not seen.all():
            steps = steps._replace(
                observed=seen if steps.observed is None else seen & steps.observed
            )
    return jax.tree.map(lambda leaf: _unmasked(leaf, steps), arrays), steps


def _unmasked(leaf: Any, steps: Steps) -> Any:
    """Whole numbers stay whole, unless a step is masked only in part and so needs NaN."""
    if not np.ma.isMaskedArray(leaf):
        return leaf
    hidden = np.ma.getmaskarray(leaf).reshape(*steps.shape, -1)
    whole_steps = (hidden.all(axis=-1) == hidden.any(axis=-1)).all()
    return leaf.filled(0) if whole_steps else checks.with_gaps("observations", leaf)


def fields(gaps: Callable[[str, Numbers], Any], **given: Numbers) -> list[Any]:
    """Copies of the arrays of one observation, matched by their labels, or None for None.

    The first is the evidence, which `gaps` converts. No other may be masked.
    """
    labels, arrays = Labels(), []
    for index, (name, value) in enumerate(given.items()):
        ordered = labels(name, value, STEPS, f"columns of {name}")
        convert = checks.numeric if index else gaps
        arrays.append(None if value is None and index else checks.own(convert(name, ordered)))
    return arrays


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
