"""A node's variables by cortical layer and column (George 2008, sections 4.6 and 4.7)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.core._logspace import log_normalize
from bayes_cortex.core._steps import as_arrays, steps_of
from bayes_cortex.core._types import Tree
from bayes_cortex.models.hierarchy._dynamic import DynamicNetwork, DynamicState, Timed

Columns = Float[Array, "steps columns"]
Cells = Float[Array, "steps chains columns"]


class Microcircuit(eqx.Module):
    """Activities over time. A column is a coincidence, and each population sums to 1 or is silent.

    Attributes:
        feedback: Layer 1, the parent's message about each chain.
        sequence: Layer 2/3, the feed-forward sequence cells (alpha, Eq. 4.3).
        sequence_with_feedback: Layer 2/3, those that also read layer 1 (the terms of Eq. 4.5).
        output: Layer 2/3, the cells that pool a chain for the parent (Eq. 4.2).
        coincidence: Layer 4, the stellate cells (Eq. 4.1).
        belief: Layer 5, the regular-spiking cells (Eq. 4.5).
        timed_belief: Layer 5, the bursting cells: the belief, at the steps where this node moves.
        to_children: Layer 6, for each child, the belief in each of its chains (Eq. 4.8).
    """

    feedback: Float[Array, "steps chains"]
    sequence: Cells
    sequence_with_feedback: Cells
    output: Float[Array, "steps chains"]
    coincidence: Columns
    belief: Columns
    timed_belief: Columns
    to_children: tuple[Float[Array, "steps child_chains"], ...]


def microcircuit(
    model: DynamicNetwork, observations: Tree, level: int, index: int = 0
) -> Microcircuit:
    """Record one node while `model` follows a sequence. `bc.plot.microcircuit` draws a step."""
    model.network._check_place(level, index)
    observations = as_arrays(observations)
    timed = model.prepare(observations, steps_of(observations, 1, None, None))
    return _record(model, timed, level, index)


def _activity(logs: Array) -> Array:
    return jnp.exp(log_normalize(logs.ravel())[0]).reshape(logs.shape)


@eqx.filter_jit
def _record(model: DynamicNetwork, timed: Timed, height: int, index: int) -> Microcircuit:
    levels = model.network.levels
    level, row = levels[height], index % len(levels[height]._sizes)
    columns, chains, states, _ = level._sizes[row]

    def step(state: DynamicState, now: Timed) -> tuple[DynamicState, Any]:
        state, output, variables = model._step(state, now, observed=True)
        alpha = jnp.full((chains, columns), -jnp.inf, state.belief.dtype)
        cells = level._group[row, :states], level._member[row, :states]
        alpha = alpha.at[cells].set(state.alpha[height][index, :states, 0])
        feedback = variables.down[height][index, :chains, 0]
        combined = _activity(alpha + feedback[:, None])
        belief = combined.sum(axis=0)
        to_children = []
        for child, (below, node) in enumerate(model.network._children[height][index]):
            assert level._coincidences is not None
            size = levels[below]._sizes[node % len(levels[below]._sizes)][1]
            to_children.append(
                jax.ops.segment_sum(belief, level._coincidences[row, :columns, child], size)
            )
        return state, Microcircuit(
            _activity(feedback),
            _activity(alpha),
            combined,
            _activity(alpha).sum(axis=1),
            _activity(variables.likelihoods[height][index, :columns, 0]),
            belief,
            jnp.where(output.restart >= height, belief, 0),
            tuple(to_children),
        )

    circuit: Microcircuit = jax.lax.scan(step, model.init(jax.random.key(0)), timed)[1]
    return circuit
