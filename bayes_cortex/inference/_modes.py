"""Point estimates, and the curvature around them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from bayes_cortex.engine._threads import threads
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._lbfgs import curvature, minimise
from bayes_cortex.inference._objective import Evaluation, Matrices, Objective, Points, on_host
from bayes_cortex.inference._population import Population, log_spreads
from bayes_cortex.inference._starts import other_valleys

# Which density is maximised: the likelihood, the posterior of the parameters, or the posterior of
# their unconstrained form, which is the one that a sampler explores.
Density = Literal["mle", "map", "unconstrained"]

_REMAINING_GAIN = 0.01
_RESTARTS, _FLAT = 4, 0.01
_FAR = np.outer([-1, 1], [1, 2, 4, 6, 9, 13, 18, 26]).ravel()
_GROUP_ROUNDS = 30
_GROUP_TOLERANCE = 0.02
_LONGEST_GROUP_STEP = 1.0
_NO_PENALTY = Objective((lambda x: (np.zeros(len(x)), np.zeros(x.shape)),))


class Mode(NamedTuple):
    """A maximum for each row.

    Attributes:
        precision: The curvature of the density that was maximised.
        gradient: The gradient of the negative log-likelihood alone.
        information: The curvature of the likelihood alone.
        group: Under partial pooling, the one-row mode of the group.
    """

    points: Points
    precision: Matrices
    converged: Bool[np.ndarray, " rows"]
    gradient: Points
    information: Matrices
    group: "Mode | None" = None

    @property
    def covariance(self) -> Matrices:
        """The inverse curvature. A flat direction gets a huge variance, not an infinite one."""
        return np.linalg.inv(self.precision + 1e-6 * np.eye(self.points.shape[1]))


def find_mode(
    target: LogDensity,
    density: Density,
    starts: Float[np.ndarray, "starts rows size"],
    advance: Callable[[int], None] = lambda amount: None,
) -> Mode:
    """Search from each start, and keep each row's best. `advance` is told of each start.

    One start asks for the nearest mode. With more, the search goes on in any other valleys.
    """
    is_pooled, loss = target.pooling == "partial", target.neg_log_likelihood
    penalty = target.penalty(jacobian=is_pooled or density == "unconstrained")
    penalty = _NO_PENALTY if density == "mle" and not is_pooled else penalty
    best, lowest, objective = starts[0].copy(), np.full(target.rows, np.inf), loss.plus(penalty)

    def search(starts: Iterable[Points], report: Callable[[int], None]) -> bool:
        def one(start: Points) -> tuple[Points, np.ndarray]:
            found = minimise(objective, start)
            report(1)
            return found

        before = lowest.copy()
        with threads(objective.most) as parallel:
            for points, values in parallel(one, starts):
                better = values < lowest
                best[better], lowest[better] = points[better], values[better]
        return bool((lowest < before - _REMAINING_GAIN).any())

    search(starts, advance)
    for _ in range(_RESTARTS if len(starts) > 1 else 0):
        if not search(other_valleys(objective, target.space, best, lowest), lambda _: None):
            break
    mode = _describe(loss, penalty, best)
    for _ in range(_RESTARTS):
        points, moved = _off_plateaus(objective, mode, lowest)
        if not moved and mode.converged.all():
            break
        before, (points, lowest) = lowest, minimise(objective, points, _guess(mode))
        mode = _describe(loss, penalty, points)
        if not (lowest < before - _REMAINING_GAIN).any():
            break
    return _pool(target, density, mode) if is_pooled else mode


def _guess(mode: Mode) -> Matrices:
    return np.linalg.inv(mode.precision + np.eye(mode.points.shape[1]))


def _off_plateaus(objective: Objective, mode: Mode, values: np.ndarray) -> tuple[Points, bool]:
    """A start far from the answer can be where the likelihood is flat, so look farther off."""
    best, lowest = mode.points.copy(), values - 5 * _REMAINING_GAIN
    flat = np.diagonal(mode.information, axis1=1, axis2=2) < _FLAT
    trials = [
        mode.points + x * axis * flat
        for axis in np.eye(best.shape[1])[flat.any(axis=0)]
        for x in _FAR
    ]
    for trial, found in zip(trials, objective.at_each(trials)[0], strict=True):
        better = found < lowest
        best[better], lowest[better] = trial[better], found[better]
    return best, bool((best != mode.points).any())


def _describe(loss: Objective, penalty: Objective, points: Points) -> Mode:
    information = curvature(loss, points)
    precision = information + curvature(penalty, points)
    gradient = loss(points)[1]
    slope = (gradient + penalty(points)[1])[..., None]
    # What one more Newton step would gain, where a step is at most about one unit long.
    step = np.linalg.solve(precision + 0.01 * np.eye(points.shape[1]), np.nan_to_num(slope))
    converged = (slope * step).sum(axis=(1, 2)) / 2 < _REMAINING_GAIN
    return Mode(points, precision, converged, gradient, information)


def _pool(target: LogDensity, density: Density, mode: Mode) -> Mode:
    """Empirical Bayes: integrate the subjects out by Laplace's method, and maximise the rest.

    A joint maximum does not exist, because the density grows without bound as the spread vanishes.
    """
    hyperpenalty, loss = _NO_PENALTY, target.neg_log_likelihood
    if density != "mle":
        hyperpenalty = target.group_penalty(jacobian=density == "unconstrained")
    population = target.population
    assert population is not None
    group = population.near(mode.points)[None]
    for _ in range(_GROUP_ROUNDS):
        marginal, before = _marginal(population, mode), mode.points
        # The Gaussian picture of each subject holds only nearby, so neither move may trust it far.
        move = minimise(marginal.plus(hyperpenalty), group)[0] - group
        group = group + move / max(abs(move).max() / _LONGEST_GROUP_STEP, 1)
        given = population.centres(group[0]), log_spreads(population, group)[0][0]
        penalty, guess = _normal(*given), conditional(mode, *given)
        objective = loss.plus(penalty)
        better = np.less(*objective.at_each([guess.means, before])[0])
        points, _ = minimise(
            objective, np.where(better[:, None], guess.means, before), guess.covariance
        )
        mode = _describe(loss, penalty, points)
        errors = np.sqrt(np.diagonal(mode.covariance, axis1=1, axis2=2))
        still = (abs(points - before) < _GROUP_TOLERANCE * errors + 1e-3).all()
        if settled := bool(still and abs(move).max() < _LONGEST_GROUP_STEP):
            break
    top = _describe(marginal, hyperpenalty, group)
    return mode._replace(group=top._replace(converged=top.converged & settled))


def _normal(mean: Any, log_spread: np.ndarray) -> Objective:
    return Objective((partial(_squares, *jax.device_put([mean, np.exp(-2 * log_spread)])),))


@jax.jit
def _squares(mean: Any, precision: Any, points: Any) -> tuple[Any, Any]:
    gradient = (points - mean) * precision[None]
    return (gradient * (points - mean)).sum(axis=1) / 2, gradient


class Conditional(NamedTuple):
    """The subjects given the group.

    Attributes:
        moments: The second moments of (subject - group mean) / spread.
        logs: The log marginal likelihoods, up to a constant.
    """

    means: Points
    covariance: Matrices
    moments: Points
    logs: Float[np.ndarray, " rows"]


def conditional(mode: Mode, mean: Any, log_spread: np.ndarray) -> Conditional:
    """Take each subject's likelihood as Gaussian, and combine it with the group's distribution."""
    spread, offset = np.exp(log_spread), mean - mode.points
    slope = mode.gradient + np.einsum("spq,sq->sp", mode.information, offset)
    precision = np.eye(len(spread)) + spread[:, None] * mode.information * spread
    covariance = np.linalg.inv(precision)
    shift = -np.einsum("spq,sq->sp", covariance, spread * slope)
    loss = ((mode.gradient + slope) * offset + spread * slope * shift).sum(axis=1) / 2
    moments = shift**2 + np.diagonal(covariance, axis1=1, axis2=2)
    logs = -loss - np.linalg.slogdet(precision)[1] / 2
    return Conditional(mean + spread * shift, spread[:, None] * covariance * spread, moments, logs)


def _marginal(population: Population, mode: Mode) -> Objective:
    def loss(groups: Points) -> Evaluation:
        log_spread, stretch = (x[0] for x in log_spreads(population, groups))
        means, _, moments, logs = conditional(mode, population.centres(groups[0]), log_spread)
        slopes = mode.gradient + np.einsum("spq,sq->sp", mode.information, means - mode.points)
        gradient = np.concatenate(
            [
                slopes.sum(axis=0),
                stretch * (1 - moments).sum(axis=0),
                np.einsum("sp,spk->k", slopes, np.asarray(population.loadings)),
            ]
        )
        return -logs.sum()[None], gradient[None]

    return on_host(loss)
