"""Simple densities: a prior's normal outline, and Student-t proposals fitted to weighted points."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from bayes_cortex.inference.importance._weights import Logs, effective_size, shares

Points = Float[np.ndarray, "points size"]

_DEGREES, _PARTS, _SWEEPS = 7, 4, 4


@dataclass(frozen=True)
class Normal:
    mean: Float[np.ndarray, " size"]
    sd: Float[np.ndarray, " size"]

    def __call__(self, points: Points) -> Logs:
        white = (points - self.mean) / self.sd
        return np.asarray(
            -np.einsum("pi,pi->p", white, white) / 2
            - np.log(self.sd * math.sqrt(2 * math.pi)).sum()
        )


class Student(NamedTuple):
    """`root` is the Cholesky factor of its scale, and `whitener` that factor's inverse."""

    mean: Float[np.ndarray, " size"]
    root: Float[np.ndarray, "size size"]
    whitener: Float[np.ndarray, "size size"]
    constant: float

    @classmethod
    def of(cls, mean: np.ndarray, scale: np.ndarray) -> "Student":
        size, root = len(mean), np.linalg.cholesky(scale)
        constant = math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2)
        constant -= size / 2 * math.log(_DEGREES * math.pi) + np.log(root.diagonal()).sum()
        return cls(mean, root, np.linalg.inv(root), constant)

    def widened(self, factor: float) -> "Student":
        return Student.of(self.mean, factor**2 * self.root @ self.root.T)

    def log_density(self, points: Points) -> Logs:
        white = (points - self.mean) @ self.whitener.T
        distances = np.einsum("pi,pi->p", white, white)
        return np.asarray(
            self.constant - (_DEGREES + len(self.mean)) / 2 * np.log1p(distances / _DEGREES)
        )

    def draw(self, count: int, random: np.random.Generator) -> Points:
        """Sobol's points, with a random digital shift."""
        cells = _sobol(len(self.mean) + 1, count) ^ random.integers(2**30, size=len(self.mean) + 1)
        uniform = (cells + 0.5) / 2**30
        radius = np.sqrt(_DEGREES / special.chdtri(_DEGREES, uniform[:, -1:]))
        return np.asarray(self.mean + (radius * special.ndtri(uniform[:, :-1])) @ self.root.T)


@cache
def _sobol(size: int, count: int) -> np.ndarray:
    from scipy.stats import qmc

    points = qmc.Sobol(size, rng=np.random.default_rng(0)).random_base2((count - 1).bit_length())
    return np.asarray(points[:count] * 2**30, np.int64)


def moments(points: Points, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points
    return mean, (weights * (points - mean).T) @ (points - mean)


def matched(points: Points, weights: np.ndarray, least: np.ndarray) -> Student:
    """Few effective points leave the correlations in doubt, so those are shrunk."""
    (mean, scale), doubt = (
        moments(points, weights),
        min(points.shape[1] * (weights**2).sum() / 4, 0.5),
    )
    return Student.of(
        mean, (1 + doubt) * scale + np.diag((doubt / 4 + 1e-6) * scale.diagonal() + least)
    )


def tempered(logs: Logs, enough: float) -> np.ndarray:
    """The weights to the highest power, up to 1, that leaves them this effective size."""
    if effective_size(logs) >= enough or np.isfinite(logs).sum() <= enough:
        return shares(
            logs if np.isfinite(logs).sum() > enough else np.where(logs > -np.inf, 0.0, logs)
        )
    gaps = np.sort(logs)[::-1][: 8 * int(enough)]
    powers = np.minimum(np.geomspace(8, 0.5, 12) / max(gaps[0] - gaps[int(enough)], 1e-9), 1)
    sizes = effective_size(powers[:, None] * gaps)
    return shares(powers[np.argmax(np.append(sizes[:-1] >= enough, True))] * logs)


def local_parts(
    points: Points, weights: np.ndarray, whole: Student, random: np.random.Generator
) -> list[Student]:
    """A few proposals for the parts of a posterior that is bent, or has several modes."""
    kept = weights > 1e-3 * weights.max()
    points, weights = points[kept], weights[kept] / weights[kept].sum()
    white, nearest = (points - whole.mean) @ whole.whitener.T, np.ones(len(points))
    distances = np.empty((0, len(points)))
    for _ in range(_PARTS):  # The seeds are those of k-means++.
        chances = weights * nearest + 1e-300
        seed = white[random.choice(len(points), p=chances / chances.sum())]
        distances = np.vstack([distances, ((white - seed) ** 2).sum(axis=1)])
        nearest = distances.min(axis=0)
    owned, least = (distances == nearest) * weights, 1e-4 * (whole.root**2).sum(axis=1)
    for _ in range(_SWEEPS):
        owned = owned[owned.sum(axis=1) > 1e-3]
        parts = [
            matched(points, x / x.sum(), least * (1 + 100 * (x**2).sum() / x.sum() ** 2))
            for x in owned
        ]
        fits = np.log(owned.sum(axis=1))[:, None] + [part.log_density(points) for part in parts]
        owned = shares(fits.T).T * weights
    return parts
