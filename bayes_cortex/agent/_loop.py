"""The one loop of a learner and a response, which scores recorded responses or draws new ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from bayes_cortex.agent._agent import Agent, Part, Script, Terms
from bayes_cortex.agent._modes import Mode
from bayes_cortex.agent._response import Response
from bayes_cortex.core._abilities import runs_in_turn
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import replace
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._scan import Batch, advance, moved

# Calls `function(module, *rows)` with a part's parameters at a trial, for one block or for all.
Each = Callable[..., Any]


def _one(part: Part, terms: Terms | None, function: Callable[..., Any], *rows: Tree) -> Any:
    return function(replace(part.module, part.values(terms)), *rows)


def _all(part: Part, terms: Terms | None, function: Callable[..., Any], *rows: Tree) -> Any:
    return Batch(part.module, part.values(terms)).map(function, *rows)


def _loop(agent: Agent, mode: Mode, each: Each, lanes: bool, state: Tree, script: Script) -> Tree:
    """Time is the first axis of the script, and of the result."""

    def read(output: Output, terms: Terms | None) -> Tree:
        return each(agent.response, terms, _reading, output)

    def respond(reading: Tree, previous: Tree, now: Script) -> tuple[Tree, Script, Tree]:
        def one(response: Response, reading: Tree, previous: Tree, now: Script) -> Any:
            trial, result = mode.respond(agent.columns, response, reading, previous, now)
            return response.remember(previous, reading, trial), now._replace(trial=trial), result

        return each(agent.response, now.terms, one, reading, previous, now)  # type: ignore[no-any-return]

    def of_learner(function: Callable[..., Any], state: Tree, now: Script) -> tuple[Tree, Output]:
        if not lanes:
            return each(agent.learner, now.terms, function, state, now)  # type: ignore[no-any-return]
        state, output = _one(agent.learner, now.terms, function, state, moved(now, 0, -1))
        return state, moved(output, -1, 0)

    def learn(state: Tree, now: Script) -> tuple[Tree, Script, Output]:
        if mode.changes_observations:
            now = each(agent.learner, now.terms, mode.observe, state, now)
        state, output = of_learner(_advance, state, now)
        return state, now, output

    def step(carry: Tree, now: Script) -> tuple[Tree, Tree]:
        state, output, previous = carry
        if not agent.responds_first:
            state, now, after = learn(state, now)
            previous, _, result = respond(read(after, now.terms), previous, now)
            return (state, None, previous), result
        if agent.learner.has_trends:  # The belief that the state holds under this trial's values.
            belief = of_learner(_peek, state, now)[1]
            output = eqx.tree_at(lambda x: x.belief, output, belief)
        previous, now, result = respond(read(output, now.terms), previous, now)
        state, _, output = learn(state, now)
        return (state, output, previous), result

    first, output = jax.tree.map(lambda x: x[0], script), None
    previous = each(agent.response, None, lambda x, trial: x.init(trial), first.trial)
    if agent.responds_first:
        output = each(agent.learner, None, _standing, state, first.observation)
    start = moved(state, 0, -1) if lanes else state, output, previous
    return jax.lax.scan(step, start, script)[1]


def _reading(response: Response, output: Output) -> Tree:
    return response.reading(output)


def _advance(learner: Updater, state: Tree, now: Script) -> tuple[Tree, Output]:
    return advance(learner, state, now.observation, None, now.observed)


def _peek(learner: Updater, state: Tree, _: Script) -> tuple[Tree, Any]:
    return state, learner.peek(state)


def _standing(learner: Updater, state: Tree, observation: Tree) -> Output:
    """The output before anything is seen."""
    return advance(learner, state, observation, jnp.zeros((), bool), None)[1]


def _start(learner: Updater, *_: Tree) -> Tree:
    return learner.init(jax.random.key(0))


def play(agent: Agent, script: Script, mode: Mode) -> Tree:
    """Play every block from its start. Return what `mode` gives at each trial: [blocks, steps]."""
    if runs_in_turn(agent.learner.module):

        def block(rows: Tree) -> Tree:
            own = agent.with_rows(rows[0])
            return _loop(own, mode, _one, False, _one(own.learner, None, _start), rows[1])

        return jax.lax.map(block, (agent.rows, script))

    batch = Batch(agent.learner.module, agent.learner.values())
    states, by_step = batch.map(_start, script.trial), moved(script, 0, 1)

    def from_(states: Tree) -> Tree:
        return moved(_loop(agent, mode, _all, batch.takes_lanes(states), states, by_step), 1, 0)

    # A shortcut is proved for observations and parameters that are known beforehand.
    is_known = not (mode.changes_observations or agent.learner.has_trends)
    if (offer := batch.shortcut(states, script.observation) if is_known else None) is None:
        return from_(states)
    return jax.lax.cond(offer[1], partial(from_, offer[0]), partial(from_, states))


@eqx.filter_jit  # Only its shapes are wanted, and this keeps them.
def first_output(learner: Updater, observations: Tree) -> Output:
    return learner.step(_start(learner), jax.tree.map(lambda x: x[0, 0], observations))[1]
