"""Leaky counts of transitions (Meyniel, Maheu and Dehaene 2016)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._abilities import EstimatesNumber
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Index, Key, Numbers, Scalar, Tree
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.updating._evidence import as_evidence, only_symbols


class CountsState(NamedTuple):
    """`context` numbers the last symbols, of which the last `known` were seen."""

    above_one: Float[Array, "contexts symbols"]
    context: Index
    known: Index


class Counts(EstimatesNumber):
    """Predict the next symbol from Dirichlet counts of what followed the last `order` symbols.

    Each count starts at 1. At each step, what is above 1 leaks, and then the symbol is counted.
    While a context is incomplete, at the start and after a gap, the forecast is uniform and nothing
    is counted.

    Args:
        leak: The share that is lost at each step.
        symbols: Their number.
        order: 0 learns the symbols' frequencies, 1 their transitions, and so on.
    """

    symbols: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    leak: Scalar = parameter("unit_interval", free=True)

    def __init__(self, leak: Numbers = 0.0, symbols: int = 2, *, order: int = 1) -> None:
        self.leak = checks.floats("leak", leak, 0)
        self.symbols, self.order = (
            checks.count("symbols", symbols, 2),
            checks.count("order", order, 0),
        )
        limits.within(
            "states", float(symbols) ** min(order + 1, 64), f"a table of counts of order {order}"
        )

    def init(self, key: Key) -> CountsState:
        zero = jnp.zeros((), jnp.int32)
        return CountsState(
            jnp.zeros((self.symbols**self.order, self.symbols), self.leak.dtype), zero, zero
        )

    def step(self, state: CountsState, observation: Tree) -> tuple[CountsState, Output]:
        symbol = jnp.asarray(as_evidence(observation).symbol, jnp.int32)
        seen = jnp.where(state.known == self.order, jnp.ones_like(self.leak), 0)
        after = CountsState(
            ((1 - self.leak) * state.above_one).at[state.context, symbol].add(seen),
            (state.context * self.symbols + symbol) % len(state.above_one),
            jnp.minimum(state.known + 1, self.order),
        )
        return after, Output(self.peek(after), -jnp.log(self.peek(state).probs[symbol]))

    def skip(self, state: CountsState, observation: Tree) -> tuple[CountsState, Output]:
        after = CountsState((1 - self.leak) * state.above_one, state.context, 0 * state.known)
        return after, Output(self.peek(after), jnp.zeros_like(self.leak))

    def _counts(self, state: CountsState) -> Float[Array, " symbols"]:
        return 1 + jnp.where(state.known == self.order, state.above_one[state.context], 0)

    def peek(self, state: CountsState) -> Categorical:
        counts = self._counts(state)
        return Categorical(counts / counts.sum(), values=jnp.arange(self.symbols))

    def share_of_doubt(self, state: CountsState) -> Scalar:
        return 1 / (1 + self._counts(state).sum())

    def prepare(self, observations: Tree, steps: Steps) -> Int[Array, "*steps"]:
        return only_symbols("Counts", observations, steps, self.symbols)


def for_task(spec: TaskSpec) -> Updater:
    """Only a stream of labels is taken to have transitions by default."""
    order = int(spec.holds == "symbols") if spec.order is None else spec.order
    return spec.over_symbols(lambda symbols: Counts(0.0, symbols, order=order))
