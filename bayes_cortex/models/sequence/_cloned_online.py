"""A cloned hidden Markov model that learns as it goes."""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Index, Key, Numbers, Scalar, Seed, Tree
from bayes_cortex.models.parts._words import take
from bayes_cortex.models.sequence._cloned import Cloned
from bayes_cortex.models.updating._evidence import Evidence, as_evidence, only_symbols

# A clone's counts start at a sum of _FIRST, which leaks. _FLOOR is added to it, and does not.
_FIRST, _FLOOR, _PREFERENCE = 2.0, 0.1, 20.0
Rows = Float[Array, "clones symbols clones"]


class ClonedState(NamedTuple):
    """The last `lag` steps wait to be counted, the oldest first.

    Attributes:
        counts: By action and symbol, from each of its clones to each state. The last symbol is a
            stand-in for none, at the start and after a gap.
        belief: Over the clones of `last`.
        sources: For each waiting step, its place on the first axis of `counts`.
        symbols: What came.
        joints: P(clone before | clone after), given the past.
        real: 1 for those that have happened.
    """

    counts: Float[Array, "sources clones symbols clones"]
    belief: Float[Array, " clones"]
    last: Index
    sources: Int[Array, " lag"]
    symbols: Int[Array, " lag"]
    joints: Float[Array, "lag clones clones"]
    real: Float[Array, " lag"]


class OnlineCloned(Updater):
    """Learns a `Cloned` model by online EM, and predicts the next symbol with it.

    A transition is counted `lag` - 1 steps after it happened, when later symbols have shown which
    clones it joined. After a gap a new sequence starts. Observations and beliefs are as for
    `Cloned`.

    Args:
        symbols: Their number.
        clones: Of each symbol. The default is their number, but from 4 to 16.
        leak: The share of a clone's counts that is lost whenever it is left.
        lag: The steps that are read, from the transition's own on.
        actions: Their number, if there are any.
        seed: For the first counts. They are random, but each clone starts with a preference for
            coming after one symbol, from which EM finds contexts much sooner.
    """

    symbols: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    actions: int = eqx.field(static=True)
    _first: Float[Array, "sources clones symbols clones"]
    leak: Scalar = parameter("unit_interval", free=True)

    def __init__(
        self,
        symbols: int,
        clones: int | None = None,
        *,
        leak: Numbers = 0.02,
        lag: int = 4,
        actions: int = 0,
        seed: Seed = 0,
    ) -> None:
        self.symbols, self.lag = checks.count("symbols", symbols, 2), checks.count("lag", lag)
        self.actions, self.leak = (
            checks.count("actions", actions, 0),
            checks.floats("leak", leak, 0),
        )
        clones = min(max(symbols, 4), 16) if clones is None else checks.count("clones", clones)
        shape = max(actions, 1) * (symbols + 1), clones, symbols, clones
        limits.fits(16 * math.prod(shape), "this model")
        own = (np.arange(shape[0]) % (symbols + 1) % clones)[:, None, None, None] == np.arange(
            clones
        )
        weights = checks.as_generator(seed).random(shape) * np.where(own, _PREFERENCE, 1)
        weights *= _FIRST / symbols / weights.sum(axis=3, keepdims=True)
        self._first = jnp.asarray(weights, float)

    def __repr__(self) -> str:
        return f"OnlineCloned({self.symbols}, clones={self._first.shape[1]}, leak={self.leak})"

    def learned(self, state: ClonedState) -> Cloned:
        """What the model knows in `state`."""
        rows = jax.vmap(partial(self._rows, state))(jnp.arange(len(state.counts), dtype=jnp.int32))
        clones = len(state.belief)
        rows = rows.reshape(-1, (self.symbols + 1) * clones, self.symbols * clones)
        transition = rows[:, :-clones] if self.actions else rows[0, :-clones]
        return Cloned(transition, clones, prior=rows[:, -1].mean(axis=0))

    def init(self, key: Key) -> ClonedState:
        clones, none = self._first.shape[1], jnp.zeros(self.lag, jnp.int32)
        return ClonedState(
            self._first,
            jnp.full(clones, 1 / clones, self._first.dtype),
            jnp.asarray(self.symbols, jnp.int32),
            none,
            none,
            jnp.zeros((self.lag, clones, clones), self._first.dtype),
            jnp.zeros(self.lag, self._first.dtype),
        )

    def _rows(self, state: ClonedState, source: Index) -> Rows:
        counts = take(state.counts, source) + _FLOOR / self._first[0, 0].size
        fresh = source % (self.symbols + 1) == self.symbols
        counts = jnp.where(fresh, counts.sum(axis=0, keepdims=True), counts)
        return counts / counts.sum(axis=(1, 2), keepdims=True)

    def step(self, state: ClonedState, observation: Tree) -> tuple[ClonedState, Output]:
        evidence = as_evidence(observation)
        symbol, source = jnp.asarray(evidence.symbol, jnp.int32), state.last
        if self.actions:
            source += jnp.asarray(evidence.action, jnp.int32) * (self.symbols + 1)
        joint = state.belief[:, None] * self._rows(state, source)[:, symbol]
        arrived = joint.sum(axis=0)
        belief = arrived / arrived.sum()
        now = source, symbol, joint / arrived[None], jnp.ones_like(self.leak)
        waiting = [
            jnp.concatenate([old[1:], new[None]]) for old, new in zip(state[3:], now, strict=True)
        ]
        sources, symbols, joints, real = waiting

        smoothed = belief
        for back in joints[:0:-1]:
            smoothed = (back * smoothed[None]).sum(axis=1)
        pairs = real[0] * joints[0] * smoothed[None]
        came = jnp.arange(self.symbols, dtype=jnp.int32) == symbols[0]
        rows = take(state.counts, sources[0]) * (1 - self.leak * pairs.sum(axis=1))[:, None, None]
        rows += jnp.where(came[None, :, None], pairs[:, None], 0)
        after = ClonedState(state.counts.at[sources[0]].set(rows), belief, symbol, *waiting)
        return after, Output(self.peek(after), -jnp.log(arrived.sum()))

    def skip(self, state: ClonedState, observation: Tree) -> tuple[ClonedState, Output]:
        """The steps that wait are kept. The first step after a gap tells them nothing."""
        after = state._replace(last=jnp.asarray(self.symbols, jnp.int32))
        return after, Output(self.peek(after), jnp.zeros_like(self.leak))

    def peek(self, state: ClonedState) -> Categorical:
        sources = [state.last + at * (self.symbols + 1) for at in range(max(self.actions, 1))]
        rows = sum(self._rows(state, source).sum(axis=2) for source in sources) / len(sources)
        probs = (state.belief[:, None] * rows).sum(axis=0)
        return Categorical(probs, values=jnp.arange(self.symbols))

    def prepare(self, observations: Tree, steps: Steps) -> Tree:
        symbols = only_symbols("OnlineCloned", observations, steps, self.symbols)
        action = as_evidence(observations, len(steps.shape)).action
        if (action is None) == bool(self.actions):
            raise checks.InputError("give Evidence(..., action=...) just if the model has actions")
        if action is None:
            return symbols
        checks.require_shape("action", action, steps.shape, "one action per step")
        action = checks.indices("action", steps.without_padding(action), self.actions, "actions")
        return Evidence(symbols, action=action)
