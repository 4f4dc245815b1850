"""The loop of gradient descent by which the models tune their own settings and tables."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from bayes_cortex.core._types import Tree
from bayes_cortex.engine._progress import progress


def descend(
    gradient: Callable[[Tree, Any], Tree],
    values: Tree,
    batches: Sequence[Any],
    *,
    label: str,
    step_size: float,
    optimizer: Any = None,
    bounds: tuple[Tree, Tree] | None = None,
    progress_bar: bool = True,
) -> Tree:
    """Take a step against `gradient(values, batch)` for each batch, and return the last values.

    Args:
        step_size: Adam's first, which decays to zero.
        optimizer: One from Optax, in place of Adam.
        bounds: The least and the most that the values may be.
    """
    import optax

    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(step_size, len(batches)))

    @jax.jit
    def step(values: Tree, state: Tree, gradients: Tree) -> tuple[Tree, Tree]:
        updates, state = optimizer.update(gradients, state, values)
        values = optax.apply_updates(values, updates)
        return optax.projections.projection_box(values, *bounds) if bounds else values, state

    state = optimizer.init(values)
    with progress(label, len(batches), progress_bar) as advance:
        for batch in batches:
            values, state = step(values, state, gradient(values, batch))
            advance(1)
    return values
