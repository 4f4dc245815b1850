"""The simplest dynamic node, as a model of someone who tracks a stream of symbols."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, from_edges
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import parameter, replace
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.hierarchy._dynamic import DynamicNetwork, DynamicState
from bayes_cortex.models.hierarchy._level import normalized
from bayes_cortex.models.hierarchy._network import Network
from bayes_cortex.models.hierarchy._node import Node
from bayes_cortex.models.updating._evidence import as_evidence, only_symbols


class Tracker(Updater):
    """One dynamic node with a coincidence for each symbol, and one Markov chain over them.

    `belief` is the node's belief over its coincidences (George 2008, Table 4.1).

    Args:
        switch: The chance that the chain draws its next coincidence afresh, and does not keep it.
        noise: The chance that the input is a random symbol, and not the coincidence's own.
        symbols: Their number.
    """

    _node: DynamicNetwork
    switch: Scalar = parameter("unit_interval", free=True)
    noise: Scalar = parameter("unit_interval", free=True)

    def __init__(self, switch: Numbers = 0.1, noise: Numbers = 0.5, symbols: int = 2) -> None:
        self.switch, self.noise = (
            checks.floats("switch", switch, 0),
            checks.floats("noise", noise, 0),
        )
        table = np.full((1, checks.count("symbols", symbols, 2), symbols), 1 / symbols)
        with jax.ensure_compile_time_eval():
            self._node = DynamicNetwork(Network(Node(table[:, 0], transition=table)))

    @property
    def symbols(self) -> int:
        return self._node.network.levels[0]._size

    def _tuned(self) -> DynamicNetwork:
        level = self._node.network.levels[0]
        chain = jnp.where(level._source == level._target, 1 - self.switch, 0)
        chain += self.switch / self.symbols
        return replace(
            self._node, {"network.levels.0.transitions": chain, "network.noise": self.noise}
        )

    def init(self, key: Key) -> DynamicState:
        return self._node.init(key)

    def step(self, state: DynamicState, observation: Tree) -> tuple[DynamicState, Output]:
        state, output = self._tuned().step(state, as_evidence(observation).symbol)
        return state, Output(self.peek(state), output.surprise)

    def skip(self, state: DynamicState, observation: Tree) -> tuple[DynamicState, Output]:
        state, output = self._tuned().skip(state, 0)
        return state, Output(self.peek(state), output.surprise)

    def peek(self, state: DynamicState) -> Categorical:
        logs = normalized(state.alpha[0])[0, :, 0]
        return from_edges(logs, jnp.arange(self.symbols))

    def prepare(self, observations: Tree, steps: Steps) -> Int[Array, "*steps"]:
        return only_symbols("Tracker", observations, steps, self.symbols)


def for_task(spec: TaskSpec) -> Updater:
    return spec.over_symbols(lambda symbols: Tracker(symbols=symbols))
