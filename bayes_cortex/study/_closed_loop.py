"""Play a bandit, where each choice decides what is seen."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._parameters import replace
from bayes_cortex.core._types import Key, Tree
from bayes_cortex.engine._scan import advance
from bayes_cortex.study._study import Study, Values


@eqx.filter_jit
def played(
    study: Study, values: Values, payoffs: Float[Array, "blocks steps arms"], key: Key
) -> Int[Array, "blocks steps"]:
    """The choices of each block's model, whose first response picks the arm."""
    batch, _, response, own = study.settled(values)

    def block(model: Updater, own: Values, payoffs: Array, key: Key) -> Array:
        parts = replace(response, own)._parts
        chooser = next((x for x in parts if x.column == "response"), None)
        if chooser is None:
            raise checks.InputError("simulating a bandit needs a choice among its responses")

        def step(carry: Tree, now: Tree) -> tuple[Tree, Array]:
            (state, output, previous), (pays, key) = carry, now
            arm = chooser._next(key, chooser.reading(output), previous).astype(jnp.int32)
            return (*model.step(state, jnp.stack([arm, pays[arm]], dtype=pays.dtype)), arm), arm

        start = advance(
            model, model.init(jax.random.key(0)), payoffs[0, :2] * 0, jnp.zeros((), bool), None
        )
        return jax.lax.scan(
            step, (*start, jnp.int32(-1)), (payoffs, jax.random.split(key, len(payoffs)))
        )[1]

    choices: Array = batch.map(block, own, payoffs, jax.random.split(key, len(payoffs)))
    return choices
