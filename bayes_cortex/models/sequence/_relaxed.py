"""The relaxation of a trained sequence memory: the same synapses, with graded activity."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output, Traits, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Key, Numbers, Scalar, Tree
from bayes_cortex.core._weights import matmul
from bayes_cortex.models.parts._frozen import Frozen
from bayes_cortex.models.parts._logic import choose, either
from bayes_cortex.models.sequence._bias import Bias
from bayes_cortex.models.sequence._encoders import Encoder
from bayes_cortex.models.sequence._memory import SequenceMemory
from bayes_cortex.models.sequence._readout import Readout
from bayes_cortex.models.sequence._region import STREAK, Layer
from bayes_cortex.models.sequence._state import MemoryState, Moment
from bayes_cortex.models.sequence._stream import Stream, as_stream
from bayes_cortex.models.sequence._tallies import Counts, Mix, Voters

Graded = Float[Array, "columns cells"]


class Level(NamedTuple):
    proximal: Bool[Array, "inputs columns"] | None
    boosts: Float[Array, " columns"] | None
    lateral: tuple[Frozen, ...]
    feedback: Frozen | None


class Activity(NamedTuple):
    active: Graded
    expected: Graded
    fed_back: Graded
    streaks: Float[Array, "streak columns cells"]

    def ready(self, layer: Layer) -> Graded:
        """The cells that keep their mini-column from bursting."""
        return either(self.expected if layer.plan.punctual else self.streaks[0], self.fed_back)


class RelaxedState(NamedTuple):
    cells: tuple[Activity, ...]
    encoders: tuple[Tree, Tree]
    readout: Readout
    mix: Mix | None = None


class RelaxedOutput(Output):
    bursting: Float[Array, "*steps"]
    predicted: Float[Array, "*steps columns"]


class Relaxed(Updater):
    """A trained `SequenceMemory` that no longer learns, and has gradients with respect to `bias`.

    Segment thresholds and inhibition become sigmoids, "and" a product, and "or" a maximum. At
    temperature 0 it gives what the memory gives from rest with learning off, unless that overflows.

    Args:
        model: The memory.
        state: What it has learned.
        temperature: The width of the sigmoids, in synapses. In a pooler, a synapse counts for the
            largest input that it receives.
    """

    bias: Bias | None
    _model: SequenceMemory
    _levels: tuple[Level, ...]
    _start: tuple[tuple[Tree, Tree], Readout]
    _tallies: tuple[Counts, Mix] | None
    temperature: Scalar = parameter("nonnegative")

    def __init__(
        self, model: SequenceMemory, state: MemoryState, temperature: Numbers = 1.0
    ) -> None:
        if not isinstance(model, SequenceMemory) or not isinstance(state, MemoryState):
            raise checks.InputError(
                "Relaxed needs a SequenceMemory, and the state of one of its runs"
            )
        self.bias, self.temperature = model.bias, checks.floats("temperature", temperature, 0)
        self._model = eqx.tree_at(lambda m: m.bias, model, None, is_leaf=lambda x: x is None)
        levels = []
        for layer, pooler, synapses in zip(
            model._layers, state.poolers, state.synapses, strict=True
        ):
            plan, apical, proximal, boosts = layer.plan.pooler, layer.apical, None, None
            if plan and pooler:
                proximal = pooler.levels - pooler.losses[None] >= plan._units("connected")
                boosts = plan._boosts(pooler)
            lateral = tuple(Frozen.of(layer.sparse, pool) for pool in synapses.lateral)
            feedback = apical and synapses.feedback and Frozen.of(apical, synapses.feedback)
            levels.append(Level(proximal, boosts, lateral, feedback))
        self._levels = tuple(levels)
        self._start = state.moment.encoders, state.moment.readout
        mix = state.moment.mix
        self._tallies = None if mix is None or state.counts is None else (state.counts, mix)

    def _rest(self, encoders: tuple[Tree, Tree], readout: Readout) -> RelaxedState:
        cells = []
        for layer in self._model._layers:
            none = jnp.zeros((layer.columns, layer.plan.cells), self.temperature.dtype)
            cells.append(Activity(none, none, none, jnp.stack([none] * STREAK)))
        bottom, none = self._model._layers[0], cells[0].expected
        silence = Voters.graded(jnp.full(bottom.active, bottom.columns, jnp.int32), none)
        mix = self._tallies and self._tallies[1].rested()
        return self._believing(
            RelaxedState(tuple(cells), encoders, readout, mix), silence, jnp.ones(())
        )

    def _believing(self, state: RelaxedState, voters: Voters, burst: Scalar) -> RelaxedState:
        moment = Moment((), state.encoders, state.readout, jnp.zeros((), jnp.int32), state.mix)
        counts, predicted = self._tallies and self._tallies[0], state.cells[0].expected.max(axis=1)
        moment = self._model._believing(moment, counts, voters, predicted, burst)
        return state._replace(readout=moment.readout, mix=moment.mix)

    def init(self, key: Key) -> RelaxedState:
        return self._rest(*self._start)

    def step(self, state: RelaxedState, observation: Tree) -> tuple[RelaxedState, RelaxedOutput]:
        return self._take(state, observation, jnp.ones((), bool))

    def skip(self, state: RelaxedState, observation: Tree) -> tuple[RelaxedState, RelaxedOutput]:
        return self._take(state, observation, jnp.zeros((), bool))

    def _take(
        self, old: RelaxedState, observation: Tree, observed: Flag
    ) -> tuple[RelaxedState, RelaxedOutput]:
        model, stream = self._model, jax.tree.map(jnp.asarray, as_stream(observation))
        seen, real = observed & ~jnp.isnan(stream.values).any(), self.temperature.dtype
        if stream.reset is not None:
            old = select(stream.reset.astype(bool), self._rest(old.encoders, old.readout), old)
        encoders, inputs = old.encoders, jnp.where(seen, stream.values, 0).astype(real)
        silent = model._layers[0].columns
        listed = jnp.full(1, silent, jnp.int32)
        if isinstance(model.encoder, Encoder):
            encoders, listed = model._columns(encoders, stream)
            encoders = select(seen, encoders, old.encoders)
            columns = (
                jnp.zeros(model._layers[0].columns, real)
                .at[listed]
                .set(seen.astype(real), mode="drop")
            )

        cells, won = [], []
        for index, (layer, level) in enumerate(zip(model._layers, self._levels, strict=True)):
            if layer.plan.pooler and level.proximal is not None and level.boosts is not None:
                overlaps = matmul(
                    inputs.ravel(), level.proximal.astype(real)
                ) * level.boosts.astype(real)
                columns = layer.plan.pooler._inhibition.graded(
                    overlaps, self.temperature * inputs.max()
                )
            cells.append(self._activate(layer, level, columns, *old.cells[index : index + 2]))
            inputs = self._output(old.cells[index], cells[-1])
            won.append(columns)

        before = old.cells[0].ready(model._layers[0]).max(axis=1)
        bursting = (won[0] * (1 - before)).sum() / jnp.maximum(won[0].sum(), 1)
        target = jnp.where(seen, model._target(old.encoders, stream.values, won[0]), 0)
        voters = Voters.graded(jnp.where(seen, listed, silent), old.cells[0].expected)
        state = self._believing(
            old._replace(cells=tuple(cells), encoders=encoders), voters, bursting
        )
        logs = (old.mix or old.readout).logs
        surprise = model._surprise(old.encoders, stream.values, seen, target, logs)
        predicted = cells[0].expected.max(axis=1)
        return state, RelaxedOutput(self.peek(state), surprise, bursting, predicted)

    def _activate(
        self,
        layer: Layer,
        level: Level,
        columns: Array,
        old: Activity,
        above: Activity | None = None,
    ) -> Activity:
        others = old.ready(layer)
        predicted = choose(old.expected.max(axis=1), old.expected, others)
        active = choose(columns, choose(others.max(axis=1), predicted, jnp.ones_like(predicted)))
        forecasts = [each.predict(layer.sparse, active, self.temperature) for each in level.lateral]
        fed_back = old.fed_back
        if layer.apical and level.feedback and above:
            axons = either(above.active, above.expected).max(axis=1)
            fed_back = level.feedback.predict(layer.apical, axons, self.temperature)
            if layer.plan.refractory:
                bursts = choose(columns, 1 - others.max(axis=1)).sum()
                before, now = (
                    jnp.where(layer.foresees(x.max(axis=1) > 0.5), x.max(), 0)
                    for x in (either(old.expected, old.fed_back), forecasts[0])
                )
                lost = jnp.where(2 * bursts > columns.sum().astype(bursts.dtype), before, 0)
                fed_back *= either(now, lost) * (1 - either(active, old.active))
        lateral = jnp.stack(forecasts).max(axis=0)[None]
        return Activity(
            active, forecasts[0], fed_back, jnp.concatenate([lateral, lateral * old.streaks[:-1]])
        )

    def _output(self, old: Activity, new: Activity) -> Graded:
        if self.bias is None:
            return either(new.active, either(new.streaks[0], new.fed_back))

        def score(cells: Activity) -> Graded:
            assert self.bias is not None
            causes = self.bias.sequence * cells.expected + self.bias.feedback * cells.fed_back
            return causes + self.bias.duration * cells.streaks.sum(axis=0)

        return self.bias.active * new.active + choose(
            either(new.active, old.expected), score(old), score(new)
        )

    def peek(self, state: RelaxedState) -> Categorical:
        return Categorical(
            log_probs=(state.mix or state.readout).logs,
            values=self._model._classes(state.encoders).values,
        )

    @property
    def traits(self) -> Traits:
        return self._model.traits

    def prepare(self, observations: Tree, steps: Steps) -> Stream:
        return self._model.prepare(observations, steps)
