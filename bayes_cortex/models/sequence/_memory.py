"""A sequence memory of one region or many, as an updater."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import Checks, InPlace
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output, Traits
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Index, Key, Numbers, Scalar, Seed, Tree
from bayes_cortex.models.parts._bitsets import lowest
from bayes_cortex.models.parts._words import unpack
from bayes_cortex.models.sequence._bias import Bias
from bayes_cortex.models.sequence._encoders import Classes, Encoder, Patterns
from bayes_cortex.models.sequence._pooler import Input
from bayes_cortex.models.sequence._readout import Readout
from bayes_cortex.models.sequence._region import Layer, Region, Synapses, masks_at
from bayes_cortex.models.sequence._stack import axons, cell_grid, stack
from bayes_cortex.models.sequence._state import MemoryState, Moment, in_form
from bayes_cortex.models.sequence._stream import Stream, as_stream, checked_stream
from bayes_cortex.models.sequence._tallies import (
    MOST_COUNTS,
    VOTERS,
    Backoff,
    Counts,
    Mix,
    Voters,
    shape_of,
)

PARTS = ("pooler", "lateral", "feedback")


class MemoryOutput(Output):
    bursting: Float[Array, "*steps"]
    predicted: Bool[Array, "*steps columns"]
    columns: tuple[Int[Array, "*steps active"], ...]
    cells: tuple[UInt32[Array, "*steps active"], ...]
    overflow: Bool[Array, "*steps"]


class SequenceMemory(InPlace, Checks):
    """Learns sequences online, in one region or a stack of them (Cowley et al., Algorithm 2).

    `belief` is over the *next* symbol or bin of values. It comes from the mini-columns that
    sequence segments predict, and from what has followed the active cells before. `surprise` is
    -log of what the last belief gave to what came. The output also has:

    - `bursting`: the share of the first region's active mini-columns that was not predicted;
    - `predicted`: its mini-columns that sequence segments predict next;
    - `columns`: for each region, its active mini-columns, padded with -1;
    - `cells`: the active cells of each of those, as bits;
    - `overflow`: true where local inhibition or feedback had more mini-columns than room.

    At an unobserved step the mini-columns stay silent, so what follows has no lateral context.

    Args:
        encoder: `Categories`, `Scalars` or `Periodic`, whose codes are the first region's
            mini-columns; or `Patterns`, for its pooler.
        regions: From the bottom up. The default is one temporal memory.
        bias: `Bias()` for HTM-PB. With None, regions send Boolean output (HTM-B).
        context: A second encoder for `Stream.context`, whose mini-columns join the first's.
        room: The most mini-columns that `Stream.columns` may list, if more than a code has.
        seed: For the poolers' first synapses.
        leak: The share of a cell's counts of what followed it that is lost whenever it is active.
            With None, the belief is from the predicted mini-columns alone. So it is with
            `Patterns`, and where cells times classes pass eight million.
        backoff: Whether the belief also draws on plain counts of what followed the last two and
            three inputs, which owe nothing to the segments. By default it does, unless the first
            region is `paired`. Without them a noisy source is forecast poorly.
        temperature: For one small region without a pooler: connection and firing become sigmoids
            of this width, in synapses, and the belief, `bursting` and `predicted` get gradients
            through learning. Which segment learns, and where it grows, is still a hard choice.
    """

    encoder: Encoder | Patterns
    context: Encoder | None
    bias: Bias | None
    regions: tuple[Region, ...]
    _sizes: tuple[Tree, ...] = eqx.field(static=True)
    backoff: bool = eqx.field(static=True)
    _learns: Bool[Array, "levels parts"]
    _awake: Index
    _seed: Int[Array, ""]
    leak: Scalar | None = parameter("unit_interval", free=True)
    temperature: Scalar | None = parameter("nonnegative")

    def __init__(
        self,
        encoder: Encoder | Patterns,
        regions: Region | Sequence[Region] | None = None,
        *,
        bias: Bias | None = None,
        context: Encoder | None = None,
        room: int | None = None,
        seed: Seed = 0,
        leak: Numbers = 0.002,
        backoff: bool | None = None,
        temperature: Numbers = None,
    ) -> None:
        plans = [regions or Region()] if not isinstance(regions, Sequence) else list(regions)
        kinds = {"encoder": Encoder | Patterns, "context": Encoder | None, "bias": Bias | None}
        for name, value in {"encoder": encoder, "context": context, "bias": bias}.items():
            if not isinstance(value, kinds[name]):
                raise checks.InputError(f"{name} cannot be {value!r:.60}")
        if not plans or not all(isinstance(plan, Region) for plan in plans):
            raise checks.InputError(f"regions must be one Region or more, but is {regions!r:.60}")
        self.encoder, self.context, self.bias = encoder, context, bias
        self.regions = tuple(plans)
        self.backoff = not plans[0].paired if backoff is None else bool(backoff)
        self._sizes = tuple(x[1:5] for x in stack(encoder, context, plans, room, temperature))
        self.temperature = (
            None if temperature is None else checks.floats("temperature", temperature, 0)
        )
        self.leak = None
        counted = leak is not None and isinstance(encoder, Encoder)
        if counted and math.prod(self._count_shape) <= MOST_COUNTS:
            self.leak = checks.floats("leak", leak, 0)
        self._learns = jnp.ones((len(plans), len(PARTS)), bool)
        self._awake = jnp.asarray(len(plans), jnp.int32)
        self._seed = jnp.asarray(checks.as_generator(seed).integers(2**31), jnp.int32)

    @property
    def _layers(self) -> tuple[Layer, ...]:
        graded = False if self.temperature is None else self.temperature > 0
        pairs = zip(self.regions, self._sizes, strict=True)
        return tuple(Layer(plan, *sizes)._replace(graded=graded) for plan, sizes in pairs)

    @property
    def in_place(self) -> bool:
        return not Layer(self.regions[0], *self._sizes[0]).dense

    @property
    def _count_shape(self) -> tuple[int, int, int]:
        assert isinstance(self.encoder, Encoder)
        return shape_of(self._sizes[0][0], self.regions[0].cells, self.encoder._count)

    def learning(self, on: bool = True, *, poolers: bool | None = None) -> "SequenceMemory":
        """The same model with learning on or off. `poolers` overrides that for the poolers."""
        parts = [on if poolers is None else poolers, on, on]
        return self._staged(
            np.tile(np.array(parts, bool), (len(self._layers), 1)), len(self._layers)
        )

    def _staged(self, learns: Any, awake: int) -> "SequenceMemory":
        values = jnp.asarray(learns, bool), jnp.asarray(awake, jnp.int32)
        staged: SequenceMemory = eqx.tree_at(lambda m: (m._learns, m._awake), self, values)
        return staged

    def reset(self, state: MemoryState) -> MemoryState:
        """Forget the sequence in progress, and nothing that was learned."""
        return state._replace(moment=self._rested(state.moment, state.counts))

    def cells(self, state: MemoryState, level: int = 0) -> dict[str, Bool[Array, "columns cells"]]:
        """A region's `active` cells, and those predicted by `sequence`, `lateral` or `feedback`."""
        checks.one_of("level", level, *range(len(self._layers)))
        now, size = state.moment.cells[level], self._layers[level].plan.cells
        masks = now.active, now.expected, now.streaks[0], now.fed_back
        names = "active", "sequence", "lateral", "feedback"
        return {
            name: unpack(x, size).reshape(-1, size) for name, x in zip(names, masks, strict=True)
        }

    def segments(self, state: MemoryState) -> int:
        """The number of segments in use, in all regions."""
        pools = (
            (pool, rule)
            for each, plan in zip(state.synapses, self.regions, strict=True)
            for pool, rule in (
                *((x, plan.segments) for x in each.lateral),
                (each.feedback, plan.feedback),
            )
            if pool and rule
        )
        return sum(int(pool.in_use(rule).sum()) for pool, rule in pools)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{layer.columns} x {layer.plan.cells}" for layer in self._layers)
        return (
            f"SequenceMemory({type(self.encoder).__name__}, regions of {sizes}, bias={self.bias})"
        )

    def _classes(self, encoders: tuple[Tree, Tree]) -> Classes:
        if isinstance(self.encoder, Encoder):
            return self.encoder._classes(encoders[0])
        columns = jnp.arange(self._layers[0].columns, dtype=jnp.int32)
        return Classes(columns[:, None], columns, None)

    @property
    def _size(self) -> int:
        """The mini-columns that stand for values."""
        return self.encoder.size if isinstance(self.encoder, Encoder) else self._layers[0].columns

    def init(self, key: Key) -> MemoryState:
        shapes = [getattr(self.encoder, "shape", ()), *map(cell_grid, self._layers[:-1])]
        keys = jax.random.split(jax.random.key(self._seed), len(shapes))
        poolers = tuple(
            layer.plan.pooler.init(shape, each) if layer.plan.pooler else None
            for layer, shape, each in zip(self._layers, shapes, keys, strict=True)
        )
        encoders = self.encoder._init(), None if self.context is None else self.context._init()
        readout = Readout.of(self._classes(encoders), self._size)
        counts, mix = None, None
        if self.leak is not None:
            shape = Backoff.grown(self._count_shape) if self.backoff else self._count_shape
            counts, mix = jnp.zeros(shape), Mix.start(self.backoff)
        moment = self._rested(Moment((), encoders, readout, jnp.zeros((), jnp.int32), mix), counts)
        return MemoryState(poolers, tuple(layer.init() for layer in self._layers), moment, counts)

    def resumed(self, state: Tree) -> Tree:
        """The state may be from a memory without counts, or with the other form of segments."""
        if not isinstance(state, MemoryState):
            return state
        if state.counts is None and self.leak is not None:
            fresh = self.init(jax.random.key(0))
            counts, mix = jax.tree.map(
                lambda x: jnp.broadcast_to(x, state.moment.time.shape + x.shape),
                (fresh.counts, fresh.moment.mix),
            )
            mix = mix._replace(logs=state.moment.readout.logs)
            state = state._replace(moment=state.moment._replace(mix=mix), counts=counts)
        return in_form(state, self._layers[0])

    def _rested(self, moment: Moment, counts: Counts | None) -> Moment:
        bottom = self._layers[0]
        none = jnp.zeros((bottom.columns, bottom.plan.cells))
        silence = Voters.graded(jnp.full(bottom.active, bottom.columns, jnp.int32), none)
        moment = moment._replace(
            cells=tuple(x.rest() for x in self._layers),
            mix=moment.mix and moment.mix.rested(),
            graded=None if self.temperature is None else none,
        )
        return self._believing(moment, counts, silence, none[:, 0], jnp.ones(()))

    def _believing(
        self, moment: Moment, counts: Counts | None, voters: Voters, predicted: Array, burst: Scalar
    ) -> Moment:
        classes = self._classes(moment.encoders)
        readout, mix = moment.readout.forecast(classes, predicted[: self._size], burst), moment.mix
        if mix is not None and counts is not None:
            mix = mix.forecast(counts, self.regions[0].cells, voters, readout.logs)
        return moment._replace(readout=readout, mix=mix)

    def _graded(
        self, synapses: Synapses, before: Array, won: Float[Array, " columns"]
    ) -> tuple[Array, Scalar]:
        """How far each cell is predicted next, and the share that burst."""
        bursts = won * (1 - before.max(axis=1))
        active = won[:, None] * before + bursts[:, None]
        after = self._layers[0].lateral.predict_graded(
            synapses.lateral[0], active, self.temperature
        )
        return after, bursts.sum() / jnp.maximum(won.sum(), 1)

    def _columns(self, encoders: tuple[Tree, Tree], stream: Stream) -> tuple[Tree, Array]:
        assert isinstance(self.encoder, Encoder)
        bottom, (first, code) = self._layers[0], self.encoder._encode(encoders[0], stream.values)
        if stream.columns is not None:
            code = jnp.where(stream.columns < 0, bottom.columns, stream.columns).astype(jnp.int32)
        second = None
        if self.context is not None and stream.context is not None:
            second, more = self.context._encode(encoders[1], stream.context)
            code = jnp.concatenate([code, more + self.encoder.size])
        return (first, second), jnp.pad(
            code, (0, bottom.active - len(code)), constant_values=bottom.columns
        )

    def advance(
        self, state: MemoryState, observation: Tree, real: Flag, observed: Flag
    ) -> tuple[MemoryState, MemoryOutput]:
        stream, old = jax.tree.map(jnp.asarray, as_stream(observation)), state.moment
        seen = real & observed & ~jnp.isnan(stream.values).any()
        if stream.reset is not None:
            old = select(stream.reset.astype(bool), self._rested(old, state.counts), old)
        encoders, inputs = old.encoders, Input.of(jnp.where(seen, stream.values, 0))
        if isinstance(self.encoder, Encoder):
            encoders, columns = self._columns(encoders, stream)
            encoders = select(seen, encoders, old.encoders)
            columns = jnp.where(seen, columns, self._layers[0].columns)

        poolers, synapses, cells, listed, shares = [], [], [], [], []
        overflow = jnp.zeros((), bool)
        for level, layer in enumerate(self._layers):
            learns, pooler, heard = self._learns[level] & seen, state.poolers[level], None
            if layer.plan.pooler and pooler:
                pooler, columns, full = layer.plan.pooler._step(pooler, inputs, learns[0])
                overflow |= full
            if layer.apical and layer.above:
                heard, full = axons(old.cells[level + 1], *layer.above)
                overflow |= full
            learned, now, share = layer.step(
                state.synapses[level], old.cells[level], columns, heard, old.time, learns[1:]
            )
            synapses.append(learned)
            cells.append(now)
            shares.append(share)
            poolers.append(pooler)
            listed.append(columns)
            if layer.above:
                weights = None if self.bias is None else jax.lax.stop_gradient(self.bias._weights())
                inputs = layer.output(
                    old.cells[level], cells[level], weights, level + 1 < self._awake
                )

        won = jnp.zeros(self._layers[0].columns).at[listed[0]].set(1, mode="drop")
        target = jnp.where(seen, self._target(old.encoders, stream.values, won), 0)
        learns, counts, mix = self._learns[0, 1], state.counts, old.mix
        if mix is not None and counts is not None and self.leak is not None:
            counts, mix = mix.learn(counts, target, self.leak, learns & seen)
        if old.graded is None:
            graded, predicted, bursting = None, cells[0].expected > 0, shares[0]
            chosen = masks_at(old.cells[0].expected, listed[0][:VOTERS])
            first = jnp.where(chosen > 0, lowest(chosen), 0)
            voters = Voters(listed[0][:VOTERS], first, (chosen > 0).astype(float))
        else:
            graded, bursting = self._graded(synapses[0], old.graded, won)
            predicted, voters = graded.max(axis=1), Voters.graded(listed[0], old.graded)
        readout = old.readout.learn(target, learns)
        moment = Moment(tuple(cells), encoders, readout, old.time + 1, mix, graded)
        moment = self._believing(moment, counts, voters, predicted, bursting)
        moment = select(real, moment, state.moment)
        state = MemoryState(tuple(poolers), tuple(synapses), moment, counts)
        shown = (
            jnp.where(x < layer.columns, x, -1)
            for x, layer in zip(listed, self._layers, strict=True)
        )
        masks = tuple(x.recent[0].cells[x.recent[0].columns] for x in cells)
        surprise = self._surprise(old.encoders, stream.values, seen, target, old.logs)
        return state, MemoryOutput(
            self.peek(state), surprise, bursting, predicted, tuple(shown), masks, overflow
        )

    def _surprise(
        self, encoders: tuple[Tree, Tree], value: Array, seen: Flag, target: Array, logs: Array
    ) -> Array:
        if not isinstance(self.encoder, Encoder):
            return (target * -logs).sum()
        value = jnp.where(seen, value, jnp.zeros_like(value))
        return jnp.where(seen, self.encoder._surprise(encoders[0], value, logs), 0)

    @property
    def traits(self) -> Traits:
        if isinstance(self.encoder, Encoder):
            return Traits()
        return Traits(no_forecast="with Patterns, it is a mean over the active mini-columns")

    def _target(self, encoders: tuple[Tree, Tree], value: Array, won: Array) -> Array:
        if isinstance(self.encoder, Encoder):
            count = len(self._classes(encoders).kinds)
            return jax.nn.one_hot(self.encoder._class(encoders[0], value), count, dtype=float)
        return won / jnp.maximum(won.sum(), 1)

    def peek(self, state: MemoryState) -> Categorical:
        values = self._classes(state.moment.encoders).values
        return Categorical(log_probs=state.moment.logs, values=values)

    def prepare(self, observations: Tree, steps: Steps) -> Stream:
        room = self._layers[0].active - (0 if self.context is None else self.context.active)
        return checked_stream(as_stream(observations), steps, self.encoder, self.context, room)
