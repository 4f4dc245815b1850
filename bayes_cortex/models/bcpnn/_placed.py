"""What the two columns of Zeitler and Heyder share: they are told where each touch is."""

import abc
import dataclasses
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core import _logspace as logspace
from bayes_cortex.core._beliefs import Categorical, LeadingCategorical
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Index, Key, Seed, Tree
from bayes_cortex.core._weights import matmul
from bayes_cortex.models.column._objects import Objects, as_objects
from bayes_cortex.models.column._readout import by_object, only
from bayes_cortex.models.column._touches import Touches, checked_touches
from bayes_cortex.models.parts._hashing import scramble

Sensed = Int[Array, "columns sensed"]
Places = Int[Array, "columns dims"]
# By default, a mini-column has segments for the places of this many features.
_SHARING = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sizes:
    """The anatomy of a binary or Bayesian column. The input layer's defaults are the paper's.

    Attributes:
        minicolumns: In the input layer.
        cells: In a mini-column.
        segments: The most on a cell.
        active_minicolumns: In the code of a feature.
        location_cells: In the location input.
        active_location_cells: In the code of a location.
        output_cells: In the output layer.
        active_output_cells: In the code of an object.
    """

    minicolumns: int = 1024
    cells: int = 8
    segments: int = 16
    active_minicolumns: int = 10
    location_cells: int = 1024
    active_location_cells: int = 20
    output_cells: int = 1024
    active_output_cells: int = 20

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.count(name, value)
        for name in ("minicolumns", "location_cells", "output_cells"):
            checks.at_most(
                f"active_{name}", getattr(self, f"active_{name}"), getattr(self, name), name
            )


def _roomy(objects: Objects) -> Sizes:
    """A segment for each place at which a feature occurs, even if features share a mini-column."""
    pairs = np.unique(np.column_stack([objects.point_features, objects.point_locations]), axis=0)
    contexts = np.sort(np.bincount(pairs[:, 0]))[-_SHARING:].sum()
    return Sizes(segments=max(Sizes.segments, math.ceil(contexts / Sizes.cells)))


class Codes(NamedTuple):
    features: Int[Array, "columns features active_minicolumns"]
    objects: Int[Array, "columns objects active_output_cells"]
    salt: Int[Array, " columns"]


class PlacedState(NamedTuple):
    layers: Tree
    objects: Float[Array, " objects"]
    active: Bool[Array, " objects"]
    place: Int[Array, " dims"]


class PlacedOutput(Output):
    objects: Categorical
    active: Bool[Array, "*steps objects"]
    recognised: Int[Array, "*steps"]
    bursting: Float[Array, "*steps"]


class Reading(NamedTuple):
    """A step's result: weights over objects, those that are active, and the share that burst."""

    layers: Tree
    objects: Float[Array, " objects"]
    active: Bool[Array, " objects"]
    bursting: Float[Array, ""]


class PlacedColumn(Updater):
    """Takes `Touches` that have `locations`, and reports as `bc.column.Column` does."""

    objects: Objects
    sizes: Sizes = eqx.field(static=True)
    _codes: Codes

    def _lay_out(self, objects: Any, columns: int, sizes: Sizes | None, seed: Seed) -> None:
        objects = as_objects(objects)
        sizes = _roomy(objects) if sizes is None else sizes
        if not isinstance(sizes, Sizes):
            raise checks.InputError(f"sizes must be a bc.bcpnn.Sizes, but is {sizes!r:.60}")
        random, columns = checks.as_generator(seed), checks.count("columns", columns)

        inputs, outputs = sizes.minicolumns * sizes.cells, columns * sizes.output_cells
        segments = min(inputs * sizes.segments, 2 * objects.points * sizes.active_minicolumns)
        pairs = outputs * inputs + columns * (
            segments * sizes.location_cells + inputs * sizes.segments
        )
        limits.fits(8 * pairs, "this column")

        def draw(count: int, size: int, active: int) -> Array:
            codes = [random.choice(size, active, replace=False) for _ in range(columns * count)]
            return jnp.asarray(np.array(codes, np.int32).reshape(columns, count, active))

        self.objects, self.sizes = objects, sizes
        self._codes = Codes(
            draw(len(objects.features), sizes.minicolumns, sizes.active_minicolumns),
            draw(len(objects), sizes.output_cells, sizes.active_output_cells),
            jnp.asarray(random.integers(2**31, size=columns, dtype=np.int32)),
        )

    @property
    def columns(self) -> int:
        return len(self._codes.salt)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.objects}, columns={self.columns})"

    def _lessons(self, repetitions: int) -> Int[Array, " steps"]:
        """The points in the order of learning: each object's, over and over, then the next's."""
        points = np.tile(
            np.arange(self.objects.points, dtype=np.int32), checks.count("repetitions", repetitions)
        )
        return jnp.asarray(
            points[np.argsort(np.asarray(self.objects.point_objects)[points], kind="stable")]
        )

    def _location(self, places: Places) -> Int[Array, "columns active_location_cells"]:
        """Hash any location to one cell in each of several equal parts of the location input."""
        mixed: Array = self._codes.salt
        for axis in places.T:
            mixed = scramble(axis, scramble(mixed, jnp.int32(0)))
        count = self.sizes.active_location_cells
        parts, room = jnp.arange(count, dtype=jnp.int32)[None], self.sizes.location_cells // count
        return parts * room + (scramble(parts, mixed[:, None]) % room).astype(jnp.int32)

    def _lesson(self, point: Index) -> tuple[Sensed, Array, Array]:
        """The mini-columns, location cells and output cells of a point, in every column."""
        places = jnp.tile(self.objects.point_locations[point], (self.columns, 1))
        minicolumns = self._codes.features[:, self.objects.point_features[point]]
        return (
            minicolumns,
            self._location(places),
            self._codes.objects[:, self.objects.point_objects[point]],
        )

    def _by_code(
        self, cells: Float[Array, "columns output_cells"]
    ) -> Float[Array, "columns objects active"]:
        return cells[jnp.arange(self.columns)[:, None, None], self._codes.objects]

    def codes(self, label: Hashable) -> Int[Array, "columns active_output_cells"]:
        """The output cells that stand for an object."""
        return self._codes.objects[:, self.objects.index(label)]

    def corrupt(self, touches: Touches, noise: float, seed: Seed = 0) -> Touches:
        """As `bc.column.Column.corrupt`."""
        return touches._corrupted(self, self._codes.features, self.sizes.minicolumns, noise, seed)

    @abc.abstractmethod
    def _rest(self) -> Tree: ...

    @abc.abstractmethod
    def _sense(self, layers: Tree, minicolumns: Sensed, location: Array) -> Reading:
        """`minicolumns` are distinct, and padded with -1."""

    def init(self, key: Key) -> PlacedState:
        count, nowhere = len(self.objects), jnp.full(self.objects.dims, 2**30, jnp.int32)
        return PlacedState(
            self._rest(), jnp.full(count, 1 / count), jnp.zeros(count, bool), nowhere
        )

    def step(self, state: PlacedState, observation: Touches) -> tuple[PlacedState, PlacedOutput]:
        features = jnp.asarray(observation.features, jnp.int32).reshape(self.columns)
        places = jnp.broadcast_to(
            jnp.asarray(observation.locations, jnp.int32), (self.columns, self.objects.dims)
        )
        minicolumns = observation._sensed(self._codes.features)
        reading = self._sense(state.layers, minicolumns, self._location(places))
        total = reading.objects.sum()
        belief = jnp.where(
            total > 0, reading.objects / jnp.where(total > 0, total, 1), 1 / len(self.objects)
        )

        there = (self.objects.point_locations[None] == places[:, None]).all(axis=-1)
        right = there & (self.objects.point_features[None] == features[:, None])
        shares = (by_object(self.objects, x.astype(belief.dtype)) for x in (there, right))
        touched, felt = (
            matmul(jnp.where(features[:, None] >= 0, x, 1).prod(axis=0), state.objects)
            for x in shares
        )
        surprise = logspace.log(jnp.where(touched > 0, touched, 1)) - logspace.log(felt)
        state = PlacedState(reading.layers, belief, reading.active, places[0])
        return state, self._report(state, surprise, reading.bursting)

    def skip(self, state: PlacedState, observation: Touches) -> tuple[PlacedState, PlacedOutput]:
        zero = jnp.zeros((), state.objects.dtype)
        return state, self._report(state, zero, zero)

    def peek(self, state: PlacedState) -> Categorical:
        owners = self.objects.point_objects
        there = (
            (self.objects.point_locations == state.place[None])
            .all(axis=-1)
            .astype(state.objects.dtype)
        )
        there = jnp.where(by_object(self.objects, there)[owners] > 0, there, 1)
        return LeadingCategorical(there * (state.objects / by_object(self.objects, there))[owners])

    def _report(self, state: PlacedState, surprise: Array, bursting: Array) -> PlacedOutput:
        objects = Categorical(state.objects)
        return PlacedOutput(
            self.peek(state), surprise, objects, state.active, only(state.active), bursting
        )

    def prepare(self, observations: Tree, steps: Steps) -> Touches:
        touches = checked_touches(
            self.objects, observations, steps, self.columns, self.sizes.minicolumns
        )
        if touches.locations is None:
            raise checks.InputError(
                f"a {type(self).__name__} is told where it touches: "
                "use objects.touches(features, locations=...)"
            )
        return touches
