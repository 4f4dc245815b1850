"""The group's posterior, from the subjects' points, with no further run of the model.

A subject's likelihood of a candidate group is the total of its points' weights under that group.
That is noisy for a group much narrower than the points are apart. So each subject also has a
Gaussian stand-in for its likelihood, whose total is known exactly, and the points only correct it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from bayes_cortex.inference._population import Population
from bayes_cortex.inference.importance._lanes import log_priors, with_fixed_width
from bayes_cortex.inference.importance._proposals import Normal, Points
from bayes_cortex.inference.importance._samples import Target, Terms, WeightedSample
from bayes_cortex.inference.importance._weights import Logs, log_total, resampled, shares

# Groups are taken a few at a time, to stay in the cache. A subject keeps about _KEPT points.
_GROUPS, _KEPT = 32, 2048
# Points that find less than this share of a stand-in's total have missed the rest.
_COVERED = 0.5
# Along each axis, a stand-in peaks at most this many nats above its value at the posterior mean.
_MOST_RISE = 4.5
_log_spreads = eqx.filter_jit(Population.log_spreads)


class Normals(NamedTuple):
    """Candidate distributions of one subject's point."""

    centres: Float[np.ndarray, "groups size"]
    spreads: Float[np.ndarray, "groups size"]

    def log_densities(
        self, points: Points, offsets: Logs | float = 0.0
    ) -> Iterator[Float[np.ndarray, "some points"]]:
        """Plus an offset for each point. A square is expanded, so that this is one product."""
        middle = np.median(self.centres, axis=0)
        points, centres, precisions = points - middle, self.centres - middle, self.spreads**-2.0
        ones = np.ones(len(points))
        features = np.vstack([points.T**2, points.T, ones, np.maximum(offsets * ones, -1e30)])
        constants = -(
            centres**2 * precisions / 2 + np.log(self.spreads * math.sqrt(2 * math.pi))
        ).sum(axis=1)
        factors = np.column_stack(
            [-precisions / 2, centres * precisions, constants, np.ones(len(centres))]
        )
        factors, features = factors.astype(np.float32), features.astype(np.float32)
        for start in range(0, len(factors), _GROUPS):
            yield factors[start : start + _GROUPS] @ features


@dataclass(frozen=True)
class Predicted:
    """A subject's prior given the others: a mixture over groups."""

    normals: Normals
    logs: Logs

    @classmethod
    def of(cls, normals: Normals, logs: Logs) -> "Predicted":
        """The parts are blurred a little, since a few of them stand for a smooth density."""
        mean = shares(logs) @ normals.centres
        blur = 0.3 * shares(logs) @ (normals.centres - mean) ** 2
        centres = mean + math.sqrt(0.7) * (normals.centres - mean)
        return cls(Normals(centres, np.sqrt(normals.spreads**2 + blur)), logs - log_total(logs))

    def __call__(self, points: Points) -> Logs:
        return np.asarray(
            log_total(np.vstack(list(self.normals.log_densities(points))).T + self.logs)
        )

    def as_normal(self) -> Normal:
        weights, (centres, spreads) = shares(self.logs), self.normals
        mean = weights @ centres
        return Normal(mean, np.sqrt(weights @ ((centres - mean) ** 2 + spreads**2)))


class StandIn(NamedTuple):
    """exp(slope . d - d . precision . d / 2), where d is the distance from `mean`."""

    mean: Float[np.ndarray, " size"]
    slope: Float[np.ndarray, " size"]
    precision: Float[np.ndarray, "size size"]

    @classmethod
    def of(cls, sample: WeightedSample, prior: Normal) -> "StandIn":
        """With that prior, it gives the posterior's own mean and covariance, if it can."""
        mean, covariance = sample.moments()
        variances, axes = np.linalg.eigh(covariance / np.outer(prior.sd, prior.sd))
        gained = np.maximum(1 / np.maximum(variances, 1e-10) - 1, 0)
        # A slope without curvature would rise for ever, and draw the group's spread after it.
        gained = np.maximum(gained, ((mean - prior.mean) / prior.sd @ axes) ** 2 / (2 * _MOST_RISE))
        precision = (axes * gained) @ axes.T / np.outer(prior.sd, prior.sd)
        return cls(mean, (mean - prior.mean) / prior.sd**2, precision)

    def log_value(self, points: Points) -> Logs:
        away = points - self.mean
        return np.asarray(np.einsum("pi,pi->p", self.slope - away @ self.precision / 2, away))

    def log_totals(self, normals: Normals) -> Logs:
        """Its integral under each, by eliminating one coordinate at a time."""
        total, spreads = self.log_value(normals.centres), normals.spreads.T
        slopes = spreads * (self.slope - (normals.centres - self.mean) @ self.precision).T
        matrix = (
            np.eye(len(spreads))[..., None] + spreads[:, None] * self.precision[..., None] * spreads
        )
        while len(slopes):
            pivot = np.maximum(matrix[0, 0], 1)
            total = total + (slopes[0] ** 2 / pivot - np.log(pivot)) / 2
            column = matrix[1:, 0] / pivot
            slopes, matrix = (
                slopes[1:] - column * slopes[0],
                matrix[1:, 1:] - column[:, None] * matrix[0, 1:],
            )
        return total


class Subject:
    """A sample, ready to be weighed under many groups."""

    def __init__(self, sample: WeightedSample, prior: Normal, random: np.random.Generator) -> None:
        self.stand_in = StandIn.of(sample, prior)
        true, standing = sample.ratios, self.stand_in.log_value(sample.points) + sample.volumes
        self._shift = log_total(true + prior(sample.points)) - log_total(
            standing + prior(sample.points)
        )
        both = np.logaddexp(true - self._shift, standing)
        self.kept, counts = np.arange(len(true)), np.ones(len(true))
        if len(true) > _KEPT:
            chances = (both + prior(sample.points)) / 2
            self.kept, times = np.unique(resampled(chances, _KEPT, random), return_counts=True)
            counts = times / (_KEPT * shares(chances)[self.kept])
        self._points, self._offsets = sample.points[self.kept], both[self.kept] + np.log(counts)
        self._parts = np.exp(np.stack([true - self._shift, standing]) - both)[:, self.kept].astype(
            np.float32
        )

    def _weights(self, normals: Normals) -> Iterator[tuple[Float[np.ndarray, "some points"], Logs]]:
        """Each group's weights, and the log of the factor that was taken out of them."""
        for logs in normals.log_densities(self._points, self._offsets):
            logs -= (peaks := logs.max(axis=1))[:, None]
            yield np.exp(np.maximum(logs, -60, out=logs), out=logs), peaks

    def log_likelihood(self, normals: Normals) -> Logs:
        """The stand-in's total, times the points' ratio of the true total to the stand-in's.

        If the points miss most of the stand-in's mass, that ratio comes from a few in its tails,
        where it can be vast. So it is capped by the ratio in which the missed mass counts as true.
        """
        parts = [
            np.log(x @ self._parts.T + 1e-37, dtype=float) + peaks[:, None]
            for x, peaks in self._weights(normals)
        ]
        exact = self.stand_in.log_totals(normals)
        true, standing = np.vstack(parts).T - exact
        missed = np.log(np.maximum(_COVERED - np.exp(np.minimum(standing, 0)), 1e-300))
        cap = np.logaddexp(true, missed) - np.logaddexp(standing, missed)
        return np.asarray(exact + self._shift + np.minimum(true - standing, cap))

    def draw(
        self, normals: Normals, each: int, random: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Places in the sample, [groups, each]; and the mean variance of `log_likelihood`."""
        # Each group takes one slice of the subject's weights, so that repeats stay together.
        groups, places, variances = len(normals.centres), [], []
        slices = random.permutation(groups)[:, None] + random.random((groups, each))
        depths = np.split(np.sort(slices, axis=1) / groups, range(_GROUPS, groups, _GROUPS))
        for (weights, _), depth in zip(self._weights(normals), depths, strict=True):
            true, standing = (weights * part for part in self._parts)
            sums = [x.sum(axis=1, keepdims=True) + 1e-37 for x in (true, standing)]
            true, standing = true / sums[0], standing / sums[1]
            # A lone point agrees with itself, so the whole of its correction is in doubt.
            lone = (true**2).sum(axis=1) * np.log(sums[0] / sums[1])[:, 0].clip(-2, 2)
            variances.append(((true - standing) ** 2).sum(axis=1) + lone**2)
            rows = np.arange(len(true))[:, None]
            ends = true.cumsum(dtype=float)
            last = ends.reshape(true.shape)[:, -1:]
            below = last - depth * np.diff(last, axis=0, prepend=0)
            places.append(
                (np.searchsorted(ends, below) - rows * true.shape[1]).clip(0, true.shape[1] - 1)
            )
        return self.kept[np.vstack(places)], float(np.concatenate(variances).mean())


def normals_of(population: Population, groups: Points) -> Iterator[Normals]:
    """For each subject in turn."""
    spreads = np.exp(with_fixed_width(lambda x: _log_spreads(population, x), groups).clip(-15, 15))
    loadings, (means, _, slopes) = (
        np.asarray(population.loadings, float),
        (groups[:, x] for x in population.places),
    )
    return (Normals(means + slopes @ own.T, spreads) for own in loadings)


def group_target(population: Population, likelihoods: Sequence[Subject | StandIn]) -> Target:
    def target(points: Mapping[int, Points]) -> dict[int, tuple[Logs, Terms]]:
        pairs = zip(likelihoods, normals_of(population, points[0]), strict=True)
        terms = np.column_stack(
            [
                x.log_totals(normals) if isinstance(x, StandIn) else x.log_likelihood(normals)
                for x, normals in pairs
            ]
        )
        return {0: (log_priors(population, points[0]) + terms.sum(axis=1), terms)}

    return target
