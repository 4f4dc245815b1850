"""A job over a batch, with a fast derivative by a few parameters. It is every fit's hot path.

Members are independent, so one forward pass for each number of one member's parameters gives every
member's own derivative. Nothing is stored for a backward pass, which is then a weighted sum.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.core._types import Tree
from bayes_cortex.engine._members import Job, Parts, for_each

# Up to this many numbers a member, in the first part and in each other, forward mode is faster.
_FORWARD_LIMITS = 6, 12
# A state of up to this many numbers takes all its tangents in one pass.
_FEW_NUMBERS = 256


def differentiable(job: Job, parts: Parts, data: Tree) -> Tree:
    """As `for_each`. Only the first part's parameters may move the state."""
    return _with_rule((job, parts, data))


def _plain(inputs: tuple[Job, Parts, Tree]) -> Tree:
    return for_each(*inputs)


def _jvp(primals: Tree, tangents: Tree) -> Any:
    ((job, parts, data),), ((of_job, changes, of_data),) = primals, tangents
    counts = [
        sum(x.size for x in jax.tree.leaves(change.module))
        + sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(change.own))
        for change in changes
    ]
    are_few = all(x <= y for x, y in zip(counts, _FORWARD_LIMITS, strict=False))
    if jax.tree.leaves((of_job, of_data)) or not are_few:
        return eqx.filter_jvp(_plain, primals, tangents)
    is_moving = jax.tree.map(lambda _, x: x is not None, parts, changes)

    def with_jacobians(parts: Parts, data: Tree, is_quick: bool, index: int = 0) -> Tree:
        """The result's floats; and its other arrays, with a Jacobian for each part from `index`."""
        if index == len(parts):
            floats, others = eqx.partition(job.run(parts, data, is_quick), eqx.is_inexact_array)
            return floats, [others]
        moving, still = eqx.partition(parts[index], is_moving[index])

        def at(moving: Tree) -> Tree:
            changed = *parts[:index], eqx.combine(moving, still), *parts[index + 1 :]
            return with_jacobians(changed, data, is_quick, index + 1)

        floats, jacobian, rest = _forward(at, moving, not index and job.size > _FEW_NUMBERS)
        return floats, [jacobian, *rest]

    floats, (*jacobians, others) = for_each(job, parts, data, with_jacobians)
    width = len(jax.tree.leaves(floats)[0])
    terms = [
        jax.tree.map(functools.partial(_weighted, _by_member(change, width)), jacobian)
        for change, jacobian, count in zip(changes, jacobians, counts, strict=True)
        if count
    ]
    total = jax.tree.map(lambda *x: functools.reduce(jnp.add, x), *terms)
    return eqx.combine(floats, others), total


def _forward(function: Callable[[Tree], Tree], point: Tree, in_turn: bool) -> tuple[Tree, ...]:
    """Its first result, that one's derivative by each number of `point`, and its second result."""
    leaves, structure = jax.tree.flatten(point)
    if not (count := sum(x.size for x in leaves)):
        value, rest = function(point)
        return value, None, rest

    def along(direction: Float[Array, " count"], point: Tree) -> Any:
        pieces = jnp.split(direction, list(itertools.accumulate(x.size for x in leaves[:-1])))
        tangents = (x.reshape(y.shape).astype(y.dtype) for x, y in zip(pieces, leaves, strict=True))
        return jax.jvp(function, (point,), (jax.tree.unflatten(structure, tangents),), has_aux=True)

    if count == 1:
        value, derivative, rest = along(jnp.ones(1), point)
        return value, jax.tree.map(lambda x: x[None], derivative), rest
    if not in_turn:
        return tuple(jax.vmap(along, (0, None), (None, 0, None))(jnp.eye(count), point))
    # With a copy for each pass, JAX cannot hoist the shared work and store every step of it.
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), point)
    value, jacobian, rest = jax.lax.map(lambda x: along(*x), (jnp.eye(count), copies))
    value, rest = jax.tree.map(lambda x: x[0], (value, rest))
    return value, jacobian, rest


def _by_member(change: Any, width: int) -> list[Float[Array, " members"]]:
    rows = [x[None] for x in jax.tree.leaves(change.module)] + jax.tree.leaves(change.own)
    flat = (jnp.broadcast_to(x.reshape(len(x), -1), (width, x[0].size)) for x in rows)
    return [column for x in flat for column in x.T]


def _weighted(weights: list[Array], jacobian: Float[Array, "members count ..."]) -> Array:
    """It is linear in the weights, so JAX can transpose it."""
    axes = range(1, jacobian.ndim - 1)
    terms = (
        jacobian[:, at] * jnp.expand_dims(x, axes).astype(jacobian.dtype)
        for at, x in enumerate(weights)
    )
    return functools.reduce(jnp.add, terms)


_with_rule: Any = eqx.filter_custom_jvp(_plain)
_with_rule.def_jvp(_jvp)
