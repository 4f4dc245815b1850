"""Learners for a bandit. An observation is the pair (arm, outcome), and the belief is over the
arms' mean outcomes."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import environment_of
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Key, Scalar, Tree
from bayes_cortex.models.adapters._adapter import (
    Adapter,
    moments,
    passed_on,
    share_of_doubt,
    shortcut_of,
)
from bayes_cortex.models.updating._evidence import Evidence


class _OfArms(Adapter):
    arms: int = eqx.field(static=True)

    def prepare(self, observations: Tree, steps: Steps) -> Float[Array, "*steps 2"]:
        pairs = checks.numeric("observations", observations)
        checks.require_shape(
            "observations", pairs, (*steps.shape, 2), "an arm and an outcome a step"
        )
        pairs = steps.without_unseen(pairs)
        checks.indices("choice", pairs[..., 0], self.arms, "arms")
        if not checks.is_traced(pairs):
            checks.require("outcome", pairs[..., 1], np.isfinite(pairs[..., 1]), "must be finite")
        return jnp.asarray(pairs, float)

    def _chosen(self, observation: Tree) -> Bool[Array, " arms"]:
        return jnp.arange(self.arms, dtype=jnp.int32) == jnp.asarray(observation[0], jnp.int32)


class EachArm(_OfArms):
    """A copy of one learner for each arm. For the arms that were not chosen, time passes.

    Args:
        model: Any learner of one number that has `skip` and `peek`.
        arms: Their number.
    """

    def __init__(self, model: Updater, arms: int) -> None:
        self._wrapped, self.arms = model, checks.count("arms", arms, 2)

    def init(self, key: Key) -> Tree:
        return jax.vmap(self._wrapped.init)(jax.random.split(key, self.arms))

    def step(self, states: Tree, observation: Tree) -> tuple[Tree, Output]:
        def one(state: Tree, chosen: Flag) -> Tree:
            moved, waited = (
                x(state, observation[1]) for x in (self._wrapped.step, self._wrapped.skip)
            )
            return select(chosen, moved, waited)

        states, outputs = jax.vmap(one)(states, self._chosen(observation))
        return states, passed_on(outputs, self.peek(states), outputs.surprise.sum())

    def shortcut(self, states: Tree, observations: Tree) -> tuple[Tree, Flag] | None:
        if environment_of(self._wrapped)[0] is not None:  # It takes evidence that is prepared.
            return None
        offer = jax.vmap(lambda x: shortcut_of(self._wrapped, x, observations[:, 1]))(states)
        return None if offer is None else (offer[0], offer[1].all())

    def skip(self, states: Tree, observation: Tree) -> tuple[Tree, Output]:
        states, outputs = jax.vmap(self._wrapped.skip, (0, None))(states, jnp.zeros(()))
        return states, passed_on(outputs, self.peek(states), outputs.surprise.sum())

    def peek(self, states: Tree) -> Gaussian:
        def one(state: Tree) -> tuple[Array, Array]:
            belief = self._wrapped.peek(state)
            if belief is None:
                raise checks.InputError("a learner for each arm needs a peek method")
            mean, variance = moments(self._wrapped, belief)
            return mean, variance * share_of_doubt(self._wrapped, state)

        means, variances = jax.vmap(one)(states)
        return Gaussian(means[:, 0], jnp.diag(variances[:, 0]))


class BetterOutput(Output):
    better: Categorical


class BetterArm(_OfArms):
    """An updater whose states say which arm is the better one, as in reversal learning.

    That arm pays `centre` + `gap` on average, and the others `centre` - `gap`, with normal `noise`.
    So a loss on one arm speaks for the others. The output `better` is the belief over the states.
    """

    centre: Scalar = parameter("real")
    gap: Scalar = parameter("positive", prior=(math.log(0.25), 1.5, 1))
    noise: Scalar = parameter("positive", prior=(math.log(0.5), 1.5, 1))

    def __init__(self, model: Updater, centre: float, gap: float, noise: float) -> None:
        self._wrapped, self.arms = model, model.world.states
        self.centre, self.gap, self.noise = (jnp.asarray(x, float) for x in (centre, gap, noise))

    def _logs(self, observation: Tree) -> Float[Array, " arms"]:
        expected = self.centre + jnp.where(self._chosen(observation), self.gap, -self.gap)
        return -(((observation[1] - expected) / self.noise) ** 2) / 2  # type: ignore[no-any-return]

    def shortcut(self, state: Tree, observations: Tree) -> tuple[Tree, Flag] | None:
        logs = jax.vmap(self._logs)(observations)
        return shortcut_of(self._wrapped, state, Evidence(log_likelihood=logs))

    def step(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        state, output = self._wrapped.step(state, Evidence(log_likelihood=self._logs(observation)))
        surprise = output.surprise + jnp.log(self.noise) + math.log(2 * math.pi) / 2
        return state, BetterOutput(self.peek(state), surprise, output.belief)  # type: ignore[arg-type]

    def skip(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        state, output = self._wrapped.skip(state, None)
        return state, BetterOutput(self.peek(state), output.surprise, output.belief)  # type: ignore[arg-type]

    def peek(self, state: Tree) -> Gaussian:
        probs = self._wrapped.peek(state).probs  # type: ignore[union-attr]
        # Each variance is p times the others' sum, since 1 - p would round to 0.
        pairs = jnp.outer(probs, probs) * (1 - jnp.eye(self.arms, dtype=probs.dtype))
        cov = 4 * self.gap**2 * (jnp.diag(pairs.sum(axis=1)) - pairs)
        return Gaussian(self.centre + self.gap * (2 * probs - 1), cov)
