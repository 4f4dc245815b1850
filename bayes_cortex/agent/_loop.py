"""The one loop of a learner and a response, which scores recorded responses or draws new ones."""

import equinox as eqx
import jax
import jax.numpy as jnp

from bayes_cortex.agent._agent import Agent, Script, at_trial, has_trends
from bayes_cortex.agent._modes import Mode
from bayes_cortex.core._abilities import FastForm, runs_in_turn
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._types import Flag, Tree
from bayes_cortex.engine._gradient import differentiable
from bayes_cortex.engine._members import Job, Parts
from bayes_cortex.engine._run import state_size
from bayes_cortex.engine._scan import advance


def play(agent: Agent, script: Script, mode: Mode) -> Tree:
    """Play every block from its start. Return what `mode` gives at each trial: [blocks, steps].

    A script of one block is played by each row of the agent's parameters.
    """
    learner = agent.learner.module
    job = _Play(
        state_size(learner), runs_in_turn(learner), mode, agent.columns, agent.responds_first
    )
    return differentiable(job, (agent.learner, agent.response), script)


class _Play(Job):
    """One block. Its parts are the learner and the response."""

    mode: Mode
    columns: tuple[str, ...] = eqx.field(static=True)
    responds_first: bool = eqx.field(static=True)

    def run(self, parts: Parts, data: Script, is_quick: bool) -> Tree:
        def learn(learner: Updater, state: Tree, now: Script) -> tuple[Tree, Output, Script]:
            now = self.mode.observe(learner, state, now)
            return *advance(learner, state, now.observation, None, now.observed), now

        def respond(output: Output, previous: Tree, now: Script) -> tuple[Tree, Script, Tree]:
            response = at_trial(parts[1], now.terms)
            reading = response.reading(output)
            trial, result = self.mode.respond(self.columns, response, reading, previous, now)
            return response.remember(previous, reading, trial), now._replace(trial=trial), result

        def step(carry: Tree, now: Script) -> tuple[Tree, Tree]:
            (state, output, previous), learner = carry, at_trial(parts[0], now.terms)
            if self.responds_first:
                if has_trends(parts[0]):  # The state's belief under this trial's parameters.
                    output = eqx.tree_at(lambda x: x.belief, output, learner.peek(state))
                previous, now, result = respond(output, previous, now)
                state, output, _ = learn(learner, state, now)
            else:
                state, after, now = learn(learner, state, now)
                previous, _, result = respond(after, previous, now)
            return (state, output, previous), result

        (learner, response), first = map(at_trial, parts), jax.tree.map(lambda x: x[0], data)
        state, output = _start(learner), None
        if is_quick:
            state = learner.shortcut(state, data.observation)[0]
        if self.responds_first:  # The output before anything is seen.
            output = advance(learner, state, first.observation, jnp.zeros((), bool), None)[1]
        results = jax.lax.scan(step, (state, output, response.init(first.trial)), data)[1]
        return results if data.summed is None else jnp.where(data.summed, results, 0).sum()

    def may_be_quick(self, parts: Parts, data: Script) -> Flag | None:
        # A shortcut is proved for observations and parameters that are known beforehand.
        if self.mode.changes_observations or has_trends(parts[0]):
            return None
        if not isinstance(learner := at_trial(parts[0]), FastForm):
            return None
        offer = learner.shortcut(_start(learner), data.observation)
        return None if offer is None else offer[1]


def _start(learner: Updater) -> Tree:
    return learner.init(jax.random.key(0))


@eqx.filter_jit  # Only its shapes are wanted, and this keeps them.
def first_output(learner: Updater, observations: Tree) -> Output:
    return learner.step(_start(learner), jax.tree.map(lambda x: x[0, 0], observations))[1]
