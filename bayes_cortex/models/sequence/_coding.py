"""The predictive-coding cortical learning algorithm (McCall and Franklin, section 7)."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import InPlace
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output, Traits
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Index, Key, Numbers, Scalar, Seed, Tree
from bayes_cortex.models.parts._bitsets import pack, when
from bayes_cortex.models.parts._words import unpack
from bayes_cortex.models.sequence._coding_cells import Context, Distal, Pools
from bayes_cortex.models.sequence._coding_columns import (
    Bits,
    Columns,
    Proximal,
    Sources,
    wire,
    with_precisions,
)
from bayes_cortex.models.sequence._coding_plan import CodingRegion
from bayes_cortex.models.sequence._encoders import Classes, Patterns
from bayes_cortex.models.sequence._readout import Readout
from bayes_cortex.models.sequence._stream import Stream, as_stream, checked_stream


class Cycle(NamedTuple):
    """The small part of the state. `expected` is each level's prediction of its next input."""

    contexts: tuple[Context, ...]
    expected: tuple[Bits, ...]
    readout: Readout
    time: Index


class CodingState(NamedTuple):
    proximal: tuple[Proximal, ...]
    distal: tuple[Pools, ...]
    moment: Cycle


class CodingOutput(Output):
    prediction: Bool[Array, "..."]
    columns: tuple[Int[Array, "*steps active"], ...]
    input_counts: Int[Array, "*steps levels 3"]
    column_counts: Int[Array, "*steps levels 3"]
    traffic: Int[Array, "*steps levels"]
    overflow: Bool[Array, "*steps"]


class PredictiveCoding(InPlace):
    """PC-CLA: a stack of regions that pass predictions down, and their activity or errors up.

    It takes arrays of 0 and 1, or a `Stream` of them with resets. An array with any NaN is
    unobserved: no mini-column wins, so the sequence starts afresh. `belief` is over the place of a
    true bit in the *next* input: a softmax, learned online, of the top-down prediction. `surprise`
    is the mean over the true bits of -log of what the last belief gave them. The output also has:

    - `prediction`: the first region's top-down prediction of the next input;
    - `columns`: for each region, its active mini-columns, padded with -1;
    - `input_counts`: for each region, the hits, misses and false alarms of its prediction of the
      input that it has just had;
    - `column_counts`: the same of its first-order prediction of its own mini-columns;
    - `traffic`: the bits that went up into each region;
    - `overflow`: true where local inhibition had more winners than room.

    Args:
        shape: Of an input.
        regions: From the bottom up. The default is one, with four mini-columns for each input
            and about 400 at least, in neighbourhoods of 49 or more.
        form: "published" makes `errors` and `top_down` true by default, as in the paper. Its
            regions then learn contexts poorly.
        errors: Whether regions process prediction errors. By default they take the input itself,
            and their proximal synapses learn by the original CLA's rule.
        top_down: Whether a region adds the prediction from above to its own (step 4b). By default
            it does once learning is off, since that prediction stops a new context from bursting.
        precision_rate: The learning rate of the error units' precisions. At 0 they all stay 1.
        seed: For the receptive fields and the first permanences.
    """

    regions: tuple[CodingRegion, ...]
    errors: bool = eqx.field(static=True)
    _patterns: Patterns
    _sources: tuple[Sources, ...]
    _top_down: Flag | None
    _learns: Flag
    _seed: Index
    precision_rate: Scalar = parameter("unit_interval")

    def __init__(
        self,
        shape: int | tuple[int, ...],
        regions: CodingRegion | Sequence[CodingRegion] | None = None,
        *,
        form: Literal["robust", "published"] = "robust",
        errors: bool | None = None,
        top_down: bool | None = None,
        precision_rate: Numbers = 0.0,
        seed: Seed = 0,
    ) -> None:
        checks.one_of("form", form, "robust", "published")
        if form == "published":
            errors, top_down = (True if x is None else x for x in (errors, top_down))
        self._patterns = Patterns(shape)
        below, cells = self._patterns.shape, 1
        if regions is None:
            growth = max(4, 400 / math.prod(below)) ** (1 / len(below))
            radius = math.ceil((49 ** (1 / len(below)) - 1) / 2)
            regions = CodingRegion(tuple(round(side * growth) for side in below), radius=radius)
        self.regions = tuple(regions) if isinstance(regions, Sequence) else (regions,)
        if not self.regions or not all(isinstance(x, CodingRegion) for x in self.regions):
            raise checks.InputError(f"regions must be one CodingRegion or more: {regions!r:.60}")
        random, sources = checks.as_generator(seed), []
        for level, plan in enumerate(self.regions):
            if len(plan._inhibition.shape) != len(below):
                raise checks.InputError(
                    f"region {level} has shape {plan.shape}, but needs the axes of {below}"
                )
            sources.append(jnp.asarray(wire(plan, below, cells, random)))
            below, cells = plan._inhibition.shape, plan.cells
        self._sources, self._seed = tuple(sources), jnp.asarray(random.integers(2**31), jnp.int32)
        self.errors = bool(errors)
        self._top_down = None if top_down is None else jnp.asarray(bool(top_down))
        self._learns = jnp.asarray(True)
        self.precision_rate = checks.floats("precision_rate", precision_rate, 0)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{plan.shape} x {plan.cells}" for plan in self.regions)
        return f"PredictiveCoding({self._patterns.shape}, regions of {sizes})"

    def learning(self, on: bool = True) -> "PredictiveCoding":
        """The same model with learning on or off."""
        changed: PredictiveCoding = eqx.tree_at(lambda m: m._learns, self, jnp.asarray(bool(on)))
        return changed

    def reset(self, state: CodingState) -> CodingState:
        """Forget the sequence in progress, and nothing that was learned."""
        return state._replace(moment=self._rested(state.moment.readout, state.moment.time))

    def precisions(self, state: CodingState, level: int = 0) -> Float[Array, "..."]:
        """The weight of each error unit below a region, in the shape of that region's input."""
        checks.one_of("level", level, *range(len(self.regions)))
        return jnp.exp(state.proximal[level].log_precisions).reshape(self._shapes[level])

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [self._patterns.shape, *((*x._inhibition.shape, x.cells) for x in self.regions[:-1])]

    @property
    def _columns(self) -> list[Columns]:
        sizes = map(math.prod, self._shapes)
        return [Columns.of(*each) for each in zip(self.regions, self._sources, sizes, strict=True)]

    @property
    def _classes(self) -> Classes:
        places = jnp.arange(math.prod(self._patterns.shape), dtype=jnp.int32)
        return Classes(places[:, None], places, None)

    def init(self, key: Key) -> CodingState:
        keys = jax.random.split(jax.random.key(self._seed), len(self.regions))
        readout = Readout.of(self._classes, len(self._classes.kinds))
        return CodingState(
            tuple(columns.init(each) for columns, each in zip(self._columns, keys, strict=True)),
            tuple(Distal(plan).init() for plan in self.regions),
            self._rested(readout, jnp.zeros((), jnp.int32)),
        )

    def _rested(self, readout: Readout, time: Index) -> Cycle:
        nothing = tuple(jnp.zeros(columns.inputs, bool) for columns in self._columns)
        readout = readout.forecast(self._classes, nothing[0], jnp.ones(()))
        return Cycle(tuple(Distal(plan).rest() for plan in self.regions), nothing, readout, time)

    def _pool(
        self, level: int, state: Proximal, old: Cycle, bits: Bits, learn: Flag
    ) -> tuple[Proximal, Array, Flag]:
        """Steps 1, 2 and 6a."""
        columns, expected = self._columns[level], old.expected[level]
        predicted = old.contexts[level].next > 0
        winners, competes, full = columns.compete(state, bits, expected & self.errors, predicted)

        def adapt(state: Proximal) -> Proximal:
            if self.errors:
                state = columns.from_errors(state, bits, expected, predicted)
            else:
                state = columns.from_input(state, bits, winners)
            return with_precisions(state, bits != expected, self.precision_rate)

        return columns.boosted(when(learn, adapt, state), winners, competes, learn), winners, full

    def advance(
        self, state: CodingState, observation: Tree, real: Flag, observed: Flag
    ) -> tuple[CodingState, CodingOutput]:
        stream, old = jax.tree.map(jnp.asarray, as_stream(observation)), state.moment
        seen = real & observed & ~jnp.isnan(stream.values).any()
        if stream.reset is not None:
            old = select(stream.reset.astype(bool), self._rested(old.readout, old.time), old)
        bits = first = seen & (stream.values.ravel() > 0)
        learn, overflow = self._learns & seen, jnp.zeros((), bool)

        levels: list[Any] = []
        for level, plan in enumerate(self.regions):
            before = old.contexts[level]
            proximal, winners, full = self._pool(level, state.proximal[level], old, bits, learn)
            pools, now = Distal(plan).step(state.distal[level], before, winners, old.time, learn)
            if level + 1 < len(self.regions):
                listens = ~self._learns if self._top_down is None else self._top_down
                from_above = old.expected[level + 1] & listens
                now = now._replace(from_above=pack(from_above.reshape(-1, plan.cells)))
            expected = self._columns[level].predict(proximal, now.next > 0)
            counts = _counts(bits, old.expected[level]), _counts(now.active > 0, before.next > 0)
            listed = jnp.where(winners < len(now.next), winners, -1)
            levels.append((proximal, pools, now, expected, listed, *counts))
            bits, overflow = unpack(now.active | now.predicted, plan.cells), overflow | full
        proximals, distals, contexts, forecasts, lists, inputs, columns = zip(*levels, strict=True)

        target = first.astype(float) / jnp.maximum(first.sum(), 1).astype(float)
        unsure = (columns[0][1] > columns[0][0]).astype(float)
        readout = old.readout.learn(target, learn).forecast(self._classes, forecasts[0], unsure)
        moment = select(real, Cycle(contexts, forecasts, readout, old.time + 1), state.moment)
        state, tally = (
            CodingState(proximals, distals, moment),
            jnp.where(seen, jnp.stack(inputs), 0),
        )
        return state, CodingOutput(
            self.peek(state),
            (target * -old.readout.logs).sum(),
            forecasts[0].reshape(self._patterns.shape),
            lists,
            tally,
            jnp.where(seen, jnp.stack(columns), 0),
            tally[:, 1] + tally[:, 2 if self.errors else 0],
            overflow,
        )

    def peek(self, state: CodingState) -> Categorical:
        return Categorical(log_probs=state.moment.readout.logs)

    @property
    def traits(self) -> Traits:
        return Traits(no_forecast="it is a mean over the true bits of the input")

    def prepare(self, observations: Tree, steps: Steps) -> Stream:
        return checked_bits(observations, steps, self._patterns)


def checked_bits(observations: Tree, steps: Steps, patterns: Patterns) -> Stream:
    stream = checked_stream(as_stream(observations), steps, patterns, None, 0)
    if not checks.is_traced(stream.values):
        values = np.asarray(stream.values)
        checks.require("observations", values, ~(values % 1 > 0) & ~(values > 1), "must be 0 or 1")
    return stream


def _counts(truth: Bits, predicted: Bits) -> Int[Array, " 3"]:
    kinds = truth & predicted, truth & ~predicted, ~truth & predicted
    return jnp.stack([kind.sum(dtype=jnp.int32) for kind in kinds])
