"""The compiled loop over steps, for one sequence or for a batch."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import replace
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Key, Tree

# An output with at least this many bytes a step is written straight into its place in the result.
# Below it the scattered writes cost more than one transposition at the end.
_WIDE_BYTES = 128


def select(flag: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def advance(
    model: Updater, state: Tree, observation: Tree, real: Flag | None, observed: Flag | None
) -> tuple[Tree, Output]:
    """One step, which may be padding (not `real`) or not `observed`."""
    result = model.step(state, observation)
    if observed is not None:
        result = select(observed, result, model.skip(state, observation))
    if real is not None:
        belief = model.peek(state)
        idle = jax.tree.map(jnp.zeros_like, result[1])
        idle = eqx.tree_at(lambda o: o.belief, idle, result[1].belief if belief is None else belief)
        result = select(real, result, (state, idle))
    return result


def scan(model: Updater, state: Tree, observations: Tree, steps: Steps) -> tuple[Tree, Output]:
    return jax.lax.scan(
        lambda state, inputs: advance(model, state, *inputs),
        state,
        (observations, steps.mask, steps.observed),
    )


class Batch(eqx.Module):
    """One model for many sequences, with `varying` parameters that have a row for each."""

    model: Updater
    varying: dict[str, Array]

    def map(self, function: Callable[..., Any], *batched: Tree) -> Any:
        """Apply `function(model, *row)` to each sequence's model and row of `batched`."""
        return jax.vmap(lambda values, *row: function(replace(self.model, values), *row))(
            self.varying, *batched
        )

    def init(self, keys: Key) -> Tree:
        return self.map(lambda model, key: model.init(key), keys)

    def shortcut(self, states: Tree, observations: Tree) -> tuple[Tree, Flag] | None:
        offer = self.map(lambda model, *row: model._shortcut(*row), states, observations)
        return None if offer is None else (offer[0], offer[1].all())

    def scan(
        self,
        states: Tree,
        observations: Tree,
        steps: Steps,
        keep: Callable[[Output], Tree] = lambda output: output,
    ) -> tuple[Tree, Tree]:
        """Return the last states, and `keep` of each output as [sequences, steps, ...]."""

        def step(model: Updater, *row: Tree) -> tuple[Tree, Tree]:
            state, output = advance(model, *row)
            return state, keep(output)

        def step_all(states: Tree, inputs: Tree) -> Any:
            return self.map(step, states, *inputs)

        size, length = steps.shape
        inputs = jax.tree.map(_swap, (observations, steps.mask, steps.observed))
        one_step = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        kept = jax.eval_shape(step_all, states, one_step)[1]
        is_wide = jax.tree.map(lambda x: x.size * x.dtype.itemsize >= _WIDE_BYTES * size, kept)
        results = jax.tree.map(
            lambda x: jnp.empty((size, length, *x.shape[1:]), x.dtype), eqx.filter(kept, is_wide)
        )

        def body(carry: Tree, inputs: Tree) -> tuple[Tree, Tree]:
            states, results, time = carry
            states, kept = step_all(states, inputs)
            wide, narrow = eqx.partition(kept, is_wide)
            if length:
                results = jax.tree.map(
                    lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, time, 1),
                    results,
                    wide,
                )
            return (states, results, time + 1), narrow

        (states, results, _), narrow = jax.lax.scan(body, (states, results, 0), inputs)
        return states, eqx.combine(results, jax.tree.map(_swap, narrow))


def _swap(array: Array) -> Array:
    return jnp.swapaxes(array, 0, 1)
