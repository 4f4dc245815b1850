"""Laplace's approximation: a normal distribution about the mode, on the unconstrained scale."""

import numpy as np
from jaxtyping import Float

from bayes_cortex.core._checks import as_generator
from bayes_cortex.fitting._draws import Draws
from bayes_cortex.fitting._job import Found, Job
from bayes_cortex.fitting._modes import Mode, conditional
from bayes_cortex.fitting._problem import Problem

# A flat direction gets this standard deviation, which spans any bounded or positive range.
_WIDEST = 10.0


def run(problem: Problem, job: Job) -> Found:
    mode = job.maximise(problem, "unconstrained")
    return Found(mode, sample(mode, job.settings.draws, as_generator(job.key)))


def _noise(covariance: Float[np.ndarray, "... size size"], normals: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    scaled = np.sqrt(np.clip(variances, 0, _WIDEST**2)) * normals
    return np.asarray((axes * scaled[..., None, :]).sum(axis=-1))


def sample(mode: Mode, count: int, random: np.random.Generator) -> Draws:
    """Under partial pooling, draw the group first, and then the subjects given it."""
    normals = random.normal(size=(count, *mode.points.shape))
    if mode.group is None:
        return Draws((mode.points + _noise(mode.covariance, normals))[None], None, {})
    groups = sample(mode.group, count, random).points[0, :, 0]
    given = [conditional(mode, group) for group in groups]
    points = [x.means + _noise(x.covariance, z) for x, z in zip(given, normals, strict=True)]
    return Draws(np.array(points)[None], groups[None], {})


def log_evidence(problem: Problem, mode: Mode) -> Float[np.ndarray, " rows"]:
    """Each row's marginal likelihood, where the rows are independent."""
    terms = np.bincount(problem.row_of_block, problem.block_terms(mode.points))
    variances = np.clip(np.linalg.eigvalsh(mode.covariance), None, _WIDEST**2)
    volume = np.log(2 * np.pi * variances).sum(axis=1) / 2
    return np.asarray(terms - problem.penalty(mode.points, jacobian=True)[0] + volume)
