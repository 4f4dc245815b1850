"""One operation on a batch that lies along the last axis."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from bayes_cortex.engine._program import Operation, Shape

# An axis up to this long is summed term by term, which fuses with what is around it.
_SHORT = 4
_REDUCERS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_NAMES = """
    abs add add_any and clamp convert_element_type copy div eq erf exp expm1 floor ge gt integer_pow
    is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n
    sign sqrt square stop_gradient sub tanh
"""
_ELEMENTWISE = frozenset(_NAMES.split())


class Lanes(NamedTuple):
    """An array whose last axis is the batch's. Any other array is shared by the whole batch."""

    array: Array


Value = Any


def spread(value: Value, width: int) -> Array:
    """With an axis for the batch, whether or not it had one."""
    if isinstance(value, Lanes):
        return value.array
    return lax.broadcast_in_dim(value, (*jnp.shape(value), width), range(jnp.ndim(value)))


def batched(operation: Operation, given: Sequence[Value], width: int) -> Sequence[Array]:
    """Operations that have no rule here are left to `jax.vmap`, and transposed."""
    name, params = operation.name, operation.params
    arrays = [x.array if isinstance(x, Lanes) else x for x in given]
    shape = (*operation.results[0].shape, width) if operation.outputs else ()
    if name in _ELEMENTWISE:
        return operation(*(_stretched(x, shape) for x in given))
    if name in ("concatenate", "rev", "split", "stack", "unstack"):
        return operation(*(spread(x, width) for x in given))
    if name == "broadcast_in_dim":
        places = *params["broadcast_dimensions"], len(shape) - 1
        return [lax.broadcast_in_dim(arrays[0], shape, places)]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [arrays[0].reshape(shape)]
    if name == "transpose":
        return [arrays[0].transpose(*params["permutation"], len(shape) - 1)]
    if name == "pad" and not isinstance(given[1], Lanes):
        return [lax.pad(arrays[0], arrays[1], [*params["padding_config"], (0, 0, 0)])]
    if name in _REDUCERS:
        return [_reduced(name, arrays[0], params["axes"])]
    if name == "dot_general":
        return [_product(operation, given, width)]
    axes = tuple(-1 if isinstance(x, Lanes) else None for x in given)
    return list(jax.vmap(lambda *x: operation(*x), axes, -1)(*arrays))


def _stretched(value: Value, shape: Shape) -> Array:
    """An operand of an elementwise operation is a scalar, or has the result's rank."""
    if isinstance(value, Lanes):
        return lax.broadcast_in_dim(value.array, shape, range(len(shape))[-value.array.ndim :])
    return lax.broadcast_in_dim(value, shape, range(jnp.ndim(value)))


def _reduced(name: str, array: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        if 0 < array.shape[axis] <= _SHORT:
            terms = (lax.index_in_dim(array, x, axis, False) for x in range(array.shape[axis]))
            array = functools.reduce(_REDUCERS[name], terms)
        else:
            array = getattr(lax, name)(array, (axis,))
    return array


def _product(operation: Operation, given: Sequence[Value], width: int) -> Array:
    """A matrix product if one side is shared and long, and else a sum of elementwise ones."""
    (left, right), (summed, paired) = given, operation.params["dimension_numbers"]
    shapes, result = [x.shape for x in operation.operands], operation.results[0]
    inner = math.prod(shapes[0][x] for x in summed[0])
    frees = [
        [x for x in range(len(shape)) if x not in (*first, *second)]
        for shape, first, second in zip(shapes, summed, paired, strict=True)
    ]
    start, rank = len(paired[0]), result.ndim
    if inner > _SHORT and not isinstance(left, Lanes):
        return jnp.asarray(operation(left, right.array)[0])
    if inner > _SHORT and not isinstance(right, Lanes):
        numbers, precision = (summed[::-1], paired[::-1]), operation.params["precision"]
        flipped = lax.dot_general(right, left.array, numbers, precision, result.dtype)
        count = len(frees[1])
        return jnp.moveaxis(flipped, range(start, start + count), range(rank - count, rank))
    factors = []
    for value, first, free, last in zip(given, paired, frees, summed, strict=True):
        array = spread(value, width).transpose(*first, *free, *last, -1).astype(result.dtype)
        array = array.reshape(*array.shape[: len(first) + len(free)], inner, width)
        places = *range(len(first)), *range(start, start + len(free)), rank, rank + 1
        factors.append(lax.broadcast_in_dim(array, (*result.shape, inner, width), places))
        start += len(free)
    total = "reduce_or" if result.dtype == bool else "reduce_sum"
    return _reduced(total, factors[0] * factors[1], [rank])
