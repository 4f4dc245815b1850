"""A model as a function of unconstrained numbers, for an optimiser or a sampler."""

import math
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Generic

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import Leaf, Model, look_up, parameters, with_parameters
from bayes_cortex.core._types import Numbers, Scalar

Values = Float[Array, "*shape"]


def unconstrain(
    model: Model, names: str | Iterable[str] | None = None
) -> tuple[dict[str, Values], "Builder[Model]"]:
    """Return unconstrained numbers, and the function that builds the model from them.

    Each array has its parameter's name and shape. It is the log of a positive number or of a table
    of probabilities, the logit of a number from 0 to 1, the arctanh of a correlation, or the
    Cholesky factor of a covariance with the log of its diagonal. Any finite numbers give values
    within the parameters' ranges.

    A zero in a table of probabilities, or among variances, stays exactly zero. Any other value on
    the edge of its range, such as a hazard of 0, starts a rounding error inside it. Its gradient
    there is tiny, so start it further in to train it.

    Args:
        model: A model, a world, a network, a node, a response, or a pair `(model, response)`.
        names: Names from `parameters`, parts of them such as "world" or "weights", or patterns such
            as "levels.*.weights" or "*". The default is what `fit` frees. For a hierarchy, or if
            `fit` frees nothing, it is every parameter.

    Returns:
        `free, build`, where `build(free)` is the model again, to rounding, and works under `jit`,
        `grad` and `vmap`. To sample `free` with priors on the model's own values, add
        `build.log_jacobian(free)` to the log density.

    Examples:
        >>> import bayes_cortex as bc
        >>> free, build = bc.unconstrain(bc.Overreaction(bc.tasks.coin(), gamma=0.2))
        >>> print(list(free), build({"gamma": 0.0}).gamma)
        ['gamma'] 0.5
    """
    leaves = _chosen(parameters(model), names)
    free = {name: jnp.where(_used(leaf), _inverse(leaf), 0) for name, leaf in leaves.items()}
    return free, Builder(model, leaves)


class Builder(Generic[Model]):
    """Builds a model from the numbers that `unconstrain` gave."""

    def __init__(self, model: Model, leaves: Mapping[str, Leaf]) -> None:
        self._model, self._leaves = model, leaves

    def __call__(self, free: Mapping[str, Numbers]) -> Model:
        values = {name: _forward(self._leaves[name], x) for name, x in self._checked(free).items()}
        return with_parameters(self._model, values)

    def log_jacobian(self, free: Mapping[str, Numbers]) -> Scalar:
        """The log determinant of the map from `free` to the parameters' values.

        What the values do not depend on gets a standard normal density, so that a sampler's target
        is proper: the entries that stand for zeros, and the log total of a row of probabilities.
        """
        total = jnp.zeros(())
        for name, raw in self._checked(free).items():
            leaf = self._leaves[name]
            total += jnp.where(_used(leaf), _log_slopes(leaf, raw), norm.logpdf(raw)).sum()
            if leaf.support == "simplex":
                total += norm.logpdf(jax.nn.logsumexp(raw, -1, where=_used(leaf))).sum()
        return total

    def _checked(self, free: Mapping[str, Numbers]) -> dict[str, Values]:
        if not isinstance(free, Mapping) or free.keys() != self._leaves.keys():
            raise checks.InputError(f"free must be a dict with the keys {list(self._leaves)}")
        arrays = {}
        for name, leaf in self._leaves.items():
            arrays[name] = jnp.asarray(checks.numeric(name, free[name]), leaf.value.dtype)
            checks.require_shape(name, arrays[name], leaf.value.shape, "use jax.vmap for a batch")
        return arrays


def _chosen(leaves: Mapping[str, Leaf], names: str | Iterable[str] | None) -> dict[str, Leaf]:
    if names is None:
        names = [name for name, leaf in leaves.items() if leaf.free]
        if not names or any(map(_is_weights, leaves.values())):
            names = list(leaves)
    chosen: dict[str, Leaf] = {}
    for pattern in [names] if isinstance(names, str) else names:
        matches = [name for name in leaves if fnmatchcase(f".{name}.", f"*.{pattern}.*")]
        if pattern in leaves or not matches:
            matches = [pattern]
        chosen |= {name: look_up(leaves, name) for name in matches}
    if not chosen:
        raise checks.InputError(f"nothing to unconstrain among the parameters {list(leaves)}")
    return chosen


def _is_weights(leaf: Leaf) -> bool:
    """True for a table of probabilities that its model scales to sum to 1, as a hierarchy does."""
    return leaf.support == "nonnegative" and leaf.value.ndim > 1


def _used(leaf: Leaf) -> Bool[Array, "*shape"]:
    """The unconstrained entries on which the value depends."""
    if leaf.support == "covariance":
        varies = jnp.linalg.diagonal(leaf.value) > 0
        return jnp.tril(varies[..., None] & varies[..., None, :])
    if leaf.support == "simplex" or _is_weights(leaf):
        return leaf.value > 0
    return jnp.ones(leaf.value.shape, bool)


def _inverse(leaf: Leaf) -> Values:
    value, eps = leaf.value, float(jnp.finfo(leaf.value.dtype).eps)
    value = value.astype(value.dtype)  # A weak type would compile a training step twice.
    match leaf.support:
        case "real":
            return value
        case "correlation":
            return jnp.arctanh(value)
        case "unit_interval":
            return logit(jnp.select([value == 0, value == 1], [eps, 1 - eps], value))
        case "covariance":
            eye = jnp.eye(value.shape[-1], dtype=bool)
            value = jnp.where(eye & (value == 0), 1, value)
            root = jnp.linalg.cholesky(value)
            singular = ~(jnp.linalg.diagonal(root) > 0).all(-1)[..., None, None]
            nearby = jnp.where(eye, value * (1 + math.sqrt(eps) / 16), value)
            root = jnp.where(singular, jnp.linalg.cholesky(nearby), root)
            return jnp.where(eye, jnp.log(abs(root)), root)
    return jnp.log(jnp.select([value == 0, jnp.isinf(value)], [eps, 1 / eps], value))


def _forward(leaf: Leaf, raw: Values) -> Values:
    kind, used = jnp.finfo(raw.dtype), _used(leaf)
    least, most = math.log(kind.tiny) + 1, math.log(kind.max) - 10  # Leaves room for sums.
    match leaf.support:
        case "real":
            return raw
        case "correlation":
            return jnp.clip(jnp.tanh(raw), kind.epsneg - 1, 1 - kind.epsneg)
        case "unit_interval":
            return jax.nn.sigmoid(raw)
        case "simplex":
            return jax.nn.softmax(raw, where=used)
        case "covariance":
            scales, bound = jnp.exp(jnp.clip(raw, least / 2, most / 2)), math.exp(most / 2)
            root = jnp.where(jnp.eye(raw.shape[-1], dtype=bool), scales, raw.clip(-bound, bound))
            root = jnp.where(used, root, 0)
            return jnp.matmul(root, root.mT, precision="highest")
    return jnp.where(used, jnp.exp(jnp.clip(raw, least, most)), 0)


def _log_slopes(leaf: Leaf, raw: Values) -> Values:
    """Each used entry's term of the log determinant."""
    match leaf.support:
        case "real":
            return jnp.zeros_like(raw)
        case "correlation":
            return math.log(4) + jax.nn.log_sigmoid(2 * raw) + jax.nn.log_sigmoid(-2 * raw)
        case "unit_interval":
            return jax.nn.log_sigmoid(raw) + jax.nn.log_sigmoid(-raw)
        case "simplex":
            return jax.nn.log_softmax(raw, where=_used(leaf))
        case "covariance":
            powers = _used(leaf).sum(-2, keepdims=True, dtype=raw.dtype) + 1
            return jnp.where(jnp.eye(raw.shape[-1], dtype=bool), math.log(2) + powers * raw, 0)
    return raw
