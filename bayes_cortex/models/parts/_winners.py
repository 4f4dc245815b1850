"""Competition among mini-columns: k-winners, over all or within neighbourhoods, and boosting."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core._types import Scalar

Scores = Float[Array, " columns"]


class Inhibition(NamedTuple):
    """A share `sparsity` of a grid wins. With a `radius`, it wins within each neighbourhood."""

    shape: tuple[int, ...]
    sparsity: float
    radius: int | None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def capacity(self) -> int:
        """The most that can win. Local winners vary in number, and get twice the room."""
        winners = max(round(self.sparsity * self.size), 1)
        if self.radius is None:
            return winners
        return min(2 * max(winners, self.size // len(self._offsets())), self.size)

    def _offsets(self) -> Int[np.ndarray, "neighbours dims"]:
        assert self.radius is not None
        sides = [min(2 * self.radius + 1, side) for side in self.shape]
        return np.asarray(np.indices(sides).reshape(len(sides), -1).T - np.array(sides) // 2)

    def neighbours(self) -> Int[np.ndarray, "neighbours columns"]:
        """Each column's neighbourhood, itself included. The grid wraps around."""
        places = (
            np.indices(self.shape).reshape(len(self.shape), 1, -1) + self._offsets().T[..., None]
        )
        return np.asarray(np.ravel_multi_index(tuple(places), self.shape, mode="wrap"), np.int32)

    def _beaten(self, scores: Scores) -> Int[Array, " columns"]:
        """How many neighbours beat each column. Shifted views of the grid need no gather."""
        offsets = self._offsets()
        reach = abs(offsets).max(axis=0)
        own = scores.reshape(self.shape), jnp.arange(self.size, dtype=jnp.int32).reshape(self.shape)
        padded = [jnp.pad(x, np.stack([reach, reach], axis=1), mode="wrap") for x in own]

        def add(beaten: Array, start: Array) -> tuple[Array, None]:
            score, place = (jax.lax.dynamic_slice(x, start, self.shape) for x in padded)
            beats = (score > own[0]) | (score == own[0]) & (place < own[1])
            return beaten + beats.astype(jnp.int32), None

        starts = jnp.asarray(offsets + reach, jnp.int32)
        return jax.lax.scan(add, jnp.zeros_like(own[1]), starts)[0].ravel()

    def winners(self, scores: Scores) -> tuple[Int[Array, " capacity"], Bool[Array, ""]]:
        """The winners in order of index, padded with `size`, and whether some found no room.

        A column needs a score above 0, and wins if fewer than `sparsity` of its rivals beat it
        (Cowley et al., Algorithm 1). Ties go to the lower index.
        """
        full = jnp.zeros((), bool)
        if self.radius is not None:
            allowed = math.ceil(self.sparsity * len(self._offsets()) - 1e-9)
            scores = jnp.where(self._beaten(scores) < allowed, scores, 0)
            full = (scores > 0).sum() > self.capacity
        best, columns = jax.lax.top_k(scores, self.capacity)
        return jnp.sort(jnp.where(best > 0, columns, self.size)), full

    def flags(self, winners: Int[Array, " capacity"]) -> Bool[Array, " columns"]:
        return jnp.zeros(self.size, bool).at[winners].set(True, mode="drop")

    def graded(self, scores: Scores, temperature: Scalar) -> Scores:
        """How far each column wins: a sigmoid about the score that parts winners from losers."""
        hard = self.flags(self.winners(jax.lax.stop_gradient(scores))[0])
        rivals = np.arange(self.size)[:, None] if self.radius is None else self.neighbours()
        count = min(math.ceil(self.sparsity * len(rivals) - 1e-9), len(rivals) - 1)
        count = min(self.capacity, self.size - 1) if self.radius is None else count
        cut = jax.lax.top_k(scores[rivals].T, count + 1)[0][:, -2:].mean(axis=1)
        soft = jax.nn.sigmoid((scores - cut) / jnp.where(temperature > 0, temperature, 1))
        return jnp.where(temperature > 0, jnp.where(scores > 0, soft, 0), hard.astype(soft.dtype))

    def around(self, values: Scores) -> Float[Array, "neighbours #columns"]:
        return values[:, None] if self.radius is None else values[self.neighbours()]


def centres(shape: Sequence[int], onto: Sequence[int]) -> Float[np.ndarray, "columns dims"]:
    """Where each cell of one grid lies over another."""
    places = np.indices(shape).reshape(len(shape), -1).T
    return np.asarray((places + 0.5) * np.array(onto) / np.array(shape) - 0.5)
