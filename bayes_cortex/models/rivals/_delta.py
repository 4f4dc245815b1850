"""The delta rule."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core._beliefs import Categorical, categorical
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._labelled import Labels
from bayes_cortex.core._parameters import parameter, require_support
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree
from bayes_cortex.core._weights import LogWeights
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.rivals._rescorla_wagner import for_task as rescorla_wagner
from bayes_cortex.models.updating._evidence import as_evidence, only_symbols


class DeltaRule(Updater):
    """Move an estimate a fixed share of the way to each observation.

    The belief is over the next symbol, so for symbols 0 and 1 its `mean` is the usual estimate,
    and surprise is -log of the probability that it gave the symbol.

    Args:
        rate: The learning rate.
        initial: The first estimate of P(1), or a distribution over any number of symbols.
    """

    rate: Scalar = parameter("unit_interval", free=True)
    initial: Float[Array, " symbols"] = parameter("simplex")

    def __init__(self, rate: Numbers, initial: Numbers = 0.5) -> None:
        self.rate = checks.floats("rate", rate, 0)
        initial = checks.floats("initial", Labels()("initial", initial, "symbols"), 0, 1)
        require_support("initial", initial, "unit_interval")
        self.initial = initial if initial.ndim else jnp.stack([1 - initial, initial])

    def init(self, key: Key) -> LogWeights:
        return LogWeights.of(self.initial)

    def step(self, state: LogWeights, observation: Tree) -> tuple[LogWeights, Output]:
        symbol = jnp.asarray(as_evidence(observation).symbol, jnp.int32)
        seen = jnp.arange(len(self.initial), dtype=jnp.int32) == symbol
        surprise = -edges.settled(jnp.where(seen, state.log_probs, 0).sum())
        state = state.mix(LogWeights.of(seen.astype(self.initial.dtype)), self.rate)
        return state, Output(self.peek(state), surprise)

    def skip(self, state: LogWeights, observation: Tree) -> tuple[LogWeights, Output]:
        return state, Output(self.peek(state), jnp.zeros((), self.initial.dtype))

    def peek(self, state: LogWeights) -> Categorical:
        return categorical(state, jnp.arange(len(self.initial)))

    def prepare(self, observations: Tree, steps: Steps) -> Int[Array, "*steps"]:
        return only_symbols("DeltaRule", observations, steps, len(self.initial))


def for_task(spec: TaskSpec) -> Updater:
    if spec.has_numbers:
        return rescorla_wagner(spec)
    if spec.loss_rate or spec.pearce_hall:
        raise spec.unsuited("`loss_rate=` and `pearce_hall=` need a task of numbers")
    return DeltaRule(0.1, np.full(spec.size, 1 / spec.size))
