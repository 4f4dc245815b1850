"""A normal distribution about the mode, on the unconstrained scale."""

import numpy as np
from jaxtyping import Float

from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._modes import Mode, conditional
from bayes_cortex.inference._population import log_spreads

# A flat direction gets this standard deviation, which spans any bounded or positive range.
_FLAT, _WIDEST = 300.0, 10.0


def _tamed(variances: np.ndarray) -> np.ndarray:
    return np.where(variances > _FLAT**2, _WIDEST**2, np.maximum(variances, 0))


def _noise(covariance: Float[np.ndarray, "... size size"], normals: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    scaled = np.sqrt(_tamed(variances)) * normals
    return np.asarray((axes * scaled[..., None, :]).sum(axis=-1))


def sample(
    target: LogDensity, mode: Mode, count: int, random: np.random.Generator
) -> tuple[Float[np.ndarray, "1 count rows size"], Float[np.ndarray, "1 count group"] | None]:
    """Under partial pooling, draw the group first, and then the subjects given it."""
    normals = random.normal(size=(count, *mode.points.shape))
    if mode.group is None or target.population is None:
        return (mode.points + _noise(mode.covariance, normals))[None], None
    groups = sample(target, mode.group, count, random)[0][0, :, 0]
    pairs = target.population.centres(groups), log_spreads(target.population, groups)[0]
    given = [conditional(mode, *pair) for pair in zip(*pairs, strict=True)]
    points = [x.means + _noise(x.covariance, z) for x, z in zip(given, normals, strict=True)]
    return np.array(points)[None], groups[None]


def log_evidence(target: LogDensity, mode: Mode) -> Float[np.ndarray, " rows"]:
    """Each row's marginal likelihood, where the rows are independent."""
    terms = np.bincount(target.row_of_block, target.block_terms(mode.points))
    variances = _tamed(np.linalg.eigvalsh(mode.covariance))
    volume = np.log(2 * np.pi * variances).sum(axis=1) / 2
    return np.asarray(terms - target.penalty(jacobian=True)(mode.points)[0] + volume)
