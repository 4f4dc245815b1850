"""A prior's outline, where sampling begins."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from bayes_cortex.core._checks import InputError
from bayes_cortex.inference.importance._normals import Normals
from bayes_cortex.inference.importance._targets import Kind
from bayes_cortex.inference.importance._teams import values_at
from bayes_cortex.inference.importance._weights import shares

_GRID = np.sinh(np.linspace(-8, 8, 201))


def require_proper(space: Any) -> None:
    """Of a `Space` or a `Population`."""
    for part in getattr(space, "spaces", [space]):
        for name, prior in zip(part.names, part.priors, strict=True):
            if isinstance(prior, dist.ImproperUniform):
                raise InputError(
                    f"the evidence needs a proper prior for {name}; choose one, or the method nuts"
                )


def outline(prior: Kind, start: Float[np.ndarray, " size"], width: int, slots: int) -> Normals:
    """A normal with the prior's quartiles along each axis, from grids that close in on them."""
    middle, sd, axes = start, np.ones(len(start)), np.eye(len(start))
    for _ in range(3):
        grid = middle + np.outer(_GRID, sd)
        points = middle * (1 - axes) + grid[..., None] * axes
        logs = values_at(prior, points.reshape(-1, len(start)), width, slots)
        mass = shares(logs.reshape(grid.shape).T + np.log(np.gradient(_GRID)))
        pairs = zip(mass, grid.T, strict=True)
        quartiles = [np.interp([0.25, 0.5, 0.75], x.cumsum() - x / 2, at) for x, at in pairs]
        low, middle, high = np.transpose(quartiles)
        sd = np.maximum((high - low) / 1.35, 1e-6)
    return Normals(middle, sd)
