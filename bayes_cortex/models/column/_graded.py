"""The layers of a column with graded activity: plain arrays, through which gradients flow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core._weights import matmul
from bayes_cortex.models.column._settings import Sizes
from bayes_cortex.models.column._wiring import WORD, Wiring

Location = Float[Array, "columns modules side side"]
Sensory = Float[Array, "columns sensed cells"]
Cells = Float[Array, "columns output_cells"]
Points = Float[Array, "columns points"]
Sensed = Int[Array, "columns sensed"]


class Graded:
    """Counts on segments, and the cells that segments excite. A cell follows its best segment."""

    def __init__(self, wiring: Wiring, sizes: Sizes, dtype: jnp.dtype) -> None:
        self.wiring, self.sizes, self.dtype = wiring, sizes, dtype
        self.columns = len(wiring.lattices)

    def no_location(self) -> Location:
        return jnp.zeros((self.columns, self.sizes.modules, *2 * [self.sizes.side]), self.dtype)

    def shift(self, location: Location, shifts: Int[Array, "columns modules 2"]) -> Location:
        return jax.vmap(jax.vmap(lambda cells, by: jnp.roll(cells, by, (0, 1))))(location, shifts)

    def _location_codes(self) -> Int[Array, "columns points modules"]:
        modules = jnp.arange(self.sizes.modules, dtype=jnp.int32)
        return self.wiring.location_codes + modules[None, None] * self.sizes.side**2

    def read_location(self, location: Location) -> tuple[Points, Points]:
        """How many cells of each point's code are active, and whether all are."""
        cells = _gather(location, self._location_codes())
        return cells.sum(axis=-1), cells.min(axis=-1)

    def write_location(self, points: Points) -> Location:
        return _excite(self.no_location(), self._location_codes(), points)

    def any_location(self, location: Location) -> Float[Array, "columns modules"]:
        return location.max(axis=(2, 3))

    def location_cells(self, location: Location) -> Location:
        return location

    def _whole(self, sensed: Sensed, sensory: Sensory) -> Float[Array, "columns minicolumns cells"]:
        layer = jnp.zeros((self.sizes.minicolumns, self.sizes.cells), self.dtype)
        return jax.vmap(lambda rows, cells: layer.at[rows].add(cells))(sensed, sensory)

    def _part(self, sensed: Sensed, layer: Float[Array, "columns ..."]) -> Sensory:
        layer = layer.reshape(self.columns, self.sizes.minicolumns, self.sizes.cells)
        return jnp.take_along_axis(layer, sensed[..., None], axis=1)

    def read_sensory(self, sensed: Sensed, sensory: Sensory) -> Points:
        return _gather(self._whole(sensed, sensory), self.wiring.sensory_codes).sum(axis=-1)

    def write_sensory(self, sensed: Sensed, points: Points) -> Sensory:
        layer = jnp.zeros((self.columns, self.sizes.minicolumns, self.sizes.cells), self.dtype)
        return self._part(sensed, _excite(layer, self.wiring.sensory_codes, points))

    def _synapses(self) -> Float[Array, "columns sensory_cells output_cells"]:
        cells = jnp.arange(self.sizes.cells, dtype=jnp.uint16)
        words = self.wiring.feedforward[:, :, (cells // WORD).astype(jnp.int32)]
        bits = words >> (cells % WORD)[None, None, :, None] & 1
        return bits.reshape(self.columns, -1, self.sizes.output_cells).astype(self.dtype)

    def feedforward(self, sensed: Sensed, sensory: Sensory) -> Cells:
        layer = self._whole(sensed, sensory).reshape(self.columns, -1)
        return jax.vmap(matmul)(layer, self._synapses())

    def feedback(self, sensed: Sensed, output: Cells) -> Sensory:
        return self._part(sensed, jax.vmap(matmul)(self._synapses(), output))

    def hold_output(self, cells: Cells) -> Cells:
        return cells

    def output_cells(self, output: Cells) -> Cells:
        return output

    def read_output(self, output: Cells) -> Float[Array, "columns objects"]:
        return _gather(output, self.wiring.output_codes).sum(axis=-1)

    def write_output(self, objects: Float[Array, " objects"]) -> Cells:
        layer = jnp.zeros((self.columns, self.sizes.output_cells), self.dtype)
        return _excite(layer, self.wiring.output_codes, jnp.tile(objects, (self.columns, 1)))


@jax.vmap
def _gather(layer: Array, codes: Array) -> Array:
    return layer.ravel()[codes]


@jax.vmap
def _excite(layer: Array, codes: Array, truths: Array) -> Array:
    values = jnp.broadcast_to(truths[:, None], codes.shape)
    return layer.ravel().at[codes].max(values).reshape(layer.shape)
