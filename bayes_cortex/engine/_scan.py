"""The compiled loop over steps, for one sequence or for a batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayes_cortex.core._abilities import FastForm, InPlace, runs_in_turn
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import replace
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Key, Tree
from bayes_cortex.engine._lanes import over_lanes, over_rows
from bayes_cortex.engine._members import suits_lanes

# The loop wants time first, and callers want sequences first. Above this many bytes of input and
# output, the transposition is done a few steps at a time, in the cache, and not on whole copies.
_LARGE_BYTES = 8_000_000
# A chunk of steps holds about this many bytes of each sequence's widest array.
_CHUNK_BYTES = 320
# Outputs of more numbers a step cost more to transpose than lanes would save.
_FEW_NUMBERS = 32


def advance(
    model: Updater, state: Tree, observation: Tree, real: Flag | None, observed: Flag | None
) -> tuple[Tree, Output]:
    """One step, which may be padding (not `real`) or not `observed`."""
    if isinstance(model, InPlace):
        flags = (jnp.asarray(True if flag is None else flag) for flag in (real, observed))
        after, output = model.advance(state, observation, *flags)
    else:
        after, output = model.step(state, observation)
        if observed is not None:
            after, output = select(observed, (after, output), model.skip(state, observation))
        if real is not None:
            after = select(real, after, state)
    if real is not None:
        belief = model.peek(after)
        idle = jax.tree.map(jnp.zeros_like, output)
        idle = eqx.tree_at(lambda o: o.belief, idle, output.belief if belief is None else belief)
        output = select(real, output, idle)
    return after, output


def kept_step(
    keep: Callable[[Output], Tree], model: Updater, state: Tree, now: Tree
) -> tuple[Tree, Tree]:
    state, output = advance(model, state, *now)
    return state, keep(output)


def loop(step: Callable[[Tree, Tree], Tree], state: Tree, inputs: Tree, remat: bool) -> Tree:
    """A scan. With `remat`, reverse mode stores a state only once in each square root of steps."""
    length = len(jax.tree.leaves(inputs)[0])
    if not remat or not length:
        return jax.lax.scan(step, state, inputs)
    width, sweep = math.isqrt(length), jax.checkpoint(partial(jax.lax.scan, step))
    whole = length // width * width
    head = jax.tree.map(lambda x: x[:whole].reshape(whole // width, width, *x.shape[1:]), inputs)
    state, kept = jax.lax.scan(sweep, state, head)
    kept = jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), kept)
    if whole == length:
        return state, kept
    state, rest = sweep(state, jax.tree.map(lambda x: x[whole:], inputs))
    return state, jax.tree.map(lambda *parts: jnp.concatenate(parts), kept, rest)


class Batch(eqx.Module):
    """One model for many sequences, with `varying` parameters that have a row for each."""

    model: Updater
    varying: dict[str, Array]

    @property
    def in_turn(self) -> bool:
        return runs_in_turn(self.model)

    def map(self, function: Callable[..., Any], *batched: Tree) -> Any:
        """Apply `function(model, *row)` to each sequence's model and row of `batched`."""

        def one(row: Tree) -> Any:
            return function(replace(self.model, row[0]), *row[1:])

        rows = self.varying, *batched
        return jax.lax.map(one, rows) if self.in_turn else jax.vmap(one)(rows)

    def init(self, keys: Key) -> Tree:
        return self.map(lambda model, key: model.init(key), keys)

    def shortcut(self, states: Tree, observations: Tree) -> tuple[Tree, Flag] | None:
        if not isinstance(self.model, FastForm):
            return None
        offer = self.map(lambda model, *row: model.shortcut(*row), states, observations)
        return None if offer is None else (offer[0], offer[1].all())

    def scan(
        self,
        states: Tree,
        observations: Tree,
        steps: Steps,
        keep: Callable[[Output], Tree] = lambda output: output,
        remat: bool = False,
    ) -> tuple[Tree, Tree]:
        """Return the last states, and `keep` of each output as [sequences, steps, ...]."""
        step, inputs = partial(kept_step, keep), (observations, steps.mask, steps.observed)
        if self.in_turn:
            return self.map(  # type: ignore[no-any-return]
                lambda model, *row: loop(partial(step, model), row[0], row[1], remat),
                states,
                inputs,
            )

        def one(varying: Tree, state: Tree, inputs: Tree) -> tuple[Tree, Tree]:
            return loop(partial(step, replace(self.model, varying)), state, inputs, remat)  # type: ignore[no-any-return]

        size = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(states))
        each = over_rows
        if suits_lanes(size, steps.shape[0]):
            first = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (self.varying, states, inputs)
            )
            kept = jax.tree.leaves(jax.eval_shape(one, *first)[1])
            each = over_lanes if sum(math.prod(x.shape[1:]) for x in kept) <= _FEW_NUMBERS else each
        sweep: Callable[..., tuple[Tree, Tree]] = partial(each, one, self.varying)
        if remat:
            return sweep(states, inputs)
        # The outline and the run share one trace.
        whole: Callable[[Tree, Tree], tuple[Tree, Tree]] = jax.jit(sweep, inline=True)
        outline = jax.eval_shape(whole, states, inputs)[1]
        sizes = [x.size * x.dtype.itemsize for x in jax.tree.leaves((inputs, outline))]
        if sum(sizes) < _LARGE_BYTES:
            return whole(states, inputs)
        width = min(max(_CHUNK_BYTES * math.prod(steps.shape) // max(sizes), 1), steps.shape[1])
        chunks, rest = divmod(steps.shape[1], width)

        def sweep_part(carry: Tree, start: Tree, length: int) -> Tree:
            part = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, length, 1), inputs)
            states, kept = sweep(carry[0], part)
            write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=1)
            return states, jax.tree.map(write, carry[1], kept)

        carry = jax.lax.fori_loop(
            0,
            chunks,
            lambda chunk, carry: sweep_part(carry, chunk * width, width),
            (states, jax.tree.map(jnp.empty_like, outline)),
        )
        states, kept = sweep_part(carry, chunks * width, rest) if rest else carry
        return states, kept


def moved(tree: Tree, source: int, destination: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)
