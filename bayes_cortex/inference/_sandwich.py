"""The error of one estimate that several subjects share, when the subjects differ.

This is the cluster-robust covariance, with Bell and McCaffrey's (2002) correction and degrees of
freedom for few clusters. Each subject's slope and curvature come from differences of its
log-likelihood. A hard model's has many peaks, which those cannot see, so it is bootstrapped too.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._objective import Matrices, Points

Matrix = Float[np.ndarray, "size size"]

# A hard likelihood is jagged, so its differences span this many standard errors.
_HARD_STEP = 4.0
_REPLICATES, _GENERATIONS = 100, 10
_SCAN = np.sinh(np.linspace(-3, 3, 61)) / 4
# With more coordinates, the curvature across each pair costs too many runs, and is taken as 0.
_MOST_CROSSED = 20


class Sandwich(NamedTuple):
    """`degrees` of freedom are 0 where one subject alone informs a coordinate."""

    covariance: Matrix
    degrees: Float[np.ndarray, " size"]

    def widened(self, plain: Matrix, level: float | None = None) -> Matrix:
        """A covariance that is nowhere below `plain`, which takes the subjects to be alike.

        With `level`, its normal intervals are those of Student's t.
        """
        root = np.linalg.cholesky(plain)
        relative = np.linalg.solve(root, np.linalg.solve(root, self.covariance).T)
        ratios, axes = np.linalg.eigh(relative)
        floored = root @ (axes * np.maximum(ratios, 1)) @ axes.T @ root.T
        variances = self.covariance.diagonal()
        if level is not None:
            t = special.stdtrit(np.maximum(self.degrees, 1), (1 + level) / 2)
            variances = variances * (t / special.ndtri((1 + level) / 2)) ** 2
        factors = np.sqrt(np.maximum(variances, plain.diagonal()) / floored.diagonal())
        return np.asarray(floored * np.outer(factors, factors))


def sandwich_of(target: LogDensity, mode: Mode, random: np.random.Generator) -> Sandwich:
    root = np.linalg.cholesky(np.linalg.inv(mode.precision[0] + np.eye(target.space.size)))
    if target.smooth:
        return _sandwich(target, mode, root)
    local = _sandwich(target, mode, _HARD_STEP * root)
    lines = np.vstack([np.eye(len(root)), local.widened(root @ root.T)])
    maxima = _bootstrap(target, mode.points[0], root, lines, random) - mode.points
    spread = Sandwich(maxima.T @ maxima / len(maxima), local.degrees)
    return local._replace(covariance=spread.widened(local.covariance + 1e-3 * root @ root.T))


def _bootstrap(
    target: LogDensity,
    best: Float[np.ndarray, " size"],
    root: Matrix,
    lines: Float[np.ndarray, "lines size"],
    random: np.random.Generator,
) -> Float[np.ndarray, "replicates size"]:
    """The maximum under random weights of the subjects (Rubin 1981), which may be another peak.

    Points along `lines` are tried first. Then the replicates evolve together, and each takes the
    best of all the points that were tried.
    """
    subject = np.asarray(target.likelihood.subject)
    weights = random.exponential(size=(_REPLICATES, subject.max() + 1))[:, subject]
    errors = np.linalg.norm(root, axis=1)
    tried = best + np.vstack(np.multiply.outer(_SCAN, lines / abs(lines).max(axis=1)[:, None]))
    maxima, heights = np.tile(best, (_REPLICATES, 1)), np.full(_REPLICATES, -np.inf)
    for _ in range(_GENERATIONS):
        for point in tried[:, None]:
            terms = target.block_terms(point)
            height = weights @ terms - target.penalty(jacobian=False)(point)[0]
            better = np.isfinite(height) & (height > heights)
            maxima[better], heights[better] = point, height[better]
        moves = random.permutation(maxima) - random.permutation(maxima)
        moves = moves * (random.random(moves.shape) < 0.7) + errors * random.normal(
            size=moves.shape
        )
        tried = maxima + random.uniform(0.2, 1.2, (_REPLICATES, 1)) * moves
    return maxima


def _derivatives(target: LogDensity, mode: Mode, steps: Matrix) -> tuple[Points, Matrices]:
    """Each subject's score and information, in the coordinates of the columns of `steps`."""
    subject, centre = np.asarray(target.likelihood.subject), target.block_terms(mode.points)

    def gain(step: np.ndarray) -> Float[np.ndarray, " subjects"]:
        change = target.block_terms(mode.points + step) - centre
        return np.bincount(subject, np.where(np.isfinite(change), change, 0))

    up, down = (np.column_stack([gain(sign * x) for x in steps.T]) for sign in (1, -1))
    bends, size = -(up + down), len(steps)
    information = bends[..., None] * np.eye(size)
    for i, j in itertools.combinations(range(size if size <= _MOST_CROSSED else 0), 2):
        both = -gain(steps[:, i] + steps[:, j]) - gain(-steps[:, i] - steps[:, j])
        information[:, i, j] = information[:, j, i] = (both - bends[:, i] - bends[:, j]) / 2
    return (up - down) / 2, information


def _power(matrices: np.ndarray, power: float, least: float) -> np.ndarray:
    """Of symmetric matrices. Eigenvalues below `least` give 0."""
    values, axes = np.linalg.eigh(matrices)
    scales = np.where(values > least, np.maximum(values, least) ** power, 0)
    return np.asarray((axes * scales[..., None, :]) @ axes.mT)


def _sandwich(target: LogDensity, mode: Mode, steps: Matrix) -> Sandwich:
    scores, information = _derivatives(target, mode, steps)
    prior = _power(steps.T @ (mode.precision - mode.information)[0] @ steps, 1, 0)
    bread = _power(information.sum(axis=0) + prior, -1, 1e-2)
    # Far from its own maximum a subject may curve the wrong way, which is no leverage.
    information = _power(information, 1, 0)
    total = information.sum(axis=0) + prior
    whitener = _power(total, -0.5, 1e-2)
    leverages, scores = whitener @ information @ whitener, scores @ whitener
    residuals = scores - leverages @ scores.sum(axis=0)
    # Row k is what each whitened score adds to coordinate k, for each subject.
    contrasts = steps @ bread @ _power(total, 0.5, 1e-2)
    weights = contrasts @ _power(np.eye(len(steps)) - leverages, -0.5, 1e-2)
    influences = np.einsum("skp,sp->sk", weights, residuals)

    # Satterthwaite's degrees of freedom, if the subjects were alike.
    pulls = weights @ leverages
    own, gram = (pulls * weights).sum(axis=2), np.einsum("skp,skq->kpq", pulls, pulls)
    shared = (pulls**2).sum(axis=2)
    squares = (own**2 - 2 * own * shared).sum(axis=0) + (gram**2).sum(axis=(1, 2))
    expected, whole = (own - shared).sum(axis=0), (contrasts**2).sum(axis=1)
    degrees = expected**2 / np.maximum(squares, 1e-300)
    seen = np.einsum("kp,pq,kq->k", contrasts, leverages.sum(axis=0), contrasts)
    is_alone = (expected < 0.5 * seen) & (seen > 0.5 * whole)
    return Sandwich(influences.T @ influences, np.where(is_alone, 0, np.maximum(degrees, 1)))
