"""Named parameters as one vector of real numbers, with their priors."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions.transforms import biject_to

from bayes_cortex.core._checks import InputError
from bayes_cortex.core._types import Key

Point = Float[Array, " size"]

EDGE = 15.0


class RawNormal(eqx.Module):
    """A prior that is normal on the unconstrained scale, such as a log-normal.

    Attributes:
        mean: With `sd`, it has a leading axis if each row of a density has a prior of its own.
        from_data: Whether a fit moves it to the data's own scale. See `calibrated`.
        unitless: Whether it was declared, so that the parameter's scale is known.
    """

    mean: Float[Array, "..."]
    sd: Float[Array, "..."]
    from_data: bool = eqx.field(static=True, default=False)
    unitless: bool = eqx.field(static=True, default=False)


class Space(eqx.Module):
    """A parameter is the image, in its support, of its *raw* numbers: origin + unit * point.

    The unit makes a point's coordinates free of the data's unit, so that a method may take a
    distance of 1 to be moderate in each.
    """

    priors: tuple[Any, ...]
    supports: tuple[Any, ...]
    origin: Point
    unit: Point
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, entries: Mapping[str, tuple[Any, Any, tuple[int, ...]]]) -> "Space":
        """From each name's prior, support and shape. Its points are the raw numbers."""
        priors, supports, shapes = (tuple(x[i] for x in entries.values()) for i in range(3))
        nothing = jax.device_put(np.zeros(0))
        empty = cls(priors, supports, nothing, nothing, tuple(entries), shapes)
        return empty.rescaled(np.zeros(len(empty.owners)), np.ones(len(empty.owners)))

    def rescaled(self, origin: np.ndarray, unit: np.ndarray) -> "Space":
        origin, unit = jax.device_put([np.asarray(x, float) for x in (origin, unit)])
        return dataclasses.replace(self, origin=origin, unit=unit)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return len(self.unit)

    @property
    def raw_shapes(self) -> list[tuple[int, ...]]:
        """The unconstrained shapes. A simplex of K entries has K - 1."""
        pairs = zip(self.supports, self.shapes, strict=True)
        return [tuple(biject_to(support).inverse_shape(shape)) for support, shape in pairs]

    @property
    def owners(self) -> list[str]:
        """The parameter that each coordinate belongs to."""
        pairs = zip(self.names, self.raw_shapes, strict=True)
        return [name for name, shape in pairs for _ in range(math.prod(shape))]

    def unflatten(self, points: Any) -> dict[str, Any]:
        shapes = self.raw_shapes
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        return {
            name: points[..., end - math.prod(shape) : end].reshape((*points.shape[:-1], *shape))
            for name, shape, end in zip(self.names, shapes, ends, strict=True)
        }

    def _parts(self, point: Point) -> Iterator[tuple[Array, Any, Any]]:
        """Each parameter's raw numbers, its prior, and its map to the support."""
        raws = self.unflatten(self.origin + self.unit * point).values()
        return zip(raws, self.priors, map(biject_to, self.supports), strict=True)

    def constrain(self, points: Float[Array, "*batch size"]) -> dict[str, Array]:
        def one(point: Point) -> list[Array]:
            return [transform(raw) for raw, _, transform in self._parts(point)]

        batch = points.shape[:-1]
        values = jax.vmap(one)(points.reshape(math.prod(batch), self.size))
        return {
            name: x.reshape(batch + x.shape[1:]) for name, x in zip(self.names, values, strict=True)
        }

    def without_priors(self) -> "Space":
        """For a program that only constrains points, and so can serve any priors."""
        return dataclasses.replace(self, priors=(None,) * len(self.priors))

    def of_row(self, row: Any) -> "Space":
        """With that row's priors, where the rows differ."""
        priors = [
            jax.tree.map(lambda x: x[row], prior)
            if isinstance(prior, RawNormal) and prior.mean.ndim > len(shape)
            else prior
            for prior, shape in zip(self.priors, self.raw_shapes, strict=True)
        ]
        return dataclasses.replace(self, priors=tuple(priors))

    def log_priors(
        self, points: Float[Array, "rows size"], jacobian: bool, rows: Any = None
    ) -> Float[Array, " rows"]:
        """`rows` says which row of the density each point belongs to."""
        rows = jnp.arange(len(points)) if rows is None else rows
        return jax.vmap(lambda x, row: self.of_row(row).log_prior(x, jacobian))(points, rows)

    def log_prior(self, point: Point, jacobian: bool) -> Float[Array, ""]:
        """The density of the parameters; with `jacobian`, that of the point."""
        total = jnp.log(self.unit).sum() * jacobian
        for raw, prior, transform in self._parts(point):
            value, on_raw = transform(raw), isinstance(prior, RawNormal)
            if on_raw:
                total += jax.scipy.stats.norm.logpdf(raw, prior.mean, prior.sd).sum()
            else:
                total += prior.log_prob(value).sum()
            if jacobian != on_raw:
                volume = transform.log_abs_det_jacobian(raw, value).sum()
                total += volume if jacobian else -volume
        return total

    def draw(self, key: Key, count: int) -> Float[np.ndarray, "count size"]:
        """Points from the priors, for each row in turn. One on an edge is kept just inside it."""
        drawn = np.asarray(_draw(self, key, count), float)
        return np.asarray(np.nan_to_num(drawn, posinf=EDGE, neginf=-EDGE))

    def linear(self) -> Bool[np.ndarray, " size"]:
        """True for a raw number that has the parameter's unit, and is no logarithm or logit."""
        plain, axes = self.rescaled(np.zeros(self.size), np.ones(self.size)), np.eye(self.size)
        values = constrain(plain, np.multiply.outer([0, -10, 10, -20, 20], axes)).values()
        flat = np.concatenate([x.reshape(5, self.size, -1) for x in values], axis=-1)
        moved = abs(flat[1:] - flat[:1]).max(axis=-1)
        return np.asarray(((1.5 * moved[:2] < moved[2:]) & (moved[2:] < 8 * moved[:2])).all(axis=0))


@eqx.filter_jit
def _draw(space: Space, key: Key, count: int) -> Array:
    parts = [jnp.zeros((count, 0))]
    for index, (raw, prior, transform) in enumerate(space._parts(space.origin)):
        own, shape = jax.random.fold_in(key, index), space.shapes[index]
        if isinstance(prior, RawNormal):
            mean, sd = (jnp.resize(x, (count, *raw.shape)) for x in (prior.mean, prior.sd))
            drawn = mean + sd * jax.random.normal(own, (count, *raw.shape))
        else:
            try:
                values = prior.expand((count, *shape[: len(shape) - prior.event_dim])).sample(own)
            except NotImplementedError:
                raise InputError(
                    f"this needs draws from the prior of {space.names[index]}, and "
                    f"{type(prior).__name__} gives none; choose a proper prior"
                ) from None
            drawn = jax.vmap(transform.inv)(values)
        parts.append(drawn.reshape(count, -1))
    return (jnp.concatenate(parts, axis=1) - space.origin[None]) / space.unit[None]


@eqx.filter_jit
def _constrain(space: Space, points: Any) -> dict[str, Array]:
    return space.constrain(points)


def constrain(space: Space, points: np.ndarray) -> dict[str, np.ndarray]:
    values = _constrain(space, np.asarray(points, float)) if space.size else {}
    return {name: np.asarray(values[name]) for name in space.names}
