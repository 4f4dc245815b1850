"""Sets of cells as words of bits, in forms that XLA's CPU backend turns into vector code."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from bayes_cortex.core._types import Flag
from bayes_cortex.models.parts._fusion import apart

# The codes that share a word are read this many at a time.
_CHUNK = 8


def take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def unpack(words: Array, width: int) -> Bool[Array, "..."]:
    """Lay the low `width` bits of each word along the last axis."""
    places = jnp.expand_dims(jnp.arange(width, dtype=words.dtype), range(words.ndim))
    return (words[..., None] >> places & 1).reshape(*words.shape[:-1], -1) > 0


class Codes(NamedTuple):
    """Fixed sets of cells in a layer that is a flat array of words, indexed both ways.

    Attributes:
        words: The word of each cell of each code.
        bits: Its bit in that word.
        users: For each word, the codes that have a cell in it.
        masks: Those cells, and 0 where the list is padded.
    """

    words: Int[Array, "cells ..."]
    bits: UInt32[Array, "cells ..."]
    users: Int[Array, "chunks chunk words"]
    masks: UInt32[Array, "chunks chunk words"]

    @classmethod
    def of(cls, words: Any, bits: Any, size: int) -> "Codes":
        """Index codes [..., cells] on the host, for a layer of `size` words."""
        order = np.argsort(words, axis=None, kind="stable")
        ordered = words.ravel()[order]
        rank = np.arange(len(order)) - np.searchsorted(ordered, ordered)
        shape = (rank.max() // _CHUNK + 1, _CHUNK, size)
        users, masks = np.zeros(shape, np.int32), np.zeros(shape, np.uint32)
        places = (*np.divmod(rank, _CHUNK), ordered)
        users[places] = order // words.shape[-1]
        masks[places] = 1 << bits.ravel()[order].astype(np.int64)
        words, bits = np.moveaxis(words, -1, 0), np.moveaxis(bits, -1, 0)
        tables: list[Any] = [words.astype(np.int32), bits.astype(np.uint32), users, masks]
        return cls(*tables)

    @property
    def always(self) -> Flag:
        return self.words.ravel()[0] >= 0


def _batch_last(kernel: Callable[[Codes, Array], Array]) -> Callable[[Codes, Array], Array]:
    """Have `vmap` append its axis to the last argument, so that a lookup reads whole vectors."""
    wrapped = jax.custom_batching.custom_vmap(kernel)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, codes: Codes, values: Array) -> tuple[Array, bool]:
        if any(batched[0]):
            axes = jax.tree.map(lambda each: 0 if each else None, tuple(batched))
            return jax.vmap(kernel, axes)(codes, values), True
        lanes = apart(codes.always, lambda x: jnp.moveaxis(x, 0, -1), values)
        lanes = apart(codes.always, wrapped, codes, lanes)
        return apart(codes.always, lambda x: jnp.moveaxis(x, -1, 0), lanes), True

    return wrapped


def _per_lane(array: Array, lanes: Array) -> Array:
    return array.reshape(array.shape + (1,) * (lanes.ndim - 1))


@_batch_last
def overlaps(codes: Codes, layer: UInt32[Array, " words"]) -> Array:
    """The number of active cells in each code."""
    cells = (
        take(layer, word) >> _per_lane(bit, layer) & 1
        for word, bit in zip(codes.words, codes.bits, strict=True)
    )
    total: Array = functools.reduce(operator.add, cells)
    return total.astype(jnp.uint8) if len(codes.words) < 255 else total


@_batch_last
def union(codes: Codes, chosen: Bool[Array, " codes"]) -> UInt32[Array, " words"]:
    """The layer in which just the cells of the chosen codes are active."""

    def add(words: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        for user, mask in zip(*chunk, strict=True):
            words |= take(chosen, user).astype(jnp.uint32) * _per_lane(mask, chosen)
        return words, None

    empty = jnp.zeros((codes.users.shape[-1], *chosen.shape[1:]), jnp.uint32)
    return jax.lax.scan(add, empty, (codes.users, codes.masks))[0]
