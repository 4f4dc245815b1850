"""Arithmetic on logarithms whose derivatives are true at a probability of exactly zero.

A probability that is zero can still grow with a parameter, as at a hazard of 0, and the derivative
of its logarithm cannot say so. Here the tangent of minus infinity is therefore that of the
probability itself. Values are those of `_logspace`, at no extra cost.

Such logarithms may be moved and selected freely, but are combined only by these functions.
`settled` turns them into plain ones, and plain ones into them. A derivative that exceeds the
floating type saturates near its largest number.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.core import _logspace as logspace
from bayes_cortex.core._logspace import Logs, finite_or_zero

Arrays = tuple[Array, ...]
Dual = tuple[Array, Array]


def _ceiling(like: Array) -> float:
    """The log of the largest derivative, which leaves room to add up many of them."""
    return math.log(jnp.finfo(like.dtype).max) - 10


@partial(jax.jit, inline=True)
def _saturate(tangent: Array) -> Array:
    """The identity wherever nothing overflows.

    JAX would refuse to transpose a plain clip, but takes a solver for its own transpose.
    """
    bound = jnp.asarray(math.exp(_ceiling(tangent)), tangent.dtype)
    clipped: Array = jax.lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, x: jnp.clip(x, -bound, bound), symmetric=True
    )
    return clipped


def carried(factor: Logs, tangent: Array) -> Array:
    """exp(factor) times a tangent, which stays finite in both forward and reverse mode."""
    ceiling = _ceiling(factor)
    slope = jnp.exp(jnp.where(factor > ceiling, ceiling, factor))
    product: Array = _saturate(slope * _saturate(tangent))
    return product


@jax.custom_jvp
def settled(logs: Logs) -> Logs:
    """The same logarithms, of which minus infinity has derivative zero."""
    return logs


@settled.defjvp
def _settled_jvp(primals: Arrays, tangents: Arrays) -> Dual:
    return settled(*primals), jnp.where(jnp.isneginf(primals[0]), 0, tangents[0])


@jax.custom_jvp
def log(probs: Float[Array, "..."]) -> Logs:
    return jnp.log(probs)


@log.defjvp
def _log_jvp(primals: Arrays, tangents: Arrays) -> Dual:
    (probs,), (tangent,) = primals, tangents
    return log(probs), tangent * (1 / jnp.where(probs > 0, probs, 1))


@jax.custom_jvp
def exp(logs: Logs) -> Float[Array, "..."]:
    return jnp.exp(logs)


@exp.defjvp
def _exp_jvp(primals: Arrays, tangents: Arrays) -> Dual:
    probs = exp(*primals)
    return probs, tangents[0] * jnp.where(jnp.isneginf(primals[0]), 1, probs)


@jax.custom_jvp
def times(first: Logs, second: Logs) -> Logs:
    """The log of a product."""
    return first + second


@times.defjvp
def _times_jvp(primals: Arrays, tangents: Arrays) -> Dual:
    def part(own: Logs, other: Logs, tangent: Array) -> Array:
        return carried(jnp.where(jnp.isneginf(own) | jnp.isneginf(other), other, 0), tangent)

    first, second = primals
    return times(first, second), part(first, second, tangents[0]) + part(second, first, tangents[1])


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def product(logs: Logs, axis: int) -> Logs:
    """The log of a product along an axis."""
    return logs.sum(axis)


@product.defjvp
def _product_jvp(axis: int, primals: Arrays, tangents: Arrays) -> Dual:
    (logs,), zero = primals, jnp.isneginf(primals[0]).astype(jnp.int32)
    others = jnp.where(zero, finite_or_zero(logs).sum(axis, keepdims=True), 0)
    factor = jnp.where(zero.sum(axis, keepdims=True, dtype=zero.dtype) > zero, -jnp.inf, others)
    return product(logs, axis), carried(factor, tangents[0]).sum(axis)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def total(logs: Logs, axis: int) -> Logs:
    """The log of a sum. The axis is kept."""
    return logspace.log_sum(logs, axis, keepdims=True)


@total.defjvp
def _total_jvp(axis: int, primals: Arrays, tangents: Arrays) -> Dual:
    result = total(primals[0], axis)
    shares = finite_or_zero(primals[0]) - finite_or_zero(result)
    return result, carried(shares, tangents[0]).sum(axis, keepdims=True)


def scaled(logs: Logs, axis: int) -> tuple[Logs, Logs]:
    """Return the logs with their largest at 0, and what was taken out. The axis is kept."""
    peak = jax.lax.stop_gradient(finite_or_zero(logs.max(axis, keepdims=True)))
    return times(logs, -peak), peak


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def normalize(logs: Logs, axis: int) -> tuple[Logs, Logs]:
    """Return the distribution, and the log of the total as a plain logarithm."""
    return logspace.log_normalize(logs, axis)


@normalize.defjvp
def _normalize_jvp(axis: int, primals: Arrays, tangents: Arrays) -> Any:
    shares, whole = normalize(primals[0], axis)
    zero, divisor = jnp.isneginf(shares), jnp.expand_dims(whole, axis)
    # Where all are zero, nothing has a derivative.
    factor = jnp.where(jnp.isneginf(divisor), -jnp.inf, -divisor)
    own = carried(jnp.where(zero, factor, 0), tangents[0])
    growth = (jnp.exp(finite_or_zero(shares)) * own).sum(axis, keepdims=True)
    return (shares, whole), (jnp.where(zero, own, own - growth), growth.squeeze(axis))


@jax.custom_jvp
def add(first: Logs, second: Logs) -> Logs:
    """The log of a sum of two."""
    return jnp.logaddexp(first, second)


@add.defjvp
def _add_jvp(primals: Arrays, tangents: Arrays) -> Dual:
    result = add(*primals)
    first, second = (finite_or_zero(logs) - finite_or_zero(result) for logs in primals)
    return result, carried(first, tangents[0]) + carried(second, tangents[1])


@jax.custom_jvp
def mix(first: Logs, second: Logs, weight: Float[Array, ""]) -> Logs:
    """log((1 - weight) exp(first) + weight exp(second))."""
    return jnp.logaddexp(first + jnp.log1p(-weight), second + jnp.log(weight))


@mix.defjvp
def _mix_jvp(primals: Arrays, tangents: Arrays) -> Dual:
    (first, second, weight), result = primals, mix(*primals)
    unit, ceiling = finite_or_zero(result), _ceiling(result)
    before, after = (jnp.exp(jnp.minimum(logs - unit, ceiling)) for logs in (first, second))
    return result, (
        carried(finite_or_zero(first) + logspace.log(1 - weight) - unit, tangents[0])
        + carried(finite_or_zero(second) + logspace.log(weight) - unit, tangents[1])
        + _saturate((after - before) * _saturate(jnp.full_like(unit, 1) * tangents[2]))
    )


@jax.custom_jvp
def matmul(logs: Float[Array, " n"], matrix: Float[Array, "n m"]) -> Float[Array, " m"]:
    """log(exp(logs) @ matrix), exact however small the entries of either are."""
    return logspace.log_sum(logs[:, None] + jnp.log(matrix), axis=0)


@matmul.defjvp
def _matmul_jvp(primals: Arrays, tangents: Arrays) -> Dual:
    (logs, matrix), result = primals, matmul(*primals)
    unit = finite_or_zero(result)[None]
    shares = finite_or_zero(logs)[:, None] + logspace.log(matrix) - unit
    parts = carried(shares, tangents[0][:, None]) + carried(logs[:, None] - unit, tangents[1])
    return result, parts.sum(axis=0)
