"""Arithmetic on logarithms in which zero is exact and gradients are finite.

A logarithm of minus infinity has derivative zero. The derivative with respect to a weight that is
exactly zero can exceed the floating type; it then saturates near the type's largest number.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Logs = Float[Array, "..."]


@jax.custom_jvp
def log(x: Float[Array, "..."]) -> Logs:
    return jnp.log(x)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return log(x), dx * jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0)


def finite_or_zero(logs: Logs) -> Logs:
    return jnp.where(jnp.isneginf(logs), 0, logs)


def _ratio(part: Logs, total: Logs) -> Float[Array, "..."]:
    """exp(part - total), which is zero where the total is."""
    ceiling = math.log(jnp.finfo(total.dtype).max) - 10
    ratio = jnp.exp(jnp.minimum(part - finite_or_zero(total), ceiling))
    return jnp.where(jnp.isneginf(total), 0, ratio)


def log_sum(logs: Logs, axis: int = -1, keepdims: bool = False) -> Logs:
    peak = jax.lax.stop_gradient(finite_or_zero(logs.max(axis, keepdims=True)))
    total = log(jnp.exp(logs - peak).sum(axis, keepdims=True)) + peak
    return total if keepdims else total.squeeze(axis)


def log_normalize(logs: Logs, axis: int = -1) -> tuple[Logs, Logs]:
    """Return the distribution and the log of the total. All zeros stay all zeros."""
    peak = jax.lax.stop_gradient(finite_or_zero(logs.max(axis, keepdims=True)))
    shifted = logs - peak
    total = log(jnp.exp(shifted).sum(axis, keepdims=True))
    return shifted - finite_or_zero(total), (total + peak).squeeze(axis)


@jax.custom_jvp
def log_mix(first: Logs, second: Logs, weight: Float[Array, ""]) -> Logs:
    """log((1 - weight) exp(first) + weight exp(second))."""
    return jnp.logaddexp(first + jnp.log1p(-weight), second + jnp.log(weight))


@log_mix.defjvp
def _log_mix_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (first, second, weight), (d_first, d_second, d_weight) = primals, tangents
    total = log_mix(first, second, weight)
    return total, (
        _ratio(first + log(1 - weight), total) * d_first
        + _ratio(second + log(weight), total) * d_second
        + (_ratio(second, total) - _ratio(first, total)) * d_weight
    )
