"""Finding similar objects (Kawakami 2025, Algorithms 4.1 and 4.2)."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Traits, Updater
from bayes_cortex.core._labelled import Labels
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers, Seed, Tree
from bayes_cortex.engine._batches import run_batch
from bayes_cortex.models.column import _readout as readout
from bayes_cortex.models.column._column import Column, ColumnOutput, ColumnState
from bayes_cortex.models.column._cycle import Cycle
from bayes_cortex.models.column._paths import along, tours
from bayes_cortex.models.column._touches import Touches, once
from bayes_cortex.models.parts._logic import Truth

if TYPE_CHECKING:
    import pandas as pd

Case = Literal["both", "feature", "location"]
Points = Bool[Array, "columns points"]


class SimilarityState(NamedTuple):
    """`starts` marks the first point of each live path, which has since moved by `travelled`."""

    column: ColumnState
    starts: Points
    travelled: Int[Array, "columns dims"]
    misses: Int[Array, " objects"]


class SimilarityOutput(ColumnOutput):
    misses: Int[Array, "*steps objects"]


class Similarity(Updater):
    """Keeps active the objects that resemble the one being touched (Kawakami 2025, section 4).

    Each sensed feature also activates the mini-columns of the features near it. Its output is a
    `Column`'s, whose `active` marks the similar objects, with each object's `misses` so far.

    Args:
        column: A hard column that knows the objects.
        distance: A function of two feature labels, or a matrix in the order of
            `objects.features`. Without one, a feature is near only itself.
        radius: Features up to this distance apart count as alike (Eq. 4.1).
        chances: The paper's Gamma. An object drops out at its `chances`-th miss, so 1 is
            Algorithm 4.1 and more is Algorithm 4.2.
        forgive: The misses that an object may outlive (Remark 4.1): "feature", where it has an
            unlike feature (NF); "location", where it has no point (NL); or "both".
    """

    column: Column
    chances: int = eqx.field(static=True)
    forgive: Case = eqx.field(static=True)
    _neighbourhoods: Int[Array, "columns features widest"]

    def __init__(
        self,
        column: Column,
        distance: Callable[[Any, Any], float] | Numbers = None,
        radius: float = 0.0,
        *,
        chances: int = 1,
        forgive: Case = "both",
    ) -> None:
        if not isinstance(column, Column) or column.temperature is not None:
            raise checks.InputError(f"column must be a Column at temperature 0, not {column!r:.90}")
        checks.one_of("forgive", forgive, "both", "feature", "location")
        self.column, self.chances, self.forgive = column, checks.count("chances", chances), forgive
        near = _near(column.objects.features, distance, radius)
        self._neighbourhoods = _unions(np.asarray(column._wiring.feature_codes), near)

    def find(self, label: Hashable, steps: int, *, seed: Seed = 0) -> Hashable | None:
        """Move `steps` times at random on an object; return another that is still active."""
        random, index = checks.as_generator(seed), self.column.objects.index(label)
        others = np.setdiff1d(np.flatnonzero(self._survivors([index], steps, random)), index)
        return self.column.objects.labels[random.choice(others)] if len(others) else None

    def table(self, steps: int, *, paths: int = 32, seed: Seed = 0) -> pd.DataFrame:
        """How often each column's object is active after `steps` random movements on a row's."""
        import pandas as pd

        random, labels = checks.as_generator(seed), self.column.objects.labels
        repeats = checks.count("paths", paths)
        rows = [self._survivors([i] * repeats, steps, random).mean(0) for i in range(len(labels))]
        names = pd.Index(labels, tupleize_cols=False)
        return pd.DataFrame(rows, index=names, columns=names)

    def _survivors(self, which: list[int], steps: int, random: np.random.Generator) -> Any:
        objects, touches = self.column.objects, checks.count("steps", steps, least=0) + 1
        sensors = np.repeat(np.array(which)[:, None], self.column.columns, axis=1)
        points = tours(objects, sensors, touches, random).swapaxes(1, 2)
        return np.asarray(run_batch(self, along(objects, points)).active)[:, -1]

    def init(self, key: Key) -> SimilarityState:
        state, objects = self.column.init(key), self.column.objects
        travelled = jnp.zeros((self.column.columns, objects.dims), jnp.int32)
        return SimilarityState(state, state.held, travelled, jnp.zeros(len(objects), jnp.int32))

    def step(
        self, state: SimilarityState, observation: Touches
    ) -> tuple[SimilarityState, SimilarityOutput]:
        column, old = self.column, state.column
        cycle, started = column._cycle(), old.voters.any()
        features, movement = column._read(observation)
        moved = cycle.move(old.location, movement)
        overlaps, predicted = cycle.layers.read_location(moved)

        own = observation._sensed(column._wiring.feature_codes)
        near = self._neighbourhoods[jnp.arange(column.columns), features]
        sensed = once(jnp.concatenate([own, jnp.where(features[:, None] >= 0, near, -1)], axis=1))
        may_burst = ~started | (jnp.arange(sensed.shape[1]) < own.shape[1])
        sensation = cycle.sense(overlaps, sensed, jnp.broadcast_to(may_burst, sensed.shape))
        voters = sensation.used.any(axis=-1)
        excited, lateral = cycle.excite(sensation)
        output = excited & lateral & old.lateral
        active = cycle.active_objects(output, voters)

        missed = old.active & ~active & voters.any()
        misses = state.misses + missed.astype(jnp.int32)
        travelled = jnp.where(started, state.travelled + movement, 0)
        saved, ends = self._ends(cycle, state.starts, travelled, predicted, missed, misses)
        cells = cycle.layers.write_output(saved)
        lateral = lateral & ~cells | old.lateral & cells  # Eq. 4.2
        output = output & ~cells | old.output & cells

        sensory = cycle.confirm(sensation, output)
        location = cycle.locate(sensation, sensory, moved) | ends
        active = cycle.active_objects(output, voters)
        new = column._settle(old, sensation, location, sensory, output, lateral, active)
        live = cycle.layers.read_location(cycle.move(location, -travelled))[1]
        state = SimilarityState(new, live & (state.starts | ~started), travelled, misses)

        surprise = readout.surprise(cycle, column.objects, old.held, predicted, features)
        report = column._report(new, surprise, sensation.bursting, jnp.zeros_like(surprise))
        return state, SimilarityOutput(**vars(report), misses=misses)

    def _ends(
        self,
        cycle: Cycle,
        starts: Points,
        travelled: Int[Array, "columns dims"],
        predicted: Points,
        missed: Bool[Array, " objects"],
        misses: Int[Array, " objects"],
    ) -> tuple[Bool[Array, " objects"], Truth]:
        """The objects to reactivate, and the cells at the ends of their paths (step 15)."""
        layers, objects = cycle.layers, self.column.objects
        spared = (missed & (misses < self.chances))[objects.point_objects][None]
        on, off = predicted & spared, starts & spared
        off &= ~layers.read_location(cycle.move(layers.write_location(on), -travelled))[1]
        on, off = on & (self.forgive != "location"), off & (self.forgive != "feature")
        saved = readout.by_object(objects, (on | off).any(axis=0).astype(jnp.int32)) > 0
        return saved, layers.write_location(on) | cycle.move(layers.write_location(off), travelled)

    def skip(
        self, state: SimilarityState, observation: Touches
    ) -> tuple[SimilarityState, SimilarityOutput]:
        new, report = self.column.skip(state.column, observation)
        travelled = state.travelled + self.column._read(observation)[1]
        state = state._replace(column=new, travelled=travelled)
        return state, SimilarityOutput(**vars(report), misses=state.misses)

    def peek(self, state: SimilarityState) -> Categorical:
        return self.column.peek(state.column)

    @property
    def traits(self) -> Traits:
        return self.column.traits

    def prepare(self, observations: Tree, steps: Steps) -> Touches:
        return self.column.prepare(observations, steps)


def _near(features: tuple[Hashable, ...], distance: Any, radius: float) -> Any:
    size = len(features)
    checks.require("radius", radius, checks.numeric("radius", radius) >= 0, "must be 0 or above")
    if distance is None:
        if radius:
            raise checks.InputError("a radius needs a distance between features")
        return np.eye(size, dtype=bool)
    if callable(distance):
        distance = [[distance(first, second) for second in features] for first in features]
    distance = Labels(features=features)("distance", distance, "features", "features")
    matrix = np.asarray(checks.numeric("distance", distance))
    checks.require_shape("distance", matrix, (size, size), "a row and a column per feature")
    checks.require("distance", matrix, matrix >= 0, "must be 0 or above")
    return matrix <= radius


def _unions(codes: Any, near: Any) -> Int[Array, "columns features widest"]:
    """For each feature, the mini-columns that its neighbours add to its own, padded with -1."""
    extra = [
        [np.setdiff1d(each[row], own) for row, own in zip(near, each, strict=True)]
        for each in codes
    ]
    widest = max(len(cells) for each in extra for cells in each)
    padded = [[np.pad(x, (0, widest - len(x)), constant_values=-1) for x in each] for each in extra]
    return jnp.asarray(np.array(padded, np.int32))
