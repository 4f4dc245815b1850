"""Float64 for the models that need it, without changing the caller's setting."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _wants_float64(owner: Any) -> bool:
    if isinstance(owner, Mapping):
        return any(map(_wants_float64, owner.values()))
    if isinstance(owner, list | tuple):
        return any(map(_wants_float64, owner))
    model = getattr(owner, "_unfitted", owner)  # A fit or a distribution follows its model.
    return isinstance(model, Updater) and model.traits.float64


def in_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Turn float64 on during a call whose first argument is, or holds, a model that needs it."""
    first = function.__code__.co_varnames[0]

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        owner = arguments[0] if arguments else options.get(first)
        if jax.config.read("jax_enable_x64") or not _wants_float64(owner):
            return function(*arguments, **options)
        if checks.is_traced((arguments, options)):
            raise checks.InputError(
                "this model computes in float64, but JAX is tracing it in float32; call jit, grad "
                "or vmap inside `with jax.enable_x64(True):`, or build it with float64=False"
            )
        with jax.enable_x64(True):
            return function(*arguments, **options)

    return call
