"""Gathers and segment reductions on arrays of [nodes, rows, lanes].

The batch is the last axis, so each index moves a contiguous run of numbers. An index has a row for
each node, or one row that all nodes share.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _logspace as logspace

Rows = Float[Array, "nodes rows lanes"]
RowIndex = Int[Array, "#nodes rows"]


def flat_take(flat: Float[Array, "rows lanes"], index: Int[Array, "..."]) -> Array:
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def flat_sum(values: Array, index: Int[Array, "..."], size: int) -> Float[Array, "size lanes"]:
    start = jnp.zeros((size, values.shape[-1]), values.dtype)
    return start.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def flat_log_sum(logs: Array, index: Int[Array, "..."], size: int, maximum: bool) -> Array:
    """Sum exactly in log space, or take the maximum. An empty segment gives minus infinity."""
    start = jnp.full((size, logs.shape[-1]), -jnp.inf, logs.dtype)
    peak = start.at[index].max(
        logs if maximum else jax.lax.stop_gradient(logs),
        mode="promise_in_bounds",
        wrap_negative_indices=False,
    )
    if maximum:
        return peak
    peak = logspace.finite_or_zero(peak)
    return logspace.log(flat_sum(jnp.exp(logs - flat_take(peak, index)), index, size)) + peak


def _flatten(index: RowIndex, nodes: int, size: int) -> Int[Array, "nodes rows"]:
    return jnp.arange(nodes, dtype=index.dtype)[:, None] * size + index


def take(values: Rows, index: RowIndex) -> Rows:
    nodes, size, lanes = values.shape
    return flat_take(values.reshape(-1, lanes), _flatten(index, nodes, size))


def add(values: Rows, index: RowIndex, size: int) -> Rows:
    nodes, _, lanes = values.shape
    return flat_sum(values, _flatten(index, nodes, size), nodes * size).reshape(nodes, size, lanes)


def log_add(logs: Rows, index: RowIndex, size: int, maximum: bool = False) -> Rows:
    nodes, _, lanes = logs.shape
    flat = flat_log_sum(logs, _flatten(index, nodes, size), nodes * size, maximum)
    return flat.reshape(nodes, size, lanes)


def log_normalized(weights: Float[Array, "nodes rows"], index: RowIndex, size: int) -> Rows:
    """The logs of weights that have been scaled to sum to 1 in each segment, as one lane."""
    totals = take(add(weights[..., None], index, size), index)
    return logspace.log(weights[..., None] / jnp.where(totals > 0, totals, 1))
