"""What the updaters over a world share: prediction, conditioning and the choice of arithmetic."""

import abc
from typing import Any, Generic, NamedTuple

import jax.numpy as jnp

from bayes_cortex.core._abilities import Checks, FastForm, KnowsWorld
from bayes_cortex.core._beliefs import Categorical, categorical
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._contract import Output
from bayes_cortex.core._labelled import warn_if_named
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Index, Key, Scalar, Tree, Vector
from bayes_cortex.core._weights import LinearWeights, LogWeights, Weights, cannot_underflow
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._world import World


class FilterState(NamedTuple):
    belief: Any  # LogWeights; LinearWeights only inside a run that took the shortcut.
    time: Index


class Conditioned(NamedTuple, Generic[Weights]):
    """The two terms of Kawakami's Eq. 5.4 and 5.6. One that is 0 / 0 is the prediction instead."""

    posterior: Weights
    likelihood: Weights
    surprise: Scalar
    prediction: Weights


class WorldFilter(Checks, FastForm, KnowsWorld):
    """Predict, condition on the evidence, then `_combine` the posterior and the likelihood."""

    world: World

    def __check_init__(self) -> None:
        if not isinstance(self.world, World):
            raise InputError(f"world must be a bc.World, but is {self.world!r:.60}")

    @abc.abstractmethod
    def _combine(self, terms: Conditioned[Any], time: Index) -> tuple[Any, dict[str, Any]]:
        """Return the new belief, and the model's own fields of the output."""

    def _output(self, belief: Categorical, surprise: Scalar, **fields: Any) -> Output:
        return Output(belief, surprise)

    def _hazard(self) -> Scalar | None:
        return None

    def environment(self) -> tuple[World, Scalar | float]:
        hazard = self._hazard()
        return self.world, 0.0 if hazard is None else hazard

    def _least_reaction(self, least_surprise: Scalar) -> Scalar:
        """A lower bound on the weight that `_combine` gives to the bare likelihood."""
        return jnp.zeros(())

    def init(self, key: Key) -> FilterState:
        return FilterState(LogWeights.of(self.world.prior), jnp.zeros((), jnp.int32))

    def step(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        evidence, left_out = self.world._evidence(observation)
        prediction = self._predict(state, evidence.action)
        likelihood, scale = self.world._likelihood(type(prediction), evidence)
        posterior, total = prediction.times(likelihood).normalize(fallback=prediction)
        if evidence.log_likelihood is None and evidence.likelihood is None:
            bare = self.world._bare_likelihood(evidence, fallback=prediction)
        else:
            bare, _ = likelihood.normalize(fallback=prediction)
        terms = Conditioned(posterior, bare, -(total + scale), prediction)
        belief, fields = self._combine(terms, state.time)
        state = FilterState(belief, state.time + 1)
        surprise = terms.surprise if left_out is None else terms.surprise + left_out
        return state, self._output(self.peek(state), surprise, **fields)

    def skip(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        action = observation.action if isinstance(observation, Evidence) else None
        state = FilterState(self._predict(state, action), state.time + 1)
        return state, self._output(
            self.peek(state), jnp.zeros_like(state.time, self.world.prior.dtype)
        )

    def peek(self, state: FilterState) -> Categorical:
        return categorical(state.belief, self.world.values)

    def _predict(self, state: FilterState, action: Index | None) -> Any:
        started = state.time > 0
        belief = self.world._move(state.belief, action)
        if belief is not state.belief:
            belief = select(started, belief, state.belief)
        if (hazard := self._hazard()) is not None:
            belief = belief.mix(type(belief).of(self.world.prior), jnp.where(started, hazard, 0))
        return belief

    def _forecast(self, state: FilterState) -> Categorical:
        """The next symbol's distribution, in a world without actions."""
        return categorical(self._predict(state, None).through(self.world._emission()))

    def log_terms(self, belief: Vector, started: Flag, observation: Tree) -> tuple[Vector, Vector]:
        start = LogWeights.of(self.world.prior)
        held = select(started, LogWeights(belief.astype(start.log_probs.dtype)), start)
        evidence, _ = self.world._evidence(observation)
        prior = self._predict(FilterState(held, started.astype(jnp.int32)), evidence.action)
        return prior.log_probs, self.world._likelihood(LogWeights, evidence)[0].log_probs

    def check_labels(self, observations: Tree) -> None:
        warn_if_named("the likelihood", observations)

    def prepare(self, observations: Tree, steps: Steps) -> Evidence:
        return self.world.prepare(observations, steps)

    def shortcut(
        self, state: FilterState, observations: Evidence
    ) -> tuple[FilterState, Flag] | None:
        world, logs = self.world, state.belief.log_probs
        if (bounds := world._bounds(observations)) is None:
            return None
        least, least_surprise = bounds
        hazard = self._hazard()
        hazard = jnp.zeros_like(least) if hazard is None else hazard.astype(least.dtype)
        # Each of three mechanisms keeps every predicted probability above a floor.
        renewal = hazard * world.prior.min()
        if world.transition is not None:
            floor = jnp.maximum(renewal, (1 - hazard) * world.transition.min())
        else:
            reaction = self._least_reaction(least_surprise).astype(least.dtype)
            floor = jnp.where(hazard > 0, renewal, reaction * least / world.states)
        linear = LinearWeights(state.belief.probs)
        start = jnp.where(jnp.isneginf(logs), 1, linear.probs).min()
        return state._replace(belief=linear), cannot_underflow(jnp.minimum(floor, start), least)

    def restore(self, state: FilterState) -> FilterState:
        return state._replace(belief=LogWeights(state.belief.log_probs))
