"""Truth values for discrete machines and their relaxations.

A truth is a Boolean, a word of bits, or a float from 0 to 1. On floats that are exactly 0 or 1,
each operation gives what it gives on Booleans.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped

from bayes_cortex.core._types import Scalar

Truth = Shaped[Array, "..."]


def _graded(truth: Truth) -> bool:
    return bool(jnp.issubdtype(truth.dtype, jnp.floating))


def reaches(count: Array, threshold: Array, temperature: Scalar | None) -> Truth:
    """Whether a whole count is at least the rounded threshold. A temperature makes it a sigmoid."""
    if temperature is None:
        if _graded(count):
            return count + 0.5 > threshold
        least = jnp.clip(jnp.floor(threshold + 0.5), 0, min(jnp.iinfo(count.dtype).max, 2**30))
        return count >= least.astype(count.dtype)
    margin = count.astype(threshold.dtype) + 0.5 - threshold
    soft = jax.nn.sigmoid(margin / jnp.where(temperature > 0, temperature, 1))
    return jnp.where(temperature > 0, soft, (margin > 0).astype(soft.dtype))


def both(first: Truth, second: Truth) -> Truth:
    return first * second if _graded(first) else first & second


def either(first: Truth, second: Truth) -> Truth:
    return jnp.maximum(first, second) if _graded(first) else first | second


def negate(truth: Truth) -> Truth:
    return 1 - truth if _graded(truth) else ~truth


def choose(flag: Truth, chosen: Truth, otherwise: Truth | None = None) -> Truth:
    """`chosen` as far as `flag` holds, else `otherwise` or false. `flag` spans the first axes."""
    flag = jnp.expand_dims(flag, range(flag.ndim, chosen.ndim))
    otherwise = jnp.zeros_like(chosen) if otherwise is None else otherwise
    if _graded(flag):
        return flag * chosen + (1 - flag) * otherwise
    return jnp.where(flag, chosen, otherwise)


def at_least(truths: Truth, needed: Array) -> Truth:
    """Whether `needed` of the truths along the first axis hold, for `needed` of 1 or more."""
    if len(truths) == 1:
        return truths[0]
    if _graded(truths):
        return jnp.sort(truths, axis=0)[len(truths) - needed]
    return truths.sum(axis=0, dtype=needed.dtype) >= needed
