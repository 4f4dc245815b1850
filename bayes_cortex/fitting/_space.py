"""The free parameters of a fit, their priors, and the unconstrained space that is searched."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from bayes_cortex.core import _parameters
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._parameters import Leaf
from bayes_cortex.core._types import Key
from bayes_cortex.study._likelihood import Study

Point = Float[Array, " size"]
Free = Mapping[str, Any] | Iterable[str] | None

_EDGE = 15.0
_CONSTRAINTS = {
    "real": constraints.real,
    "positive": constraints.positive,
    "nonnegative": constraints.positive,
    "unit_interval": constraints.unit_interval,
    "correlation": constraints.interval(-1.0, 1.0),
    "simplex": constraints.simplex,
}


class Space(eqx.Module):
    """Maps one subject's free parameters to a flat vector of real numbers, and back."""

    priors: tuple[Any, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def raw_shapes(self) -> list[tuple[int, ...]]:
        """The unconstrained shapes. A simplex of K entries has K - 1."""
        pairs = zip(self.priors, self.shapes, strict=True)
        return [tuple(biject_to(prior.support).inverse_shape(shape)) for prior, shape in pairs]

    @property
    def owners(self) -> list[str]:
        """The parameter that each coordinate belongs to."""
        pairs = zip(self.names, self.raw_shapes, strict=True)
        return [name for name, shape in pairs for _ in range(math.prod(shape))]

    def unflatten(self, points: Any) -> dict[str, Any]:
        shapes = self.raw_shapes
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        return {
            name: points[..., end - math.prod(shape) : end].reshape(*points.shape[:-1], *shape)
            for name, shape, end in zip(self.names, shapes, ends, strict=True)
        }

    def constrain(self, points: Float[Array, "*batch size"]) -> dict[str, Array]:
        def one(point: Point) -> dict[str, Array]:
            parts = zip(self.unflatten(point).items(), self.priors, strict=True)
            return {name: biject_to(prior.support)(raw) for (name, raw), prior in parts}

        batch = points.shape[:-1]
        values = jax.vmap(one)(points.reshape(-1, points.shape[-1]))
        return {name: values[name].reshape(batch + values[name].shape[1:]) for name in self.names}

    def draw(self, key: Key, count: int) -> Float[np.ndarray, "count size"]:
        """Points from the priors. One that rounds to the edge of its range is kept just inside."""
        drawn = np.asarray(_draw(self, key, count), float)
        return np.asarray(np.nan_to_num(drawn, posinf=_EDGE, neginf=-_EDGE))

    def log_prior(self, point: Point, jacobian: bool) -> Float[Array, ""]:
        """The density of the parameters; with `jacobian`, that of the unconstrained point."""
        total = jnp.zeros((), point.dtype)
        for raw, prior in zip(self.unflatten(point).values(), self.priors, strict=True):
            transform = biject_to(prior.support)
            value = transform(raw)
            total += prior.log_prob(value).sum()
            if jacobian:
                total += transform.log_abs_det_jacobian(raw, value).sum()
        return total


@eqx.filter_jit
def _draw(space: Space, key: Key, count: int) -> Array:
    parts = []
    for index, (prior, shape) in enumerate(zip(space.priors, space.shapes, strict=True)):
        batch = (count, *shape[: len(shape) - len(prior.event_shape)])
        values = prior.expand(batch).sample(jax.random.fold_in(key, index))
        parts.append(jax.vmap(biject_to(prior.support).inv)(values).reshape(count, -1))
    return jnp.concatenate(parts, axis=1)


@eqx.filter_jit
def _constrain(space: Space, points: Array) -> dict[str, Array]:
    return space.constrain(points)


def constrain(space: Space, points: np.ndarray) -> dict[str, np.ndarray]:
    values = _constrain(space, jnp.asarray(points, float))
    return {name: np.asarray(values[name]) for name in space.names}


def space_of(study: Study, free: Free, fixed: Iterable[str]) -> tuple[Space, np.ndarray]:
    """Return the space, and the point in it at which the search starts."""
    leaves = study.leaves
    if free is None:
        free = [name for name, leaf in leaves.items() if leaf.free]
    if not isinstance(free, Mapping):
        free = dict.fromkeys([free] if isinstance(free, str) else free)
    noise = [name for name in leaves if study.split({name: leaves[name].value})[1]]
    chosen = dict(free) | {name: None for name in noise if name not in free}
    chosen |= {x.parameter: None for x in study.conditions if x.parameter not in chosen}
    for name in [fixed] if isinstance(fixed, str) else fixed:
        _parameters.look_up(leaves, name)
        chosen.pop(name, None)
    if not chosen:
        raise InputError(f"nothing is free; name some of {', '.join(leaves)} in free=")
    priors = [_prior(name, _parameters.look_up(leaves, name), chosen[name]) for name in chosen]
    values = [leaves[name].value for name in chosen]
    start = np.concatenate([_start(*pair) for pair in zip(priors, values, strict=True)])
    shapes = tuple(value.shape for value in values)
    return Space(_parameters.with_array_leaves(tuple(priors)), tuple(chosen), shapes), start


def _start(prior: Any, value: Array) -> np.ndarray:
    """The model's own value, or the middle of the range if that is on or past its edge."""
    raw = np.asarray(biject_to(prior.support).inv(value), float).ravel()
    return np.where(abs(raw) < (np.inf if prior.support is constraints.real else 12), raw, 0)


def _prior(name: str, leaf: Leaf, given: Any) -> Any:
    if given is None:
        given = _CONSTRAINTS[leaf.support]
    if isinstance(given, constraints.Constraint):
        given = _default_prior(given, leaf.value)
    if not isinstance(given, dist.Distribution) or given.support.is_discrete:
        raise InputError(
            f"free[{name!r}] must be a continuous NumPyro distribution, a constraint or None, "
            f"but is {given!r:.60}"
        )
    shape, own = leaf.value.shape, given.shape()
    if len(own) > len(shape) or any(
        a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"the prior of {name} has shape {own}, but {name} has shape {shape}")
    transform = biject_to(given.support)
    for edge in (-_EDGE, _EDGE):
        try:
            extreme = transform(jnp.full(transform.inverse_shape(shape), edge))
            _parameters.require_support(name, extreme, leaf.support)
        except InputError:
            raise InputError(
                f"the prior of {name} allows values outside its range ({leaf.support}); "
                "choose one that does not, or truncate it"
            ) from None
    return given


def _default_prior(constraint: Any, value: Array) -> Any:
    if constraint is constraints.simplex:
        return dist.Dirichlet(jnp.ones(value.shape))
    if constraint is constraints.real:
        return dist.Normal(value, 10.0)
    if hasattr(constraint, "lower_bound") and hasattr(constraint, "upper_bound"):
        return dist.Uniform(float(constraint.lower_bound), float(constraint.upper_bound))
    transform = biject_to(constraint)
    raw = transform.inv(value)
    centre = jnp.where(jnp.isfinite(raw), raw, 0)
    if constraint is constraints.positive:
        return dist.LogNormal(centre, 1.5)
    return dist.TransformedDistribution(dist.Normal(centre, 1.5), transform)
