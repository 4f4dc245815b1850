"""The relaxation of a trained predictive coder: the same synapses, with graded activity."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Traits, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Key, Numbers, Scalar, Tree
from bayes_cortex.models.parts._frozen import Frozen
from bayes_cortex.models.parts._logic import choose, either, reaches
from bayes_cortex.models.sequence._coding import CodingState, PredictiveCoding
from bayes_cortex.models.sequence._coding_cells import Distal
from bayes_cortex.models.sequence._coding_columns import Columns, Proximal
from bayes_cortex.models.sequence._coding_plan import CodingRegion
from bayes_cortex.models.sequence._coding_twin import PatternOutput
from bayes_cortex.models.sequence._readout import Readout
from bayes_cortex.models.sequence._stream import Stream, as_stream

# At a temperature of 1, a proximal synapse connects over this range of permanence.
_SOFTNESS = 0.05


class Expectation(NamedTuple):
    """A region's predictions: of its cells by any cause, of its mini-columns, and of its input."""

    cells: Float[Array, "columns cells"]
    columns: Float[Array, " columns"]
    inputs: Float[Array, " inputs"]


class RelaxedCodingState(NamedTuple):
    levels: tuple[Expectation, ...]
    readout: Readout


class RelaxedCoding(Updater):
    """A trained `PredictiveCoding` that no longer learns, and has gradients.

    They reach each region's `threshold`, `connected`, `votes` and `segments.activation`, and
    `top_down`, the weight of the prediction from above. Thresholds and inhibition become sigmoids,
    "and" a product, and "or" a maximum. At temperature 0 it gives what the model gives from rest
    with learning off. Its output has the graded `prediction` of the next input.

    Args:
        model: The coder.
        state: What it has learned.
        temperature: The width of the sigmoids, in synapses.
    """

    regions: tuple[CodingRegion, ...]
    _model: PredictiveCoding
    _proximal: tuple[Proximal, ...]
    _distal: tuple[tuple[Frozen, ...], ...]
    _readout: Readout
    top_down: Scalar = parameter("unit_interval", free=True)
    temperature: Scalar = parameter("nonnegative")

    def __init__(
        self, model: PredictiveCoding, state: CodingState, temperature: Numbers = 0.25
    ) -> None:
        if not isinstance(model, PredictiveCoding) or not isinstance(state, CodingState):
            raise checks.InputError("give a PredictiveCoding, and the state of one of its runs")
        if state.moment.time.ndim:
            raise checks.InputError("the state is that of a batch; pass traces[i].state")
        self.regions, self._model, self._proximal = model.regions, model, state.proximal
        self._distal = tuple(
            tuple(Frozen.of(Distal(plan)._distal, pool) for pool in pools)
            for plan, pools in zip(model.regions, state.distal, strict=True)
        )
        self._readout = model.reset(state).moment.readout
        self.top_down = jnp.asarray(1 if model._top_down is None else model._top_down, float)
        self.temperature = checks.floats("temperature", temperature, 0)

    @property
    def _columns(self) -> list[Columns]:
        model = eqx.tree_at(lambda x: x.regions, self._model, self.regions)
        return [x._replace(plan=plan) for x, plan in zip(model._columns, self.regions, strict=True)]

    def init(self, key: Key) -> RelaxedCodingState:
        shapes = (((len(x.sources), x.plan.cells), len(x.sources), x.inputs) for x in self._columns)
        levels = (Expectation(*(jnp.zeros(x) for x in each)) for each in shapes)
        return RelaxedCodingState(tuple(levels), self._readout)

    def step(self, state: RelaxedCodingState, observation: Tree) -> tuple[Tree, PatternOutput]:
        return self._take(state, observation, jnp.ones((), bool))

    def skip(self, state: RelaxedCodingState, observation: Tree) -> tuple[Tree, PatternOutput]:
        return self._take(state, observation, jnp.zeros((), bool))

    def _above(self, margin: Array, width: float, hard: Array) -> Array:
        soft = jax.nn.sigmoid(margin / width / jnp.where(self.temperature > 0, self.temperature, 1))
        return jnp.where(self.temperature > 0, soft, hard.astype(soft.dtype))

    def _region(
        self, level: int, old: Expectation, bits: Array
    ) -> tuple[Expectation, Array, Array]:
        """Steps 1 to 3 and 5. Also return the winners, and the cells that go up."""
        columns, proximal, real = self._columns[level], self._proximal[level], bits.dtype
        plan, sources = columns.plan, jnp.maximum(columns.sources, 0)
        permanences, alive = proximal.permanences, proximal.permanences > 0
        hard = permanences >= jnp.float32(plan.connected)
        connected = self._above(permanences.astype(real) - plan.connected, _SOFTNESS, hard)
        connected = jnp.where(alive, connected, 0)

        weights = bits * jnp.exp(proximal.log_precisions).astype(real)
        explained = float(self._model.errors) * old.inputs[sources] * (1 - old.columns[:, None])
        activity = (connected * weights[sources] * (1 - explained)).sum(axis=1)
        competes = self._above(activity - plan.threshold, 1, activity > plan.threshold)
        gains = columns.scores(proximal, jnp.ones(len(activity), jnp.float32)).astype(real)
        won = plan._inhibition.graded(activity * gains * competes, self.temperature)

        active = choose(won, choose(old.cells.max(axis=1), old.cells, jnp.ones_like(old.cells)))
        dendrites = Distal(plan)._distal
        forecasts = [x.predict(dendrites, active, self.temperature) for x in self._distal[level]]
        predicted, following = jnp.stack(forecasts).max(axis=0), forecasts[0].max(axis=1)
        votes = jnp.zeros_like(bits).at[sources].add(following[:, None] * connected)
        inputs = reaches(votes, jnp.asarray(columns.votes, real), self.temperature)
        return Expectation(predicted, following, inputs), won, either(active, predicted).ravel()

    def _take(
        self, old: RelaxedCodingState, observation: Tree, observed: Flag
    ) -> tuple[RelaxedCodingState, PatternOutput]:
        stream = jax.tree.map(jnp.asarray, as_stream(observation))
        if stream.reset is not None:
            old = select(stream.reset.astype(bool), self.init(jax.random.key(0)), old)
        seen = observed & ~jnp.isnan(stream.values).any()
        bits = first = (seen & (stream.values.ravel() > 0)).astype(self.temperature.dtype)
        levels, winners = [], []
        for level, before in enumerate(old.levels):
            now, won, bits = self._region(level, before, bits)
            for above in old.levels[level + 1 : level + 2]:  # Step 4b.
                from_above = self.top_down * above.inputs.reshape(now.cells.shape)
                now = now._replace(cells=either(now.cells, from_above))
            levels.append(now)
            winners.append(won)
        unsure = ((winners[0] * (1 - 2 * old.levels[0].columns)).sum() > 0).astype(float)
        readout = old.readout.forecast(self._model._classes, levels[0].inputs, unsure)
        state = RelaxedCodingState(tuple(levels), readout)
        surprise = (first * -old.readout.logs).sum() / jnp.maximum(first.sum(), 1)
        prediction = levels[0].inputs.reshape(self._model._patterns.shape)
        return state, PatternOutput(self.peek(state), surprise, prediction)

    def peek(self, state: RelaxedCodingState) -> Categorical:
        return Categorical(log_probs=state.readout.logs)

    @property
    def traits(self) -> Traits:
        return self._model.traits

    def prepare(self, observations: Tree, steps: Steps) -> Stream:
        return self._model.prepare(observations, steps)
