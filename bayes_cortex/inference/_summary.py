"""Estimates with their uncertainty, from a mode or from draws."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._population import Population
from bayes_cortex.inference._sandwich import Sandwich
from bayes_cortex.inference._space import Space, constrain

Statistics = dict[str, dict[str, np.ndarray]]


def _in_order(population: Population, parts: list[dict[str, Any]]) -> dict[str, Any]:
    """Each parameter's group value and then its spread, and last the slopes."""
    means, spreads, slopes = parts
    found: dict[str, Any] = {}
    for name in population.means.names:
        found |= {f"{name}_group": means[name], f"{name}_spread": spreads[f"{name}_spread"]}
    return found | slopes


def named(
    target: LogDensity, points: np.ndarray, group: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Name the quantities in `points`, [..., rows, size], and in `group`."""
    found: dict[str, np.ndarray] = {}
    if group is not None and (population := target.population) is not None:
        pairs = zip(population.spaces, population.places, strict=True)
        found = _in_order(population, [constrain(x, group[..., place]) for x, place in pairs])
    own = points[..., 0, :] if target.pooling == "complete" else points
    return found | constrain(target.space, own)


def of_draws(draws: Mapping[str, np.ndarray], level: float) -> Statistics:
    def statistics(flat: np.ndarray) -> dict[str, np.ndarray]:
        lower, upper = np.quantile(flat, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
        columns = {"estimate": flat.mean(axis=(0, 1)), "sd": flat.std(axis=(0, 1))}
        return columns | {"lower": lower, "upper": upper}

    return by_quantity(statistics, draws)


def by_quantity(
    statistics: Callable[[Float[np.ndarray, "chains draws size"]], dict[str, np.ndarray]],
    draws: Mapping[str, np.ndarray],
) -> Statistics:
    flat = np.concatenate([x.reshape(*x.shape[:2], -1) for x in draws.values()], -1, dtype=float)
    columns = statistics(flat)
    ends = np.cumsum([x[0, 0].size for x in draws.values()])
    return {
        name: {
            key: x[end - own[0, 0].size : end].reshape(own.shape[2:]) for key, x in columns.items()
        }
        for (name, own), end in zip(draws.items(), ends, strict=True)
    }


def of_mode(target: LogDensity, mode: Mode, level: float, sandwich: Sandwich | None) -> Statistics:
    """Wald intervals, taken in the unconstrained space so that they stay in range."""
    width, top = float(ndtri((1 + level) / 2)), mode.group
    found: dict[str, np.ndarray] = {}
    if top is not None and (population := target.population) is not None:
        parts = [
            _wald(space, top.points[:, place], top.covariance[:, place, place], width)
            for space, place in zip(population.spaces, population.places, strict=True)
        ]
        found = {name: value[:, 0] for name, value in _in_order(population, parts).items()}
    if sandwich is None:
        own = _wald(target.space, mode.points, mode.covariance, width)
    else:
        errors, limits = (
            _wald(target.space, mode.points, sandwich.widened(mode.covariance[0], x)[None], width)
            for x in (None, level)
        )
        own = {name: np.concatenate([errors[name][:2], limits[name][2:]]) for name in errors}
    for name, value in own.items():
        found[name] = value[:, 0] if target.pooling == "complete" else value
    columns = "estimate", "sd", "lower", "upper"
    return {name: dict(zip(columns, value, strict=True)) for name, value in found.items()}


def _wald(
    space: Space, points: np.ndarray, covariance: np.ndarray, width: float
) -> dict[str, Float[np.ndarray, "4 rows ..."]]:
    """The estimate, standard error, and lower and upper limit of each parameter."""
    if not space.size:
        return {}
    arrays = (jnp.asarray(x, float) for x in (points, np.linalg.cholesky(covariance), width))
    found = _wald_rows(space, *arrays)
    return {name: np.asarray(found[name]) for name in space.names}


@eqx.filter_jit
def _wald_rows(space: Space, points: Array, roots: Array, width: Array) -> Any:
    def one(name: str, point: Array, root: Array) -> Array:
        def entries(shift: Array) -> Array:
            return space.constrain(point + (root * shift[None]).sum(axis=1))[name].ravel()

        origin = jnp.zeros_like(point)
        slopes = jax.jacfwd(entries)(origin)
        peak = jnp.maximum(abs(slopes).max(axis=1), jnp.finfo(slopes.dtype).tiny)
        error = peak * jnp.linalg.norm(slopes / peak[:, None], axis=1)
        # Each entry's limits lie along the direction in which it changes fastest.
        reach = width * slopes / jnp.where(error > 0, error, 1)[:, None]
        limits = [jnp.diagonal(jax.vmap(entries)(sign * reach)) for sign in (-1, 1)]
        return jnp.stack([entries(origin), error, *limits])

    return {
        name: jax.vmap(partial(one, name), out_axes=1)(points, roots).reshape(4, -1, *shape)
        for name, shape in zip(space.names, space.shapes, strict=True)
    }
