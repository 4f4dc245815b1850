"""A model's continuous parameters: how they are declared, named, checked and replaced."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Numbers, Tree

Support = Literal[
    "real", "positive", "nonnegative", "unit_interval", "correlation", "simplex", "covariance"
]
Prior = tuple[float, float] | tuple[float, float, int] | None
Model = TypeVar("Model")

_RULES: dict[Support, tuple[Any, str]] = {
    "real": (np.isfinite, "must be finite"),
    "positive": (lambda x: (x > 0) & np.isfinite(x), "must be finite and above 0"),
    "nonnegative": (lambda x: x >= 0, "must be 0 or above"),
    "unit_interval": (lambda x: (x >= 0) & (x <= 1), "must lie between 0 and 1"),
    "correlation": (lambda x: abs(x) < 1, "must lie strictly between -1 and 1"),
}


def parameter(
    support: Support = "real", *, free: bool = False, prior: Prior = None, **options: Any
) -> Any:
    """Declare a field of a model as a parameter.

    Args:
        support: The values it may take. They are checked when the model is built, and give
            `fit` its constraint and default prior.
        free: Whether `fit` frees it when it is not told what to free.
        prior: The mean and standard deviation of its default prior, which is then normal on the
            unconstrained scale. If a positive number has the observations' unit, add that unit's
            power, such as 1 or -1: the prior is then that of the number in the task's own unit.
            Without `prior`, a rough fit finds the scale of a positive or real number.
        **options: Passed to `equinox.field`, such as `default`.
    """
    checks.one_of("support", support, *get_args(Support))
    if isinstance(prior, tuple) and prior[2:] and support not in ("positive", "nonnegative"):
        raise checks.InputError(
            f"prior is {prior}, but only a positive number takes a unit's power"
        )
    options.setdefault("converter", _floating)
    return eqx.field(metadata={"support": support, "free": free, "prior": prior}, **options)


def _floating(value: Any) -> Any:
    """A parameter that is given as 1, and not as 1.0, is a parameter all the same."""
    is_whole = type(value) is int or isinstance(value, np.integer)
    return float(value) if is_whole else checks.own(value)


def require_support(name: str, value: Numbers, support: Support) -> None:
    if value is None or checks.is_traced(value):
        return
    if support == "simplex":
        checks.require_distribution(name, value)
    elif support == "covariance":
        checks.require_covariance(name, value)
    else:
        test, rule = _RULES[support]
        for leaf in jax.tree.leaves(value):
            checks.require(name, leaf, test(np.asarray(leaf)), rule)


class Checked(eqx.Module):
    """A module whose declared parameters are checked when it is built."""

    def __getattribute__(self, name: str) -> Any:
        """Bind private methods plainly. Equinox makes each a pytree, which is slow."""
        return (object if name[0] == "_" else eqx.Module).__getattribute__(self, name)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "support" in field.metadata:
                value = getattr(self, field.name)
                for part in value if isinstance(value, tuple) else (value,):
                    require_support(field.name, part, field.metadata["support"])


class Leaf(NamedTuple):
    value: Float[Array, "..."]
    support: Support
    free: bool
    prior: Prior = None


def dotted(path: tuple[Any, ...]) -> str:
    """A field whose name begins with `_wrapped` adds nothing to the names of what it holds."""
    shown = tuple(key for key in path if not getattr(key, "name", "").startswith("_wrapped"))
    return jax.tree_util.keystr(shown, simple=True, separator=".")


def named_leaves(model: Tree) -> dict[str, Any]:
    return {dotted(path): leaf for path, leaf in jax.tree.leaves_with_path(model)}


def parameters_of(model: Tree) -> dict[str, Leaf]:
    """Every public floating-point leaf, under its dotted path, such as `world.prior`."""
    found = {}
    for path, value in jax.tree.leaves_with_path(model):
        if not (isinstance(value, float) or eqx.is_inexact_array(value)):
            continue
        if any(re.match("_(?!wrapped)", getattr(key, "name", "")) for key in path):
            continue
        node = model
        declared: Mapping[str, Any] = {}
        for key in path:
            if isinstance(key, jax.tree_util.GetAttrKey):
                fields = getattr(node, "__dataclass_fields__", {})
                declared = fields[key.name].metadata if key.name in fields else {}
                node = getattr(node, key.name)
            else:
                node = node[key.key if isinstance(key, jax.tree_util.DictKey) else key.idx]
        support, free = declared.get("support", "real"), declared.get("free", False)
        if dotted(path) in found:
            raise checks.InputError(f"two parameters are named {dotted(path)!r}; rename one")
        found[dotted(path)] = Leaf(jnp.asarray(value), support, free, declared.get("prior"))
    return found


def look_up(leaves: Mapping[str, Leaf], name: str) -> Leaf:
    if name not in leaves:
        raise checks.InputError(f"there is no parameter {name!r}; choose from {', '.join(leaves)}")
    return leaves[name]


def checked_values(
    leaves: Mapping[str, Leaf], values: Mapping[str, Numbers]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Check new values. Return those of the leaf's own shape, and those with a leading axis."""
    shared, batched = {}, {}
    for name, given in values.items():
        leaf = look_up(leaves, name)
        value = jnp.asarray(checks.numeric(name, given), leaf.value.dtype)
        if value.shape == leaf.value.shape:
            shared[name] = value
        elif value.shape[1:] == leaf.value.shape:
            batched[name] = value
        else:
            raise checks.InputError(
                f"{name} has shape {value.shape}, but needs {leaf.value.shape}, "
                "with or without one leading axis"
            )
        require_support(name, value, leaf.support)
    return shared, batched


def replace(model: Model, values: Mapping[str, Any]) -> Model:
    """A copy with the named leaves replaced, unchecked. Names that it lacks are passed over."""
    replaced: Model = jax.tree.map_with_path(lambda path, old: values.get(dotted(path), old), model)
    return replaced


def with_values(owner: Model, values: Mapping[str, Numbers]) -> Model:
    """A copy with one new value for each of some parameters, checked."""
    shared, batched = checked_values(parameters_of(owner), values)
    for name in batched:
        raise checks.InputError(f"{name} has several values, where one is needed")
    return replace(owner, shared)


def with_array_leaves(model: Model) -> Model:
    """Turn Python floats into arrays, so that a new value does not compile anew."""
    converted: Model = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float) if isinstance(leaf, float) else leaf, model
    )
    return converted
