"""One sequence, parallel in time.

The model finds every state by an associative scan. Its own `step` then runs from all of them at
once, which gives the outputs, and shows whether each state leads to the next.
"""

from functools import partial

import jax
import jax.numpy as jnp

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._abilities import Associative
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Tree
from bayes_cortex.engine._jit import jit_arrays
from bayes_cortex.engine._keep import trimmed
from bayes_cortex.engine._scan import kept_step
from bayes_cortex.engine._trace import Trace

# Composing two steps costs the cube of the size, and each step's matrix is held in memory.
_MOST_STATES, _MOST_ENTRIES = 64, 2**26


def worth_it(model: Updater, steps: Steps) -> bool:
    if not isinstance(model, Associative):
        return False
    size = model.composed_size
    return size <= _MOST_STATES and steps.shape[0] * size**2 <= _MOST_ENTRIES


def at_once(
    model: Updater,
    state: Tree,
    seed: Tree,
    observations: Tree,
    steps: Steps,
    keep: frozenset[str] | None,
) -> Trace | None:
    """None if the scan is not exact here, as after impossible evidence or from a vague prior."""
    if not isinstance(model, Associative):
        raise checks.InputError(
            f"parallel=True needs Bayes or Kalman; the steps of {type(model).__name__} must be "
            "taken in turn"
        )
    if checks.is_traced((model, state, seed, observations, steps)):
        raise checks.InputError(
            "parallel=True checks its result, which it cannot do under jit, grad or vmap"
        )
    limits.fits(
        16 * steps.shape[0] * model.composed_size**2, "a parallel run", "pass parallel=False"
    )
    if not steps.shape[0]:
        return None
    trace, exact = _at_once(model, state, seed, observations, steps, keep)
    return trace if exact else None


@jit_arrays
def _at_once(
    model: Associative,
    state: Tree,
    seed: Tree,
    observations: Tree,
    steps: Steps,
    keep: frozenset[str] | None,
) -> tuple[Trace, Flag]:
    state = model.init(checks.key_of(seed)) if state is None else state
    real, observed = (jnp.ones(steps.shape, bool) if x is None else x for x in steps[1:])
    before = model.all_states(state, observations, real, observed)
    step = jax.vmap(partial(kept_step, partial(trimmed, keep), model))
    after, outputs = step(before, (observations, steps.mask, steps.observed))
    exact = model.agree(*(_part(*x) for x in ((after, slice(-1)), (before, slice(1, None)))))
    return Trace(outputs, _part(after, -1), -outputs.surprise.sum(), steps.mask), exact


def _part(states: Tree, index: int | slice) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], states)
