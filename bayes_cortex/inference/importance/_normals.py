"""Normal distributions with independent coordinates, as candidates for one subject's prior."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.inference.importance._weights import log_total, shares

# A padded coordinate with this spread has a density of 1 at 0.
NEUTRAL = (2 * math.pi) ** -0.5


class Normals(NamedTuple):
    centres: Float[Any, "*groups size"]
    spreads: Float[Any, "*groups size"]

    def exponents(self, points: Float[Array, "size points"]) -> Float[Array, "groups points"]:
        """Term by term, so that it fuses with whatever takes its exponential."""
        axes = zip(points, self.centres.T, (math.sqrt(0.5) / self.spreads).T, strict=True)
        return -sum(((x[None] - at[:, None]) * unit[:, None]) ** 2 for x, at, unit in axes)  # type: ignore[return-value]

    @property
    def log_peaks(self) -> Float[Array, " groups"]:
        return jnp.log(NEUTRAL / self.spreads).sum(axis=-1)

    def log_densities(self, points: Float[Array, "size points"]) -> Float[Array, "groups points"]:
        return self.exponents(points) + self.log_peaks[:, None]


class Predicted(NamedTuple):
    """Each subject's prior given the others: a mixture over groups."""

    centres: Float[np.ndarray, "rows groups size"]
    spreads: Float[np.ndarray, "rows groups size"]
    logs: Float[np.ndarray, "rows groups"]

    @classmethod
    def of(cls, normals: Normals, logs: np.ndarray) -> "Predicted":
        """The parts are blurred a little, since a few of them stand for a smooth density."""
        weights = shares(logs)[:, None]
        away = normals.centres - (mean := weights @ normals.centres)
        spreads = np.sqrt(normals.spreads**2 + 0.3 * weights @ away**2)
        return cls(mean + math.sqrt(0.7) * away, spreads, logs - log_total(logs)[:, None])

    @classmethod
    def plain(cls, normals: Normals, rows: int) -> "Predicted":
        centres, spreads = (np.broadcast_to(x, (rows, x.shape[-1]))[:, None] for x in normals)
        return cls(centres, spreads, np.zeros((rows, 1)))

    def as_normals(self) -> Normals:
        weights = shares(self.logs)[:, None]
        mean = weights @ self.centres
        variance = weights @ ((self.centres - mean) ** 2 + self.spreads**2)
        return Normals(mean[:, 0], np.sqrt(variance[:, 0]))
