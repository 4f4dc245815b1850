"""What the loop does with a response's distribution: score the recorded response, or draw one."""

import abc
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped
from numpyro.distributions import Distribution

from bayes_cortex.agent._agent import Script
from bayes_cortex.agent._response import Response, distributions
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Scalar, Tree
from bayes_cortex.engine._scan import Batch

Names = tuple[str, ...]
_DRAWS_OF_A_MEAN = 200


class Environment(Protocol):
    """The part of a `Task` that runs inside the loop."""

    def shown_to(self, model: Updater, trial: Trial) -> Tree: ...
    def outcome(self, key: Key, trial: Trial) -> dict[str, Array]: ...


class Mode(eqx.Module):
    """Each method sees one trial of one block."""

    @abc.abstractmethod
    def respond(
        self, columns: Names, response: Response, reading: Tree, previous: Tree, now: Script
    ) -> tuple[Trial, Tree]:
        """The trial as it is to be remembered and learned from, and the loop's result for it."""

    @property
    def changes_observations(self) -> bool:
        return False

    def observe(self, learner: Updater, state: Tree, now: Script) -> Script:
        """`now`, with what the learner is about to see."""
        return now


class Score(Mode):
    """Gives each trial's log-likelihood, which is 0 without a response."""

    def respond(
        self, columns: Names, response: Response, reading: Tree, previous: Tree, now: Script
    ) -> tuple[Trial, Tree]:
        return now.trial, sum(_terms(columns, response, reading, previous, now).values())


class Describe(Mode):
    """Gives each column's log-likelihood, and its mean whatever the earlier responses were."""

    def respond(
        self, columns: Names, response: Response, reading: Tree, previous: Tree, now: Script
    ) -> tuple[Trial, Tree]:
        fresh = distributions(response, reading, now.trial, response.init(now.trial))
        means = {name: _mean(x) for name, x in fresh.items()}
        return now.trial, (_terms(columns, response, reading, previous, now), means)


class Draw(Mode):
    """Gives a new value for each of the response's columns.

    Attributes:
        replayed: The columns whose real values stay in the trial, for all that follows them.
    """

    replayed: Names = eqx.field(static=True, default=())

    def respond(
        self, columns: Names, response: Response, reading: Tree, previous: Tree, now: Script
    ) -> tuple[Trial, Tree]:
        assert now.key is not None
        trial, drawn = now.trial, {}
        world, *keys = jax.random.split(now.key, 1 + len(columns))
        for name, key in zip(columns, keys, strict=True):
            drawn[name] = _by_column(columns, response, reading, trial, previous)[name].sample(key)
            if name not in self.replayed:
                trial = trial.with_values({name: drawn[name]})
            # With one key, what the task has answered already comes out the same again.
            answer = self.answer(world, trial)
            trial, drawn = trial.with_values(answer), drawn | answer
        return trial, drawn

    def answer(self, key: Key, trial: Trial) -> dict[str, Array]:
        return {}


class Interact(Draw):
    """The task answers each drawn response, and the learner sees the result."""

    task: Any = eqx.field(kw_only=True)

    @property
    def changes_observations(self) -> bool:
        return True

    def answer(self, key: Key, trial: Trial) -> dict[str, Array]:
        return dict(self.task.outcome(key, trial))

    def observe(self, learner: Updater, state: Tree, now: Script) -> Script:
        return now._replace(observation=_prepared(self.task, learner, now.trial), observed=None)


class Imagine(Mode):
    """Draws each observation from the learner's own forecast.

    Attributes:
        outcomes: Every symbol; or with `widths`, the middle of each cell of a grid.
    """

    task: Any
    column: str = eqx.field(static=True)
    outcomes: Shaped[Array, " outcomes"]
    widths: Float[Array, " outcomes"] | None

    @property
    def changes_observations(self) -> bool:
        return True

    def observe(self, learner: Updater, state: Tree, now: Script) -> Script:
        def seeing(value: Array) -> Script:
            trial = now.trial.with_values({self.column: value})
            return now._replace(trial=trial, observation=_prepared(self.task, learner, trial))

        def surprise(learner: Updater, value: Array) -> Scalar:
            return learner.step(state, seeing(value).observation)[1].surprise

        assert now.key is not None
        pick, place = jax.random.split(now.key)
        logs = jnp.nan_to_num(-Batch(learner, {}).map(surprise, self.outcomes), nan=-jnp.inf)
        if self.widths is None:
            return seeing(self.outcomes[jax.random.categorical(pick, logs)])
        cell = jax.random.categorical(pick, logs + jnp.log(self.widths))
        return seeing(self.outcomes[cell] + self.widths[cell] * (jax.random.uniform(place) - 0.5))

    def respond(
        self, columns: Names, response: Response, reading: Tree, previous: Tree, now: Script
    ) -> tuple[Trial, Tree]:
        return now.trial, {self.column: now.trial[self.column]}


def _prepared(task: Environment, learner: Updater, trial: Trial) -> Tree:
    sequence = jax.tree.map(lambda x: jnp.asarray(x)[None], task.shown_to(learner, trial))
    return jax.tree.map(lambda x: x[0], learner.prepare(sequence, Steps((1,))))


def _by_column(columns: Names, response: Response, *given: Any) -> dict[str, Distribution]:
    found = distributions(response, *given)
    if set(found) != set(columns):
        raise InputError(
            f"{type(response).__name__}.distribution must give one distribution for each of "
            f"{list(columns)}, but gives {list(found)}"
        )
    return found


def _terms(
    columns: Names, response: Response, reading: Tree, previous: Tree, now: Script
) -> dict[str, Scalar]:
    scored = now.trial if now.scored is None else now.scored
    found = _by_column(columns, response, reading, now.trial, previous)
    return {x: jnp.where(scored.has(x), _log_prob(found[x], scored[x]), 0) for x in columns}


def _log_prob(distribution: Distribution, value: Array) -> Scalar:
    """A column of numbers may hold options, which NumPyro takes as integers only."""
    if not distribution.has_enumerate_support or value.dtype.kind == "i":
        return jnp.asarray(distribution.log_prob(value))
    return jnp.where(value % 1 == 0, distribution.log_prob(value.astype(jnp.int32)), -jnp.inf)


def _mean(distribution: Distribution) -> Scalar:
    if distribution.has_enumerate_support:  # NumPyro gives a Categorical no mean.
        options = distribution.enumerate_support()
        chances = jnp.exp(distribution.log_prob(options))
        return jnp.sum(chances * options.astype(chances.dtype))
    try:
        return jnp.asarray(distribution.mean, float)
    except NotImplementedError:
        return jnp.mean(distribution.sample(jax.random.key(0), (_DRAWS_OF_A_MEAN,)))
