"""Laplace's approximation: a normal distribution about the mode, on the unconstrained scale."""

import numpy as np
from jaxtyping import Float

from bayes_cortex.core._checks import as_generator
from bayes_cortex.fitting._draws import Draws
from bayes_cortex.fitting._job import Found, Job
from bayes_cortex.fitting._modes import Mode, conditional
from bayes_cortex.fitting._population import log_spreads
from bayes_cortex.fitting._problem import Problem

# A flat direction gets this standard deviation, which spans any bounded or positive range.
_FLAT, _WIDEST = 300.0, 10.0


def run(problem: Problem, job: Job) -> Found:
    mode = job.maximise(problem, "unconstrained")
    return Found(mode, sample(problem, mode, job.settings.draws, as_generator(job.key)))


def _tamed(variances: np.ndarray) -> np.ndarray:
    return np.where(variances > _FLAT**2, _WIDEST**2, np.maximum(variances, 0))


def _noise(covariance: Float[np.ndarray, "... size size"], normals: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    scaled = np.sqrt(_tamed(variances)) * normals
    return np.asarray((axes * scaled[..., None, :]).sum(axis=-1))


def sample(problem: Problem, mode: Mode, count: int, random: np.random.Generator) -> Draws:
    """Under partial pooling, draw the group first, and then the subjects given it."""
    normals = random.normal(size=(count, *mode.points.shape))
    if mode.group is None or problem.population is None:
        return Draws((mode.points + _noise(mode.covariance, normals))[None], None, {})
    groups = sample(problem, mode.group, count, random).points[0, :, 0]
    pairs = problem.population.centres(groups), log_spreads(problem.population, groups)[0]
    given = [conditional(mode, *pair) for pair in zip(*pairs, strict=True)]
    points = [x.means + _noise(x.covariance, z) for x, z in zip(given, normals, strict=True)]
    return Draws(np.array(points)[None], groups[None], {})


def log_evidence(problem: Problem, mode: Mode) -> Float[np.ndarray, " rows"]:
    """Each row's marginal likelihood, where the rows are independent."""
    terms = np.bincount(problem.row_of_block, problem.block_terms(mode.points))
    variances = _tamed(np.linalg.eigvalsh(mode.covariance))
    volume = np.log(2 * np.pi * variances).sum(axis=1) / 2
    return np.asarray(terms - problem.penalty(mode.points, jacobian=True)[0] + volume)
