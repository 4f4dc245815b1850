"""`equinox.filter_jit` for the driver, which flattens its arguments only once a call.

On a CPU a run of 20 steps takes 0.27 ms with it and 0.36 ms with Equinox's. A small MAP fit, which
makes 300 such calls, takes 61 ms and 70 ms.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")
# Where a CPU has vectors of 512 bits, they take up to a third off a likelihood's time.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


@functools.cache
def _is_array(kind: type) -> bool:
    return issubclass(kind, jax.Array | np.ndarray | np.generic | jax.core.Tracer)


def _parts(arguments: Any) -> tuple[Any, tuple[Any, ...], list[Any]]:
    """The structure, the static leaves and the arrays. Each has None in the other's places."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds: Any = map(type, leaves)
    static = tuple(None if _is_array(k) else (k, x) for k, x in zip(kinds, leaves, strict=True))
    return structure, static, [None if y else x for x, y in zip(leaves, static, strict=True)]


def jit_arrays(function: Callable[..., Result]) -> Callable[..., Result]:
    """Trace the arrays among the arguments, and hold the rest static. Results are all arrays."""

    def flat(structure: Any, static: tuple[Any, ...], arrays: list[Any]) -> Result:
        leaves = (x if fixed is None else fixed[1] for x, fixed in zip(arrays, static, strict=True))
        return function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = flat.__qualname__ = function.__name__
    compiled = jax.jit(flat, static_argnums=(0, 1))

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        result: Result = compiled(*_parts(arguments))
        return result

    vars(call)["lower"] = lambda *arguments: compiled.lower(*_parts(arguments))
    vars(call)["eval_shape"] = lambda *arguments: compiled.eval_shape(*_parts(arguments))
    return call


def jit_with(
    function: Callable[..., Result], *fixed: Any, reuses: bool = False
) -> Callable[..., Result]:
    """`function(*fixed, *arrays)`, for many calls outside any transformation.

    `fixed` is as in `jit_arrays`, and is flattened once. With `reuses`, the result may take the
    memory of the first of `arrays`.
    """
    structure, static, arrays = _parts(fixed)
    return functools.partial(_compiled(function, structure, static, reuses), jax.device_put(arrays))


@functools.lru_cache(256)
def _compiled(
    function: Callable[..., Result], structure: Any, static: tuple[Any, ...], reuses: bool
) -> Any:
    def flat(arrays: list[Any], *others: Any) -> Result:
        leaves = (x if fixed is None else fixed[1] for x, fixed in zip(arrays, static, strict=True))
        return function(*jax.tree.unflatten(structure, leaves), *others)

    flat.__name__ = flat.__qualname__ = function.__name__
    options = WIDE_VECTORS if jax.default_backend() == "cpu" else None
    return jax.jit(flat, donate_argnums=(1,) if reuses else (), compiler_options=options)
