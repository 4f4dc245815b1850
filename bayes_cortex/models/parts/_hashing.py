"""Choices that look random, and need no key in the state."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32


def scramble(first: Array, second: Array) -> UInt32[Array, "..."]:
    """A hash of two whole numbers, in place of a random draw."""
    mixed = first.astype(jnp.uint32) * np.uint32(0x9E3779B1) + second.astype(jnp.uint32)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        mixed = (mixed ^ mixed >> shift) * np.uint32(factor)
    return mixed ^ mixed >> 16
