"""The Numenta column as an updater."""

import copy
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output, Traits, Updater
from bayes_cortex.core._parameters import parameter, require_support
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers, Scalar, Seed, Tree
from bayes_cortex.models.column import _readout as readout
from bayes_cortex.models.column._bits import Bits
from bayes_cortex.models.column._cycle import Cycle, Sensation
from bayes_cortex.models.column._graded import Graded
from bayes_cortex.models.column._objects import Objects, as_objects
from bayes_cortex.models.column._settings import Sizes, Thresholds, consistent
from bayes_cortex.models.column._tables import Tables, tabulate
from bayes_cortex.models.column._touches import Touches, checked_touches
from bayes_cortex.models.column._wiring import Wiring, learn
from bayes_cortex.models.parts._logic import Truth, both, choose, either

# The paper's 16 cells serve objects that have a feature at up to this many points.
_MOST_REPEATS, _MOST_CELLS = 6, 256


class ColumnState(NamedTuple):
    location: Truth
    held: Truth
    sensory: Truth
    output: Truth
    lateral: Truth
    active: Truth
    voters: Bool[Array, " columns"]


class ColumnOutput(Output):
    objects: Categorical
    active: Truth
    recognised: Int[Array, "*steps"]
    located: Int[Array, "*steps"]
    bursting: Float[Array, "*steps"]
    gate: Float[Array, "*steps"]
    hold_still: Bool[Array, "*steps"]
    failed: Bool[Array, "*steps"]


class Column(Updater):
    """Cortical columns that learn objects and recognise them by touch (Kawakami 2025).

    It takes `Touches`. A point is *held* if every cell of its location code is active. `belief`
    is uniform over the held points, or over all if none is held; with several columns, over the
    first one's, on the objects that enough columns hold. `surprise` is -log of the share of the
    held points that the movement carried onto the sensed feature, or for one column that touches
    nothing, off their objects. The output also has:

    - `objects`: the belief, summed over each object's points;
    - `active`: the objects that the output layer holds (Definition 3.1);
    - `recognised`: the index of the only active object, or -1;
    - `located`: the same, read from the location layer;
    - `bursting`: the share of the sensed mini-columns that were not predicted;
    - `gate`: 1 where surprise reset the column (Eq. 5.2 and 5.5);
    - `hold_still`: true there, as the next movement should be zero;
    - `failed`: true where a reset left no object active. The column then keeps its locations.

    Args:
        objects: `Objects`, or the mapping or table to make them from. They are learned in turn.
        columns: The number of columns, each with a sensor of its own.
        sizes: The anatomy; by default the paper's. Unless `thresholds` are given, a mini-column has
            more cells if an object has one feature at many points.
        thresholds: By default `sizes.thresholds(columns)`. `Thresholds()` are the paper's.
        resets: True for Algorithm 5.1, which starts afresh when surprised; false for 3.2.
        temperature: Above 0, each threshold is a sigmoid of this width in cells, and has a
            gradient. At 0 the column is the hard machine, and much faster.
        seed: For the random codes.
    """

    objects: Objects
    thresholds: Thresholds
    sizes: Sizes = eqx.field(static=True)
    resets: bool = eqx.field(static=True)
    _wiring: Wiring
    _tables: Tables
    _seed: Int[Array, ""]
    temperature: Scalar | None = parameter("nonnegative")

    @jax.ensure_compile_time_eval()
    def __init__(
        self,
        objects: Any,
        *,
        columns: int = 1,
        sizes: Sizes | None = None,
        thresholds: Thresholds | None = None,
        resets: bool = True,
        temperature: Numbers = 0.0,
        seed: Seed = 0,
    ) -> None:
        self.objects, columns = as_objects(objects), checks.count("columns", columns)
        if sizes is None:
            sizes = _roomy(self.objects) if thresholds is None else Sizes()
        if not isinstance(sizes, Sizes):
            raise checks.InputError(f"sizes must be a Sizes, but is {sizes!r:.60}")
        self.sizes = sizes
        given = self.sizes.thresholds(columns) if thresholds is None else thresholds
        self.thresholds = consistent(given, self.sizes, columns)
        self.resets, self.temperature = bool(resets), _temperature(temperature)
        self._seed = jnp.asarray(checks.as_generator(seed).integers(2**31), jnp.int32)
        self._wiring, self._tables = self._grow(self.objects, columns, None)

    def _grow(self, objects: Objects, columns: int, known: Wiring | None) -> tuple[Wiring, Tables]:
        if checks.is_traced(self.thresholds.prediction):
            raise checks.InputError(
                "the prediction threshold decides which synapses grow, so it cannot be traced "
                "while a column learns; set it afterwards with column.replace(prediction=...)"
            )
        prediction = float(self.thresholds.prediction)
        wiring = learn(objects, self.sizes, columns, prediction, int(self._seed), known)
        grown: tuple[Wiring, Tables] = jax.device_put((wiring, tabulate(wiring, self.sizes)))
        return grown

    def _changed(self, **fields: Any) -> "Column":
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    @property
    def columns(self) -> int:
        return self._wiring.lattices.shape[-4]

    def learn(self, objects: Any) -> "Column":
        """Return a column that knows these objects too (Algorithm 3.1). No synapse is lost."""
        new = as_objects(objects)
        if known := set(new.labels) & set(self.objects.labels):
            label = next(x for x in new.labels if x in known)
            raise checks.InputError(f"the object {label!r} is known already; choose another label")
        features = self.objects.features + new.features
        every = Objects(self.objects.to_dict() | new.to_dict(), features)
        wiring, tables = self._grow(every, self.columns, self._wiring)
        return self._changed(objects=every, _wiring=wiring, _tables=tables)

    def replace(
        self, *, temperature: Numbers = None, resets: bool | None = None, **thresholds: Numbers
    ) -> "Column":
        """Return the same synapses with other settings. Thresholds go by name: `location=6`."""
        values = self.thresholds.to_dict()
        for name in thresholds:
            checks.one_of("a threshold's name", name, *values)
        return self._changed(
            thresholds=consistent(Thresholds(**values | thresholds), self.sizes, self.columns),
            resets=self.resets if resets is None else bool(resets),
            temperature=self.temperature if temperature is None else _temperature(temperature),
        )

    def codes(self, label: Hashable) -> Int[Array, "columns active_output_cells"]:
        """The output cells that stand for an object."""
        return self._wiring.output_codes[:, self.objects.index(label)]

    def cells(self, state: ColumnState) -> dict[str, Array]:
        """The activity of each layer in a state, with one row per column.

        The shapes are `location` [modules, side, side], `sensory` [minicolumns, cells] and
        `output` [output_cells]. `lateral` has the output cells with lateral support (Eq. 3.7).
        """
        layers = self._cycle().layers
        return {
            "location": layers.location_cells(state.location),
            "sensory": state.sensory,
            "output": layers.output_cells(state.output),
            "lateral": layers.output_cells(state.lateral),
        }

    def corrupt(self, touches: Touches, noise: float, seed: Seed = 0) -> Touches:
        """Return `touches` with each sensed mini-column swapped, with chance `noise`, for any."""
        return touches._corrupted(
            self, self._wiring.feature_codes, self.sizes.minicolumns, noise, seed
        )

    def __repr__(self) -> str:
        kind = "hard" if self.temperature is None else f"temperature={self.temperature}"
        return f"Column({self.objects}, columns={self.columns}, resets={self.resets}, {kind})"

    def _cycle(self) -> Cycle:
        if self.temperature is None:
            return Cycle(Bits(self._wiring, self._tables, self.sizes), self.thresholds, None)
        layers = Graded(self._wiring, self.sizes, self.thresholds.location.dtype)
        return Cycle(layers, self.thresholds, self.temperature)

    def init(self, key: Key) -> ColumnState:
        layers, sizes, columns = self._cycle().layers, self.sizes, self.columns
        output = jnp.zeros((columns, sizes.output_cells), layers.dtype)
        return ColumnState(
            location=layers.no_location(),
            held=jnp.zeros((columns, self.objects.points), layers.dtype),
            sensory=jnp.zeros((columns, sizes.minicolumns, sizes.cells), layers.dtype),
            output=layers.hold_output(output),
            lateral=layers.hold_output(jnp.ones_like(output)),
            active=jnp.zeros(len(self.objects), layers.dtype),
            voters=jnp.zeros(columns, bool),
        )

    def step(self, state: ColumnState, observation: Touches) -> tuple[ColumnState, ColumnOutput]:
        cycle = self._cycle()
        features, movement = self._read(observation)
        moved = cycle.move(state.location, movement)
        overlaps, predicted = cycle.layers.read_location(moved)
        sensation = cycle.sense(overlaps, observation._sensed(self._wiring.feature_codes), None)
        excited, lateral = cycle.excite(sensation)

        gate = choose(state.voters.any() & self.resets, cycle.surprised(sensation))
        before = either(state.lateral, choose(gate, excited))  # Eq. 5.3
        output = both(excited, both(lateral, before))  # Eq. 3.14
        active = cycle.active_objects(output, sensation.used.any(axis=-1))
        sensory = cycle.confirm(sensation, output)
        location = cycle.locate(sensation, sensory, moved)

        surprise = readout.surprise(cycle, self.objects, state.held, predicted, features)
        state = self._settle(state, sensation, location, sensory, output, lateral, active)
        return state, self._report(state, surprise, sensation.bursting, gate)

    def skip(self, state: ColumnState, observation: Touches) -> tuple[ColumnState, ColumnOutput]:
        cycle = self._cycle()
        moved = cycle.move(state.location, self._read(observation)[1])
        state = state._replace(location=moved, held=cycle.layers.read_location(moved)[1])
        zero = jnp.zeros((), cycle.real)
        return state, self._report(state, zero, zero, zero)

    def peek(self, state: ColumnState) -> Categorical:
        return readout.belief(self._cycle(), self.objects, state.held, state.voters)

    def _read(self, touch: Touches) -> tuple[Int[Array, " columns"], Int[Array, "columns dims"]]:
        features = jnp.asarray(touch.features, jnp.int32).reshape(self.columns)
        movement = jnp.asarray(touch.movements, jnp.int32)
        return features, jnp.broadcast_to(movement, (self.columns, self.objects.dims))

    def _settle(
        self, old: ColumnState, sensation: Sensation, location: Truth, sensory: Truth, *rest: Truth
    ) -> ColumnState:
        """The next state. If no sensor touched anything, only the location layer changes."""
        voters = sensation.used.any(axis=-1)
        rows = jnp.where(sensation.used, sensation.minicolumns, self.sizes.minicolumns)
        sensory = jax.vmap(lambda layer, at, cells: layer.at[at].set(cells, mode="drop"))(
            jnp.zeros_like(old.sensory), rows, sensory
        )
        pairs = zip((sensory, *rest, voters), old[2:], strict=True)
        kept = (choose(voters.any(), new, before) for new, before in pairs)
        return ColumnState(location, self._cycle().layers.read_location(location)[1], *kept)

    def _report(
        self, state: ColumnState, surprise: Scalar, bursting: Scalar, gate: Truth
    ) -> ColumnOutput:
        belief = self.peek(state)
        objects = readout.by_object(self.objects, belief.probs)
        gate, active = gate.astype(surprise.dtype), state.active.astype(surprise.dtype) > 0.5
        holding = state.held.astype(surprise.dtype).max() > 0.5
        return ColumnOutput(
            belief,
            surprise,
            objects=Categorical(objects),
            active=state.active,
            recognised=readout.only(active),
            located=readout.only(holding & (objects > belief.probs.max() / 2)),
            bursting=bursting,
            gate=gate,
            hold_still=gate > 0.5,
            failed=(gate > 0.5) & ~active.any(),
        )

    @property
    def traits(self) -> Traits:
        if self.columns == 1:
            return Traits()
        return Traits(no_forecast="with several columns, it leaves out sensors that touch nothing")

    def prepare(self, observations: Tree, steps: Steps) -> Touches:
        return checked_touches(
            self.objects, observations, steps, self.columns, self.sizes.minicolumns
        )


def _roomy(objects: Objects) -> Sizes:
    """An object that uses most cells of a feature's mini-columns is excited by any touch of it."""
    pairs = np.column_stack([objects.point_objects, objects.point_features])
    most = int(np.unique(pairs, axis=0, return_counts=True)[1].max())
    return Sizes() if most <= _MOST_REPEATS else Sizes(cells=min(8 * most, _MOST_CELLS))


def _temperature(value: Numbers) -> Scalar | None:
    """None stands for the hard machine. A JAX array stays a parameter even when it is zero."""
    temperature = checks.floats("temperature", value, 0)
    require_support("temperature", temperature, "nonnegative")
    return None if not isinstance(value, jax.Array) and value == 0 else temperature
