"""Coordinates in which a posterior is close to a unit normal, for NUTS and SVI."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core._types import Scalar
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._modes import Mode

Position = Float[Array, " coordinates"]
Table = Float[Array, "rows size"]


class Preconditioner(eqx.Module):
    """A change of variables, taken from a mode. It alters a method's speed, not its target.

    Under partial pooling a subject is placed relative to its approximate conditional given the
    group. That is the centred form for a subject with much data and the non-centred form for one
    with little, so neither has a funnel.
    """

    centre: Table
    scale: Table
    slope: Table
    information: Table

    @classmethod
    def around(cls, mode: Mode) -> "Preconditioner":
        top = mode.group or mode
        variance = np.diagonal(top.covariance, axis1=1, axis2=2)
        information = np.diagonal(mode.information, axis1=1, axis2=2)
        slope = information * mode.points - mode.gradient
        parts = top.points, np.sqrt(np.minimum(variance, 2)), slope, information
        return cls(*(jnp.asarray(part, float) for part in parts))

    def sizes(self, target: LogDensity) -> tuple[int, int]:
        """How many coordinates all subjects share, and how many each has of its own."""
        shared = 0 if target.pooling == "none" else self.centre.size
        return shared, 0 if target.pooling == "complete" else self.slope.shape[1]

    def place_some(
        self, target: LogDensity, shared: Position, own: Table, rows: Any
    ) -> tuple[Table, Array | None, Scalar, Float[Array, " rows"]]:
        """The points of some subjects, the group, and the log priors of `shared` and of `own`."""
        if target.pooling == "none":
            points = self.centre[rows] + self.scale[rows] * own
            priors = target.space.log_priors(points, True, jnp.arange(target.rows)[rows])
            return points, None, jnp.zeros(()), priors
        top = self.centre + self.scale * shared[None]
        if target.pooling == "complete":
            return top, None, target.space.log_prior(top[0], True), jnp.zeros(len(own))
        population = target.population
        assert population is not None
        mean, spread = population.centres(top[0], rows), jnp.exp(population.log_spreads(top))
        information = self.information[rows]
        shrink = 1 / (1 + spread**2 * information)
        standard = (
            shrink * spread * (self.slope[rows] - information * mean) + jnp.sqrt(shrink) * own
        )
        densities = (jnp.log(shrink) - standard**2).sum(axis=1) / 2
        return mean + spread * standard, top[0], population.log_prior(top[0], True), densities

    def place(self, target: LogDensity, position: Position) -> tuple[Table, Array | None, Scalar]:
        """Return the points, the group, and the log prior density of `position`."""
        shared, each = self.sizes(target)
        own = position[shared:].reshape(target.rows, each)
        points, group, first, second = self.place_some(target, position[:shared], own, slice(None))
        return points, group, first + second.sum()
