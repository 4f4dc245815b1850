"""Run a kernel over any batch of inputs, a cache-sized set of lanes at a time."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core._types import Flag, Numbers, Tree
from bayes_cortex.models.hierarchy._level import Mode
from bayes_cortex.models.hierarchy._network import Network
from bayes_cortex.models.parts._fusion import laid_out

# Takes the network, its log weights, the bottom log-likelihoods and any settings. Every array that
# it returns has the lanes last.
Kernel = Callable[..., Tree]

_NUMBERS_AT_ONCE, _BLOCK = 500_000, 128
_FEWEST_LANES, _MOST_LANES = 16, 256
# An accelerator takes this many numbers at once.
_WIDE_NUMBERS = 2**26


def positive_levels(network: Network) -> tuple[int, ...]:
    """The levels whose tables are known to be full, and far enough from underflow."""
    return tuple(
        height
        for height, level in enumerate(network.levels)
        if level._layout == "full" and not checks.is_traced(level.weights)
        if (weights := np.asarray(level.weights)).min() > 1e-15 * level._size * weights.max()
    )


def over_inputs(
    kernel: Kernel,
    network: Network,
    inputs: Numbers,
    log_likelihood: Numbers,
    mode: Mode,
    *settings: Any,
) -> Tree:
    """Apply `kernel` to inputs with any leading axes, which then lead in every result."""
    if not isinstance(network, Network):
        raise checks.InputError(f"network must be a Network, but is {network!r:.60}")
    checks.one_of("mode", mode, "sum", "max", "pool")
    if (inputs is None) == (log_likelihood is None):
        raise checks.InputError("give either inputs or log_likelihood")
    if inputs is not None:
        data, rank = network._checked(inputs), len(network.input_shape)
    else:
        data, rank = checks.floats("log_likelihood", log_likelihood), 2
        shape = (*data.shape[:-2], network.shape[0], network.levels[0]._size)
        checks.require_shape("log_likelihood", data, shape, "one per bottom node and coincidence")
        if not checks.is_traced(data) and not np.asarray(data).max(initial=0) < np.inf:
            checks.require(
                "log_likelihood", data, np.asarray(data) < np.inf, "must be below infinity"
            )
    if not data.size:
        raise checks.InputError("there are no inputs")
    return _map(kernel, network, data, data.shape[:-rank], inputs is None, mode, settings)


def _lanes(network: Network) -> int:
    """As many as fit a CPU's cache, or fill an accelerator."""
    numbers = sum(level._nodes * (level._size + level._groups) for level in network.levels)
    if jax.default_backend() != "cpu":
        return max(_WIDE_NUMBERS // numbers, _FEWEST_LANES)
    return min(max(_NUMBERS_AT_ONCE // numbers // 16 * 16, _FEWEST_LANES), _MOST_LANES)


def _lanes_first(array: Array, always: Flag) -> Array:
    """Transpose. XLA would read a large array once for each lane, so that goes block by block."""
    *shape, lanes = array.shape
    if array.size <= _NUMBERS_AT_ONCE or jax.default_backend() != "cpu":
        return jnp.moveaxis(array, -1, 0)

    def within_blocks(array: Array) -> Array:
        rows = jnp.pad(array.reshape(-1, lanes), [(0, -math.prod(shape) % _BLOCK), (0, 0)])
        return rows.reshape(-1, _BLOCK, lanes).swapaxes(1, 2)

    rows = laid_out(always, within_blocks, array).swapaxes(0, 1).reshape(lanes, -1)
    return rows[:, : math.prod(shape)].reshape(lanes, *shape)


@eqx.filter_jit
def _map(
    kernel: Kernel,
    network: Network,
    data: Array,
    batch: tuple[int, ...],
    is_likelihood: bool,
    mode: Mode,
    settings: tuple[Any, ...],
) -> Tree:
    size = math.prod(batch)
    data = data.reshape(size, *(data.shape[-2:] if is_likelihood else [-1]))
    weights = [level._log_weights(mode) for level in network.levels]
    lanes = min(_lanes(network), size)

    def run(start: Any) -> Tree:
        part = jnp.moveaxis(jax.lax.dynamic_slice_in_dim(data, start, lanes), 0, -1)
        bottom = (
            edges.settled(part.astype(network.prior.dtype))
            if is_likelihood
            else network._sense(part)
        )
        result = kernel(network, weights, bottom, mode, *settings)
        return jax.tree.map(lambda leaf: _lanes_first(leaf, network.levels[0]._always), result)

    def write(chunk: Array, results: Tree) -> Tree:
        # The last chunk overlaps the one before it, so that nothing has to be padded.
        start = jnp.minimum(chunk * lanes, size - lanes)
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, start, 0),
            results,
            jax.checkpoint(run)(start),
        )

    if lanes == size:
        results = run(0)
    else:
        empty = jax.tree.map(
            lambda x: jnp.empty((size, *x.shape[1:]), x.dtype), jax.eval_shape(run, 0)
        )
        results = jax.lax.fori_loop(0, math.ceil(size / lanes), write, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)
