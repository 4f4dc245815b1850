"""How subjects are spread around their group, under partial pooling."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import Leaf, with_array_leaves
from bayes_cortex.core._steps import array_module
from bayes_cortex.core._types import Key
from bayes_cortex.inference._priors import bounds_of, prior_of
from bayes_cortex.inference._space import Space

Group = Float[Array, " group"]


class Population(eqx.Module):
    """Each subject's point is normal, and its coordinates are independent.

    A *group* is one vector: a point of `means`, then one of `spreads`, then one of `slopes`.

    Attributes:
        spreads: The standard deviations of the raw numbers between subjects.
        slopes: Effects of what differs between subjects only, such as age.
        loadings: How far each slope's coordinate moves each subject's mean.
    """

    means: Space
    spreads: Space
    slopes: Space
    loadings: Float[Array, "rows size slopes"]

    @property
    def spaces(self) -> tuple[Space, Space, Space]:
        return self.means, self.spreads, self.slopes

    @property
    def size(self) -> int:
        return sum(space.size for space in self.spaces)

    @property
    def places(self) -> tuple[slice, slice, slice]:
        """Where each of the `spaces` is in a group."""
        size = self.means.size
        return slice(size), slice(size, 2 * size), slice(2 * size, self.size)

    def centres(self, groups: Any, rows: Any = slice(None)) -> Float[Array, "... rows size"]:
        """Each subject's mean. NumPy's arrays stay NumPy's."""
        means, _, slopes = (groups[..., place] for place in self.places)
        loadings = array_module(groups, self.loadings, rows).asarray(self.loadings)[rows]
        centres: Array = means[..., None, :] + (loadings * slopes[..., None, None, :]).sum(axis=-1)
        return centres

    def log_spreads(self, groups: Any) -> Float[Array, "... size"]:
        """In the coordinates of a point."""
        values = self.spreads.constrain(groups[..., self.places[1]]).values()
        flat = jnp.concatenate([x.reshape(*groups.shape[:-1], -1) for x in values], axis=-1)
        return jnp.log(flat / self.means.unit)

    def log_prior(self, group: Group, jacobian: bool) -> Float[Array, ""]:
        """A spread's density is always that of its unconstrained form, which has a maximum."""
        means, spreads, slopes = (group[place] for place in self.places)
        density = self.means.log_prior(means, jacobian) + self.slopes.log_prior(slopes, jacobian)
        return density + self.spreads.log_prior(spreads, True)

    def log_density(self, group: Group, points: Float[Array, "rows size"]) -> Float[Array, " rows"]:
        sds = jnp.exp(self.log_spreads(group))
        return jax.scipy.stats.norm.logpdf(points, self.centres(group), sds).sum(axis=-1)

    def draw(self, key: Key, count: int) -> Float[np.ndarray, "count group"]:
        keys = jax.random.split(key, 3)
        return np.hstack([x.draw(own, count) for x, own in zip(self.spaces, keys, strict=True)])

    def near(self, points: Float[np.ndarray, "rows size"]) -> Float[np.ndarray, " group"]:
        """A group that roughly describes some subjects."""
        spreads = np.log(points.std(axis=0) + 0.1)
        bounded = [np.isfinite(bounds_of(x)[1]).any() for x in self.spreads.supports]  # type: ignore[index]
        spreads[np.isin(self.spreads.owners, np.compress(bounded, self.spreads.names))] = 0
        return np.concatenate([points.mean(axis=0), spreads, np.zeros(self.slopes.size)])


@eqx.filter_jit
def _log_spreads(population: Population, groups: Any) -> Any:
    return jax.jvp(population.log_spreads, (groups,), (jnp.ones_like(groups),))


def log_spreads(population: Population, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the host, with the derivative of each by its own coordinate."""
    logs, slopes = _log_spreads(population, np.asarray(groups, float))
    return np.asarray(logs, float), np.asarray(slopes, float)


def population_of(space: Space, rows: int, spread: Any, usual: np.ndarray) -> Population:
    """`usual` is the scale of each coordinate's default prior for its spread, on the raw scale."""
    given = spread if isinstance(spread, Mapping) else dict.fromkeys(space.names, spread)
    for name in given:
        checks.one_of("a parameter in spread=", name, *space.names)
    entries, origins = {}, []
    units = space.unflatten(np.log(np.asarray(space.unit, float)))
    for name, scale in space.unflatten(usual).items():
        label, prior = f"{name}_spread", given.get(name)
        if clash := {label, f"{name}_group"} & set(space.names):
            raise checks.InputError(
                f"partial pooling needs the name {clash.pop()}; rename that parameter"
            )
        prior = (
            dist.HalfNormal(jnp.asarray(scale, float), validate_args=False)
            if prior is None
            else prior
        )
        if not isinstance(prior, dist.Distribution):
            raise checks.InputError("spread must be a NumPyro distribution over positive numbers")
        leaf = Leaf(jnp.asarray(scale, float), "nonnegative", True)
        prior, support = prior_of(label, leaf, prior)
        if (ends := bounds_of(support)) is None:
            raise checks.InputError(f"the prior of {label} must treat each entry on its own")
        entries[label] = *with_array_leaves((prior, support)), scale.shape
        origins.append(units[name].ravel() * np.isinf(ends[1]).all())
    spreads = Space.of(entries).rescaled(np.concatenate(origins), np.ones(space.size))
    return Population(space, spreads, Space.of({}), jax.device_put(np.zeros((rows, space.size, 0))))
