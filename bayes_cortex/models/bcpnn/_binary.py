"""The binary column of Hawkins, Ahmad and Cui (2017), as in Zeitler and Heyder's section II-A."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Index, Seed
from bayes_cortex.models.bcpnn._placed import PlacedColumn, Reading, Sensed, Sizes
from bayes_cortex.models.parts._bitsets import bit
from bayes_cortex.models.parts._dendrites import (
    MOST_CELLS,
    MOST_SOURCES,
    Activity,
    Dendrites,
    Lesson,
    Pool,
)
from bayes_cortex.models.parts._frozen import Frozen
from bayes_cortex.models.parts._hashing import scramble
from bayes_cortex.models.parts._segments import FULL, Segments

# The shares of a code that fire a segment, excite an output cell, and make an object active.
_SEGMENT, _PROXIMAL, _OBJECT = 0.7, 0.7, 0.75
_PERMANENCES: dict[str, Any] = {
    "initial": 0.41,
    "increment": 0.1,
    "decrement": 0.001,
    "punishment": 0.0,
}
_LATERAL_SLOTS = 32

Cells = Bool[Array, "columns output_cells"]


class Learned(NamedTuple):
    """One column's synapses while it learns. `lateral` has a pool for each source column."""

    basal: Pool
    apical: Pool
    lateral: tuple[Pool, ...]
    proximal: Int[Array, "output_cells input_cells"]


class Fixed(NamedTuple):
    basal: Frozen
    apical: Frozen
    lateral: tuple[Frozen, ...]
    proximal: Bool[Array, "minicolumns cells output_cells"]


class BinaryColumn(PlacedColumn):
    """Temporal memory with a location on its basal segments, under a column pooler (Eq. 1 to 5).

    It takes `Touches` that have locations. An object is `active` if three quarters of its output
    cells are, in every column that touches something, and `objects` is uniform over those, or over
    all if there are none. The other outputs are as for `BayesianColumn`.

    Args:
        objects: `bc.column.Objects`, or the mapping or table to make them from.
        columns: The number of columns, each with a sensor of its own.
        sizes: The anatomy. By default a cell has 16 segments, or more if the objects need them.
        feedback: Whether apical segments break ties among predicted cells.
        repetitions: How often each object's points are shown.
        seed: For the codes.
    """

    feedback: bool = eqx.field(static=True)
    _synapses: tuple[Fixed, ...] = ()

    def __init__(
        self,
        objects: Any,
        *,
        columns: int = 1,
        sizes: Sizes | None = None,
        feedback: bool = True,
        repetitions: int = 3,
        seed: Seed = 0,
    ) -> None:
        self._lay_out(objects, columns, sizes, seed)
        sizes, self.feedback, self._synapses = self.sizes, bool(feedback), ()
        checks.at_most("cells", sizes.cells, MOST_CELLS, "the bits of a word")
        for name in ("location_cells", "output_cells"):
            checks.at_most(name, getattr(sizes, name), MOST_SOURCES, "the limit")
        basal, apical, lateral = self._dendrites()
        self._synapses = tuple(
            Fixed(
                Frozen.of(basal, each.basal),
                Frozen.of(apical, each.apical),
                tuple(Frozen.of(lateral, pool) for pool in each.lateral),
                connected,
            )
            for each, connected in _learn(self, self._lessons(repetitions))
        )

    def _dendrites(self) -> tuple[Dendrites, Dendrites, Dendrites]:
        sizes = self.sizes

        def rule(active: int, slots: int) -> Segments:
            needed = max(round(_SEGMENT * active), 1)
            counts = {"synapses": active, "new": active, "activation": needed, "matching": needed}
            return Segments(slots=slots, **counts, **_PERMANENCES)

        layer, slots = (sizes.minicolumns, sizes.cells), sizes.cells * sizes.segments
        return (
            Dendrites(rule(sizes.active_location_cells, slots), *layer, sizes.location_cells),
            Dendrites(rule(sizes.active_output_cells, slots), *layer, sizes.output_cells),
            Dendrites(
                rule(sizes.active_output_cells, _LATERAL_SLOTS),
                sizes.output_cells,
                1,
                sizes.output_cells,
            ),
        )

    def _rest(self) -> Cells:
        return jnp.zeros((self.columns, self.sizes.output_cells), bool)

    def _sense(self, before: Cells, minicolumns: Sensed, location: Array) -> Reading:
        sizes, (basal, apical, lateral) = self.sizes, self._dendrites()
        outputs, bursts, used = [], [], minicolumns >= 0
        for column, synapses in enumerate(self._synapses):
            rows = jnp.maximum(minicolumns[column], 0)
            place = jnp.zeros(sizes.location_cells, bool).at[location[column]].set(True)
            predicted = synapses.basal.predict(basal, place, None)[rows]
            if self.feedback:
                both = predicted & synapses.apical.predict(apical, before[column], None)[rows]
                predicted = jnp.where(both.any(axis=1, keepdims=True), both, predicted)
            bursts.append(used[column] & ~predicted.any(axis=1))
            active = predicted & used[column, :, None] | bursts[-1][:, None]  # Eq. 1

            overlaps = (synapses.proximal[rows] & active[..., None]).any(axis=1).sum(axis=0)
            excited = overlaps >= max(round(_PROXIMAL * sizes.active_minicolumns), 1)
            pools = zip(synapses.lateral, before, strict=True)
            support = jnp.stack([pool.predict(lateral, x, None)[:, 0] for pool, x in pools]).sum(
                axis=0
            )
            levels = jnp.arange(1, self.columns + 1)[:, None]
            least = (
                (excited[None] & (support[None] >= levels)).sum(axis=1) >= sizes.active_output_cells
            ).sum()
            outputs.append(
                jnp.where(used[column].any(), excited & (support >= least), before[column])
            )  # Eq. 5
        cells = jnp.stack(outputs)
        present = (
            self._by_code(cells).sum(axis=-1)
            >= np.ceil(_OBJECT * sizes.active_output_cells).astype(int).item()
        )
        voters = cells.any(axis=1) | used.any(axis=1)
        active = (present | ~voters[:, None]).all(axis=0) & voters.any()
        share = jnp.stack(bursts).sum().astype(float) / jnp.maximum(used.sum(), 1).astype(float)
        return Reading(cells, active.astype(float), active, share)


@eqx.filter_jit
def _learn(model: BinaryColumn, points: Int[Array, " steps"]) -> list[tuple[Learned, Array]]:
    sizes, (basal, apical, lateral) = model.sizes, model._dendrites()
    units, on = basal.rule._units, jnp.ones((), bool)

    def heard(cells: Array, size: int) -> Activity:
        return Activity.of(cells, jnp.zeros_like(cells), jnp.ones(len(cells), jnp.uint32), size)

    def teach(
        kind: Dendrites,
        pool: Pool,
        source: Activity,
        columns: Array,
        masks: Array,
        cells: Array,
        time: Index,
    ) -> Any:
        lesson = Lesson(columns, masks, cells, columns >= 0, jnp.zeros(kind.columns, jnp.uint32))
        return kind.learn(pool, source, None, lesson, time, on)

    def step(learned: list[Learned], inputs: tuple[Index, Index]) -> tuple[list[Learned], None]:
        (minicolumns, location, outputs), time = model._lesson(inputs[0]), inputs[1]
        codes, after = [heard(cells, sizes.output_cells) for cells in outputs], []
        for old, rows, place, cells, code in zip(
            learned, minicolumns, location, outputs, codes, strict=True
        ):
            drawn = (scramble(rows, time) % sizes.cells).astype(jnp.int32)
            everyone = jnp.full(len(rows), 2**sizes.cells - 1, jnp.uint32)
            first, winners = teach(
                basal, old.basal, heard(place, sizes.location_cells), rows, everyone, drawn, time
            )
            second = teach(apical, old.apical, code, rows, bit(winners), winners, time)[0]
            alone = jnp.zeros_like(cells)
            pools = zip(old.lateral, codes, strict=True)
            sideways = tuple(
                teach(lateral, pool, x, cells, bit(alone), alone, time)[0] for pool, x in pools
            )

            active = (
                jnp.zeros(old.proximal.shape[1], bool)
                .at[rows * sizes.cells + winners]
                .set(True)[None]
            )
            levels = old.proximal[cells]
            raised = jnp.where(levels > 0, levels + units("increment"), units("initial"))
            levels = jnp.clip(
                jnp.where(active, raised, levels - units("decrement")), 0, FULL
            )  # Eq. 3
            after.append(Learned(first, second, sideways, old.proximal.at[cells].set(levels)))
        return after, None

    proximal = jnp.zeros((sizes.output_cells, sizes.minicolumns * sizes.cells), jnp.int16)
    start = Learned(basal.init(), apical.init(), (lateral.init(),) * model.columns, proximal)
    times = jnp.arange(len(points), dtype=jnp.int32)
    return [
        (each, (each.proximal >= units("connected")).T.reshape(sizes.minicolumns, sizes.cells, -1))
        for each in jax.lax.scan(step, [start] * model.columns, (points, times))[0]
    ]
