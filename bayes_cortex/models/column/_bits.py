"""The layers of a hard column, with cells as bits. The methods are those of `Graded`."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import population_count
from jaxtyping import Array, Bool, Int, UInt16, UInt32

from bayes_cortex.models.column._settings import Sizes
from bayes_cortex.models.column._tables import Tables, row_layout, run_length
from bayes_cortex.models.column._wiring import WORD, Wiring
from bayes_cortex.models.parts._fusion import apart
from bayes_cortex.models.parts._words import overlaps, take, union, unpack

Location = UInt32[Array, "columns modules side row_words"]
Sensory = Bool[Array, "columns sensed cells"]
Cells = UInt32[Array, "columns output_words"]
Points = Bool[Array, "columns points"]
Sensed = Int[Array, "columns sensed"]


class Bits:
    def __init__(self, wiring: Wiring, tables: Tables, sizes: Sizes) -> None:
        self.wiring, self.tables, self.sizes = wiring, tables, sizes
        self.columns, self.dtype = len(wiring.lattices), jnp.dtype(bool)
        self.row_words, self.row_bits = row_layout(sizes.side)

    def no_location(self) -> Location:
        shape = self.columns, self.sizes.modules, self.sizes.side, self.row_words
        return jnp.zeros(shape, jnp.uint32)

    def shift(self, location: Location, shifts: Int[Array, "columns modules 2"]) -> Location:
        width = self.row_bits

        def one(module: Array, by: Array) -> Array:
            words, bits = by[1] // width, (by[1] % width).astype(jnp.uint32)
            module = jnp.roll(module, jnp.stack([by[0], words]), (0, 1))
            carried = jnp.roll(module, 1, axis=1) >> (width - bits)
            return jnp.bitwise_and(module << bits | carried, jnp.uint32(2**width - 1))

        moved: Location = jax.vmap(jax.vmap(one))(location, shifts)
        return moved

    def read_location(self, location: Location) -> tuple[Array, Points]:
        counts = overlaps(self.tables.location, location.ravel())
        return counts, counts == self.sizes.modules

    def write_location(self, points: Points) -> Location:
        words = union(self.tables.location, points.ravel())
        return words.reshape(self.no_location().shape)

    def any_location(self, location: Location) -> Bool[Array, "columns modules"]:
        return jnp.greater(location.max(axis=(2, 3)), 0)

    def location_cells(self, location: Location) -> Bool[Array, "columns modules side side"]:
        return unpack(location, self.row_bits)

    def _against(
        self, table: Array, sensed: Sensed, sensory: Sensory, count: Callable[[Array], Array]
    ) -> UInt16[Array, "columns targets"]:
        """Sum `count` of the active cells' synapses over the sensed mini-columns."""
        spare = table.shape[2] * WORD - self.sizes.cells
        cells = jnp.pad(sensory, [(0, 0), (0, 0), (0, spare)]).reshape(*sensed.shape, -1, WORD)
        weights = (1 << jnp.arange(WORD, dtype=jnp.uint16))[None, None, None]
        active = jnp.where(cells, weights, 0).sum(axis=-1, dtype=jnp.uint16)
        counts = (
            count(_rows(table, sensed[:, row]) & active[:, row, :, None])
            for row in range(sensed.shape[1])
        )
        return functools.reduce(operator.add, counts).sum(axis=1, dtype=jnp.uint16)

    def _fold(self, join: Any, term: Any, table: Array, sensed: Sensed, vector: Array) -> Array:
        """Join `term` of the sensed rows and `vector` along the last axis.

        XLA would write every term to memory before it reduced them, so most are joined by hand.
        """
        width, size = run_length(vector.shape[-1]), table.shape[-1]
        vector = jnp.pad(vector, [(0, 0), (0, size - vector.shape[-1])])[:, None, None]

        def partly(sensed: Sensed, vector: Array) -> Array:
            runs = (slice(start, start + width) for start in range(0, size, width))
            parts = (term(_rows(table[..., run], sensed), vector[..., run]) for run in runs)
            total: Array = functools.reduce(join, parts)
            return total

        total: Array = join.reduce(apart(self.tables.output.always, partly, sensed, vector), -1)
        return total

    def read_sensory(self, sensed: Sensed, sensory: Sensory) -> UInt16[Array, "columns points"]:
        masks = self.tables.sensory
        counts = self._against(masks, sensed, sensory, lambda cell: jnp.minimum(cell, 1))
        return counts[:, : self.wiring.sensory_codes.shape[1]]

    def write_sensory(self, sensed: Sensed, points: Points) -> Sensory:
        chosen = jnp.where(points, jnp.uint16(2**WORD - 1), 0)
        words = self._fold(jnp.bitwise_or, operator.and_, self.tables.sensory, sensed, chosen)
        return unpack(words, WORD)[..., : self.sizes.cells]

    def feedforward(self, sensed: Sensed, sensory: Sensory) -> UInt16[Array, "columns cells"]:
        return self._against(self.wiring.feedforward, sensed, sensory, population_count)

    def feedback(self, sensed: Sensed, output: Cells) -> UInt32[Array, "columns sensed cells"]:
        def overlap(synapses: Array, active: Array) -> Array:
            return population_count(synapses & active)

        return self._fold(jnp.add, overlap, self.tables.feedback, sensed, output)

    def hold_output(self, cells: Bool[Array, "columns output_cells"]) -> Cells:
        planes = jnp.pad(cells, [(0, 0), (0, -cells.shape[1] % 32)]).reshape(self.columns, 32, -1)
        return functools.reduce(
            operator.or_, (planes[:, bit].astype(jnp.uint32) << bit for bit in range(32))
        )

    def output_cells(self, output: Cells) -> Bool[Array, "columns output_cells"]:
        planes = output[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, :, None] & 1
        return planes.reshape(self.columns, -1)[:, : self.sizes.output_cells] > 0

    def read_output(self, output: Cells) -> UInt32[Array, "columns objects"]:
        return overlaps(self.tables.output, output.ravel())

    def write_output(self, objects: Bool[Array, " objects"]) -> Cells:
        return union(self.tables.output, jnp.tile(objects, self.columns)).reshape(self.columns, -1)


def _rows(table: Array, minicolumns: Int[Array, "columns ..."]) -> Array:
    first = jnp.arange(len(table), dtype=jnp.int32) * table.shape[1]
    rows = minicolumns + jnp.expand_dims(first, range(1, minicolumns.ndim))
    return take(table.reshape(-1, *table.shape[2:]), rows)
