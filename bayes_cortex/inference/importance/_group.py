"""The group's posterior, which is explored again whenever the subjects change."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bayes_cortex.engine._pieces import bucket
from bayes_cortex.inference._population import Population, log_spreads
from bayes_cortex.inference.importance._normals import Normals, Predicted
from bayes_cortex.inference.importance._pooled import StandIn, Subjects
from bayes_cortex.inference.importance._priors import outline
from bayes_cortex.inference.importance._sampler import Normal, Run, Sampler
from bayes_cortex.inference.importance._targets import MOST_SPARE, prior_kind, prior_terms
from bayes_cortex.inference.importance._teams import PREDICTORS, compile_round, values_at
from bayes_cortex.inference.importance._weights import resampled

# With the usual 1,000 draws, this many groups are drawn with their subjects.
_JOINT = 800


class Group:
    """`start` is a subject's, and `effort` the draws in thousands."""

    def __init__(
        self, run: Run, population: Population, start: np.ndarray, effort: float, slots: int
    ) -> None:
        self._run, self._start, self._effort, self._slots = run, start, effort, slots
        self._loadings = np.asarray(population.loadings)
        self._on_host = dataclasses.replace(population, loadings=self._loadings)  # type: ignore[arg-type]
        # With rows to spare, studies of like size share their programs.
        rows = np.resize(np.arange(len(self._loadings)), bucket(len(self._loadings)))
        self._population = dataclasses.replace(
            population, loadings=jax.device_put(self._loadings[rows])
        )
        self._prior = prior_kind(self._population, 1, run.mesh)
        self._starts: tuple[Normal, Normal] | None = None

    def compilations(self, count: int) -> list[Callable[[], Any]]:
        """Calls that do no work, and compile the programs that `count` draws will need."""
        (rows, size, _), whole = self._loadings.shape, self._population.size
        ones, width = np.ones((rows, size)), self._run.width(1)
        stand_ins = StandIn(ones, np.ones((rows, size, size)), ones)
        subjects = Subjects(self._run, self._population, stand_ins, self._slots)
        return [
            partial(values_at, subjects.terms.kind, np.zeros((0, whole)), width, self._slots),
            partial(subjects.compile_draws, *self.joint(count)),
            lambda: self.predictive,
            partial(compile_round, width, whole, self._slots),
        ]

    def joint(self, count: int) -> tuple[int, int]:
        """How many groups stand for so many draws, and how many draws each has."""
        each = math.ceil(count / (_JOINT * self._effort))
        return math.ceil(count / each), each

    @cached_property
    def widest(self) -> Normals:
        """Its prior, roughly."""
        start = self._population.near(self._start[None])
        return outline(self._prior, start, self._run.width(1), self._slots)

    @cached_property
    def predictive(self) -> Normals:
        """Roughly, a subject's prior before anyone is seen."""
        (centre, sd), (means, _, slopes) = self.widest, self._population.places
        spreads = self._normals(centre[None]).spreads[0, 0]
        reach = ((self._loadings * sd[slopes]) ** 2).sum(axis=2).max(axis=0)
        return Normals(centre[means], np.sqrt(sd[means] ** 2 + 4 * spreads**2 + reach))

    def _normals(self, groups: Float[np.ndarray, "groups size"]) -> Normals:
        """For each subject and group."""
        logs = log_spreads(self._population, np.resize(groups, (PREDICTORS, groups.shape[1])))[0]
        centres = self._on_host.centres(groups).swapaxes(0, 1)
        spreads = np.exp(logs[: len(groups)].clip(-15, 15))
        return Normals(centres, np.broadcast_to(spreads, centres.shape))

    def explore(self, subjects: Sampler, with_points: bool) -> Predicted:
        """Return each subject's prior given the other subjects."""
        assert subjects.prior is not None
        own, run = subjects.summary, self._run
        stand_ins = StandIn.of(own.mean, own.covariance, subjects.prior.as_normals())
        sample = subjects.weighted if with_points else self._slots
        self.subjects = Subjects(run, self._population, stand_ins, sample)
        wide = self.widest.centres[None], np.diag(self.widest.spreads**2)
        near = self._population.near(own.mean), np.eye(self._population.size) / 4
        target = self.subjects.terms, prior_terms(self._prior, np.zeros(1, int))
        spare = MOST_SPARE * self._effort
        self.sampler = Sampler(run, target, self._starts or (wide, near), spare, slots=self._slots)
        self.sampler.explore(passes=2)

        found, weighted = self.sampler.summary, self.sampler.weighted
        self._starts = (found.mean, 6 * found.covariance), (found.mean, found.covariance)
        some = resampled(weighted.logs, PREDICTORS, run.random)[0]
        without = -self.sampler.terms()[:, some].astype(float)
        # A subject that shaped the group much is divided out in part, or one group would be left.
        without = np.minimum(without, np.quantile(without, 0.9, axis=1, keepdims=True))
        return Predicted.of(self._normals(weighted.points[0].T[some].astype(float)), without)
