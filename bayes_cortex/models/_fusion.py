"""Control over which operations XLA fuses into one loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayes_cortex.core._types import Flag


def apart(always: Flag, function: Callable[..., Array], *arguments: Any) -> Array:
    """Compute `function` in a loop of its own. `always` is true, but the compiler must not know.

    XLA ignores optimisation barriers on a CPU, and would fuse a transposition or a reduction into
    its neighbours, where it runs an element at a time. It does not fuse across a conditional.
    """
    outline = jax.eval_shape(function, *arguments)
    # The result crosses flat, or a transposition would become a mere change of layout.
    flat: Array = jax.lax.cond(
        always,
        lambda *inputs: function(*inputs).ravel(),
        lambda *_: jnp.zeros(outline.size, outline.dtype),
        *arguments,
    )
    return flat.reshape(outline.shape)
