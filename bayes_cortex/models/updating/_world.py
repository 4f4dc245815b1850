"""A finite world: its states, what they emit, and how they change."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._labelled import Labels
from bayes_cortex.core._parameters import Checked, parameter, require_support
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Index, Key, Numbers, Scalar, Seed, Tree, Vector
from bayes_cortex.core._weights import LinearWeights, LogWeights, Weights
from bayes_cortex.models.updating._evidence import (
    Evidence,
    as_evidence,
    checked_log_likelihood,
    checked_symbols,
    unchecked,
)

# Up to this many symbols, choosing a column by comparisons is faster than a gather.
_FEW_SYMBOLS = 4


class World(Checked):
    """What an updater knows about a world of K states.

    pandas objects are matched by their labels, and the states are in the order of the first.

    Args:
        prior: [K], the belief before the first observation.
        emission: [K, symbols], P(symbol | state). None if the evidence is always a likelihood.
        transition: [K, K], where `transition[i, j]` is P(next = j | now = i); or [actions, K, K],
            chosen by each step's action; or None if the state does not change.
        movements: [actions, K], in place of `transition`: action a takes state i to
            `movements[a, i]`. Each row is a permutation, and a step costs O(K).
        values: [K], a number for each state, which gives beliefs a `mean`.
    """

    prior: Vector = parameter("simplex")
    emission: Float[Array, "states symbols"] | None = parameter("simplex")
    transition: Float[Array, "*actions states states"] | None = parameter("simplex")
    values: Vector | None = parameter("real")
    _sources: Int[Array, "actions states"] | None = None

    def __init__(
        self,
        prior: Numbers,
        emission: Numbers = None,
        transition: Numbers = None,
        *,
        movements: Numbers = None,
        values: Numbers = None,
    ) -> None:
        if transition is not None and movements is not None:
            raise checks.InputError("give transition or movements, not both")
        labels = Labels()
        prior = labels("prior", prior, "states")
        emission = labels("emission", emission, "states", "symbols")
        transition = labels("transition", transition, "states", "states")
        movements = labels("movements", movements, "actions", "states")
        values = labels("values", values, "states")
        self.prior = checks.floats("prior", prior, 1)
        states = len(self.prior)
        self._check_limits()
        self.emission = self.transition = self.values = self._sources = None
        if emission is not None:
            self.emission = checks.floats("emission", emission, 2)
            shape: tuple[int, ...] = (states, self.emission.shape[1])
            checks.require_shape("emission", self.emission, shape, "one row per state")
        if transition is not None:
            self.transition = checks.floats("transition", transition, 2, 3)
            shape = (*self.transition.shape[:-2], states, states)
            checks.require_shape("transition", self.transition, shape, "a row and column per state")
        if values is not None:
            self.values = checks.floats("values", values, 1)
            checks.require_shape("values", self.values, (states,), "one number per state")
        if movements is not None:
            self._sources = _inverse(movements, states)

    def _check_limits(self) -> None:
        limits.within("states", len(self.prior), "this world")

    @property
    def states(self) -> int:
        return self.prior.shape[-1]

    @property
    def actions(self) -> int:
        """The number of actions, which is 0 if the world has none."""
        if self._sources is not None:
            return self._sources.shape[-2]
        return 0 if self.transition is None or self.transition.ndim == 2 else len(self.transition)

    @property
    def movements(self) -> Int[Array, "actions states"] | None:
        return None if self._sources is None else jnp.argsort(self._sources, axis=-1)

    def sample(
        self, key: Seed, steps: int, *, hazard: Numbers = 0.0
    ) -> tuple[Int[Array, " steps"], Int[Array, " steps"] | Evidence]:
        """Draw hidden states, and the observations of them. Actions are drawn uniformly.

        `hazard` is the chance, between two steps, that the state is drawn afresh from the prior.
        """
        hazard = checks.floats("hazard", hazard, 0)
        require_support("hazard", hazard, "unit_interval")
        keys = jax.random.split(checks.as_key(key), checks.count("steps", steps))
        states, symbols, actions = _sample(self, hazard, keys)
        return states, Evidence(symbols, action=actions) if self.actions else symbols

    def prepare(self, observations: Tree, steps: Steps) -> Evidence:
        evidence = as_evidence(observations, len(steps.shape))
        action = None
        if evidence.action is None and self.actions:
            raise checks.InputError("this world has actions: pass bc.Evidence(..., action=...)")
        if evidence.action is not None:
            if not self.actions:
                raise checks.InputError("action was given, but this world has no actions")
            checks.require_shape("action", evidence.action, steps.shape, "one action per step")
            action = steps.without_padding(evidence.action)
            action = checks.indices("action", action, self.actions, "actions")
        if evidence.likelihood is not None or evidence.log_likelihood is not None:
            logs = checked_log_likelihood(evidence, steps, self.states)
            return unchecked(log_likelihood=logs, action=action)
        symbols = checked_symbols(evidence, steps, self._emission().shape[1])
        return unchecked(symbol=symbols, action=action)

    def _evidence(self, observation: Tree) -> tuple[Evidence, Scalar | None]:
        """A step's evidence, and any part of its surprise that the evidence leaves out."""
        return as_evidence(observation), None

    def _emission(self) -> Float[Array, "states symbols"]:
        if self.emission is None:
            raise checks.InputError("a world without an emission takes likelihoods, not symbols")
        return self.emission

    def _likelihood(self, kind: type[Weights], evidence: Evidence) -> tuple[Weights, Scalar]:
        """Return one step's likelihood, and the log of any factor that was taken out of it."""
        dtype = self.prior.dtype
        if evidence.log_likelihood is not None:
            return kind.scaled(jnp.asarray(evidence.log_likelihood, dtype))
        if evidence.likelihood is not None:
            return kind.of(jnp.asarray(evidence.likelihood, dtype)), jnp.zeros((), dtype)
        # Any logarithms are taken of the whole table, which a loop then does only once.
        table, symbol = kind.of(self._emission()), jnp.asarray(evidence.symbol, jnp.int32)
        return jax.tree.map(lambda x: _column(x, symbol), table), jnp.zeros((), dtype)

    def _bare_likelihood(self, evidence: Evidence, fallback: Weights) -> Weights:
        """A symbol's likelihood over its sum. A loop divides the whole table, once."""
        emission, symbol = self._emission(), jnp.asarray(evidence.symbol, jnp.int32)
        if isinstance(fallback, LinearWeights):  # The emission is then positive.
            return LinearWeights(_column(emission / emission.sum(axis=0, keepdims=True), symbol))
        logs, totals = edges.normalize(edges.log(emission), 0)
        impossible = jnp.isneginf(_column(totals[None], symbol))
        return LogWeights(jnp.where(impossible, fallback.log_probs, _column(logs, symbol)))

    def _bounds(self, evidence: Evidence) -> tuple[Scalar, Scalar] | None:
        """Lower bounds on the entries of `_likelihood`, and on surprise, over a whole sequence."""
        if evidence.log_likelihood is None:
            return self._emission().min(), -jnp.log(self._emission().max())
        logs = evidence.log_likelihood.astype(self.prior.dtype)
        largest = logs.max(initial=-jnp.inf)
        return jnp.exp(logs.min(initial=jnp.inf) - largest), -largest

    def _matrix(self, action: Index | None) -> Float[Array, "states states"]:
        assert self.transition is not None
        return self.transition[action] if self.actions else self.transition

    def _move(self, belief: Weights, action: Index | None) -> Weights:
        """Carry a belief to the next step (Kawakami 2025, Eq. 5.7)."""
        if self.actions and action is None:
            raise checks.InputError("this world has actions: pass bc.Evidence(..., action=...)")
        if self._sources is not None:
            return belief.take(self._sources[action])
        return belief if self.transition is None else belief.through(self._matrix(action))


@jax.jit
def _sample(world: World, hazard: Scalar, keys: Key) -> tuple[Array, Array, Array]:
    movements = world.movements

    def draw(key: Key, probs: Vector) -> Index:
        return jax.random.categorical(key, jnp.log(probs)).astype(jnp.int32)

    def step(state: Index, key: Key) -> tuple[Index, tuple[Index, Index, Index]]:
        act, move, change, fresh, emit = jax.random.split(key, 5)
        action = jax.random.randint(act, (), 0, max(world.actions, 1))
        renew = (state < 0) | jax.random.bernoulli(change, hazard)
        if movements is not None:
            state = movements[action, state].astype(jnp.int32)
        elif world.transition is not None:
            state = draw(move, world._matrix(action)[state])
        state = jnp.where(renew, draw(fresh, world.prior), state)
        return state, (state, draw(emit, world._emission()[state]), action)

    return jax.lax.scan(step, jnp.int32(-1), keys)[1]


def _column(table: Float[Array, "states symbols"], symbol: Index) -> Vector:
    if table.shape[1] <= _FEW_SYMBOLS:
        column = table[:, 0]
        for index in range(1, table.shape[1]):
            column = jnp.where(symbol == index, table[:, index], column)
        return column
    return table.T.at[symbol].get(mode="clip", wrap_negative_indices=False)


def _inverse(movements: Numbers, states: int) -> Int[Array, "actions states"]:
    targets = checks.indices("movements", movements, states, "states")
    if targets.ndim != 2 or targets.shape[1] != states or not len(targets):
        raise checks.InputError(f"movements has shape {targets.shape}, not [actions, {states}]")
    if checks.is_traced(targets):
        return jnp.argsort(targets, axis=1).astype(jnp.int32)
    sources = np.full(targets.shape, -1, np.int32)
    np.put_along_axis(sources, np.asarray(targets), np.arange(states), axis=1)
    if (sources < 0).any():
        action, state = np.argwhere(sources < 0)[0]
        raise checks.InputError(
            f"movements[{action}] is not a permutation, as nothing moves to state {state}; "
            "use transition= for such an action"
        )
    return jnp.asarray(sources)
