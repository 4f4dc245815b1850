"""A model's continuous parameters: how they are declared, named, checked and replaced."""

import abc
import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Self, TypeVar, cast, get_args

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
    """One parameter, as `parameters` lists it.

    Attributes:
        value: Its current value.
        support: The name of its range, as in `parameter`.
        free: Whether `fit` frees it when it is not told what to free.
        prior: Its default prior as `parameter` takes it, or None if it declares none.
    """

    value: Float[Array, "..."]
    support: Support
    free: bool
    prior: Prior = None

    @property
    def constraint(self) -> Any:
        """The NumPyro constraint within which `fit` keeps it."""
        from numpyro.distributions import constraints

        return {
            "real": constraints.real,
            "positive": constraints.positive,
            "nonnegative": constraints.positive,
            "unit_interval": constraints.unit_interval,
            "correlation": constraints.interval(-1.0, 1.0),
            "simplex": constraints.simplex,
            "covariance": constraints.positive_definite,
        }[self.support]


class Parameters(dict[str, Leaf]):
    """Parameters by name. They print as a table."""

    def __repr__(self) -> str:
        rows = [("name", "value", "range", "free", "prior (unconstrained)")]
        for name, (value, support, free, prior) in self.items():
            rows.append(
                (name, _value_text(value), support, "yes" if free else "no", _prior_text(prior))
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _value_text(value: Array) -> str:
    if checks.is_traced(value) or value.ndim > 1 or value.size > 4:
        return f"shape {value.shape}"
    text = ", ".join(f"{x:.4g}" for x in np.ravel(value))
    return f"[{text}]" if value.ndim else text


def _prior_text(prior: Prior) -> str:
    if prior is None:
        return ""
    normal = f"Normal({prior[0]:.3g}, {prior[1]:.3g})"
    return f"{normal} in the task's unit" if prior[2:] else normal


class OwnParameters(abc.ABC):
    """Is not a pytree, and so lists and replaces its parameters itself."""

    @abc.abstractmethod
    def list_parameters(self) -> dict[str, Leaf]:
        """What `parameters` gives."""

    @abc.abstractmethod
    def replace_parameters(self, values: Mapping[str, Array]) -> Self:
        """What `with_parameters` gives, once it has checked the values."""


def dotted(path: tuple[Any, ...]) -> str:
    """A field whose name begins with `_wrapped` adds nothing to the names of what it holds."""
    shown = tuple(key for key in path if not getattr(key, "name", "").startswith("_wrapped"))
    return jax.tree_util.keystr(shown, simple=True, separator=".")


def named_leaves(model: Tree) -> dict[str, Any]:
    return {dotted(path): leaf for path, leaf in jax.tree.leaves_with_path(model)}


def parameters(model: Tree) -> dict[str, Leaf]:
    """List the parameters of a model, of a response, or of a pair `(model, response)`.

    Each public floating-point leaf is one. In a pair, a name that both have is `response.NAME` for
    the response, as in `fit`.

    Returns:
        A dict from dotted names, such as `world.prior`, which prints as a table. Each entry has
        `value`, `support` (the name of its range), `constraint` (NumPyro's), `free` and `prior`.
    """
    if isinstance(model, OwnParameters):
        return Parameters(model.list_parameters())
    found = Parameters()
    if _is_pair(model):
        own, theirs = map(parameters, model)
        found.update(own)
        for name, leaf in theirs.items():
            found[f"response.{name}" if name in own else name] = leaf._replace(free=True)
        return found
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


def _is_pair(model: Tree) -> bool:
    return type(model) is tuple and len(model) == 2


def look_up(leaves: Mapping[str, Leaf], name: str) -> Leaf:
    if name not in leaves:
        remedy = f"choose from {', '.join(leaves)}" if leaves else "this has none"
        raise checks.InputError(f"there is no parameter {name!r}; {remedy}")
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


def with_parameters(model: Model, values: Mapping[str, Numbers]) -> Model:
    """Return a copy of a model, a response or a pair of them, with some parameters replaced.

    Args:
        values: New values, by the names that `parameters` lists. Their shapes are checked, and so
            are their ranges unless they are being traced.
    """
    shared, batched = checked_values(parameters(model), values)
    if batched:
        raise checks.InputError(f"{next(iter(batched))} has several values, where one is needed")
    if isinstance(model, OwnParameters):
        return model.replace_parameters(shared)
    if not _is_pair(model):
        return replace(model, shared)
    learner, response = cast(Tree, model)
    own = parameters(learner)
    theirs = {x.removeprefix("response."): y for x, y in shared.items() if x not in own}
    return cast(Model, (replace(learner, shared), replace(response, theirs)))


def with_array_leaves(model: Model) -> Model:
    """Turn Python floats into arrays, so that a new value does not compile anew."""
    converted: Model = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float) if isinstance(leaf, float) else leaf, model
    )
    return converted
