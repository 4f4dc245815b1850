"""The simplest dynamic node, as a model of someone who tracks a stream of symbols."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import Checks, FastForm
from bayes_cortex.core._beliefs import Categorical, categorical
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Key, Numbers, Scalar, Tree, Vector
from bayes_cortex.core._weights import LinearWeights, LogWeights, cannot_underflow
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.hierarchy._dynamic import DynamicState
from bayes_cortex.models.updating._evidence import as_evidence, only_symbols

Belief = LogWeights | LinearWeights


class Tracker(Checks, FastForm):
    """One dynamic node with a coincidence for each symbol, and one Markov chain over them.

    `belief` is the node's belief over its coincidences (George 2008, Table 4.1). With one chain
    and no parent, that is alpha of Eq. 4.3, normalised.

    Args:
        switch: The chance that the chain draws its next coincidence afresh, and does not keep it.
        noise: The chance that the input is a random symbol, and not the coincidence's own.
        symbols: Their number.
    """

    symbols: int = eqx.field(static=True)
    switch: Scalar = parameter("unit_interval", free=True)
    noise: Scalar = parameter("unit_interval", free=True)

    def __init__(self, switch: Numbers = 0.1, noise: Numbers = 0.5, symbols: int = 2) -> None:
        self.switch = checks.floats("switch", switch, 0)
        self.noise = checks.floats("noise", noise, 0)
        self.symbols = checks.count("symbols", symbols, 2)

    @property
    def _even(self) -> Vector:
        return jnp.full(self.symbols, 1 / self.symbols, self.switch.dtype)

    def init(self, key: Key) -> LogWeights:
        return LogWeights.of(self._even)

    def _predicted(self, alpha: Any) -> Any:
        return alpha.mix(type(alpha).of(self._even), self.switch)

    def step(self, state: Belief, observation: Tree) -> tuple[Belief, Output]:
        symbol = jnp.asarray(as_evidence(observation).symbol, jnp.int32)
        seen = jax.nn.one_hot(symbol, self.symbols, dtype=self.switch.dtype)
        likelihood = type(state).of((1 - self.noise) * seen + self.noise * self._even)
        predicted = self._predicted(state)
        state, total = predicted.times(likelihood).normalize(fallback=predicted)
        return state, Output(self.peek(state), -total)

    def skip(self, state: Belief, observation: Tree) -> tuple[Belief, Output]:
        state = self._predicted(state)
        return state, Output(self.peek(state), jnp.zeros_like(self.switch))

    def peek(self, state: Belief) -> Categorical:
        return categorical(state, jnp.arange(self.symbols))

    def prepare(self, observations: Tree, steps: Steps) -> Int[Array, "*steps"]:
        return only_symbols("Tracker", observations, steps, self.symbols)

    def shortcut(self, state: Belief, observations: Tree) -> tuple[LinearWeights, Flag]:
        floors = self.switch / self.symbols, self.noise / self.symbols
        return LinearWeights(state.probs), cannot_underflow(*floors)

    def restore(self, state: Belief) -> LogWeights:
        return LogWeights(state.log_probs)

    def resumed(self, state: Tree) -> Tree:
        if not isinstance(state, DynamicState):
            return state
        return LogWeights(jax.nn.log_softmax(state.alpha[0][..., 0, :, 0]))


def for_task(spec: TaskSpec) -> Updater:
    return spec.over_symbols(lambda symbols: Tracker(symbols=symbols))
