"""Adaptive multiple importance sampling (Cornuet et al. 2012), for many posteriors at once.

Each posterior has its own sample. A point is weighted against the mixture of all that sample's
proposals, so a region that few of them cover counts for more, and draws the next one to it.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from bayes_cortex.inference.importance import _proposals as proposals
from bayes_cortex.inference.importance._proposals import Points, Student
from bayes_cortex.inference.importance._weights import (
    WORST_K,
    Logs,
    effective_size,
    pareto_k,
    shares,
)

Order = list[tuple[Student, int]]
Terms = Float[np.ndarray, "points terms"]
Density = Callable[[Points], Logs]
# For some rows' points: the log of the target, and the terms that it is made of.
Target = Callable[[Mapping[int, Points]], dict[int, tuple[Logs, Terms]]]

_ROUNDS, _PLAIN_ROUNDS = 40, 9
_WIDER = 2.5


def _log_mixture(order: Order, points: Points) -> Logs:
    logs = np.array([math.log(count) + x.log_density(points) for x, count in order])
    return np.asarray(np.log(np.exp(logs - logs.max(axis=0)).sum(axis=0)) + logs.max(axis=0))


class WeightedSample:
    """`prior` is any factor of the target that may change while the points stay.

    `modes` are proposals that it never drops. It has `too_many_modes` if more keep appearing.
    """

    def __init__(self, size: int, prior: Density | None = None) -> None:
        self.prior, self.points, self.is_awkward = prior, np.empty((0, size)), False
        self.order: Order = []
        self.modes: list[Student] = []
        self.too_many_modes = False
        self._values, self._mixture = np.empty(0), np.empty(0)
        self._terms: list[Terms] = []

    def add(self, order: Order, points: Points, values: Logs, terms: Terms) -> None:
        self.order += order
        old = np.logaddexp(self._mixture, _log_mixture(order, self.points))
        self._mixture = np.concatenate([old, _log_mixture(self.order, points)])
        self._values = np.concatenate([self._values, np.where(values < np.inf, values, -np.inf)])
        self.points = np.concatenate([self.points, points])
        self._terms.append(terms)

    @property
    def terms(self) -> Terms:
        return np.concatenate(self._terms)

    @property
    def volumes(self) -> Logs:
        """The log of the volume that each point stands for."""
        return -self._mixture

    def volumes_at(self, points: Points) -> Logs:
        return -_log_mixture(self.order, points)

    @property
    def ratios(self) -> Logs:
        """The log weights without the prior."""
        return np.asarray(self._values - self._mixture)

    @property
    def logs(self) -> Logs:
        """The log weights, whose total is the target's integral."""
        return self.ratios if self.prior is None else self.ratios + self.prior(self.points)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return proposals.moments(self.points, shares(self.logs))

    def next_order(self, count: int, random: np.random.Generator) -> Order:
        """The first proposal is for the whole posterior."""
        logs, size, last = self.logs, self.points.shape[1], self.order[-1][0]
        if np.isfinite(logs).sum() <= size + 1:
            return [(self.order[0][0].widened(1 + len(self.order) / 4), count)]
        weights = proposals.tempered(logs, (4 * size + 4) * (1 + 2 * self.is_awkward))
        whole = proposals.matched(self.points, weights, 1e-4 * (last.root**2).sum(axis=1))
        if not self.is_awkward and not self.modes:
            return [(whole, count)]
        parts = proposals.local_parts(self.points, weights, whole, random) + self.modes
        each = max(3 * count // (4 * len(parts)), 8)
        return [(whole, count // 4), *((part, each) for part in parts)]


@dataclasses.dataclass
class Sampler:
    """`spare` is the number of points that each row may get beyond the usual, on average."""

    target: Target
    random: np.random.Generator
    spare: float
    most: int = 2**15
    advance: Callable[[int], None] = lambda amount: None

    def grow(self, samples: Sequence[WeightedSample], orders: Mapping[int, Order]) -> None:
        points = {
            row: np.concatenate([x.draw(count, self.random) for x, count in order])
            for row, order in orders.items()
        }
        for row, found in self.target(points).items():
            samples[row].add(orders[row], points[row], *found)
        self.advance(1)

    def explore(self, samples: Sequence[WeightedSample], passes: int = 0) -> None:
        """Adapt until each posterior is roughly known. All get at least `passes` more rounds."""
        size, rows = samples[0].points.shape[1], range(len(samples))
        count, open_rows = 2 ** math.ceil(math.log2(max(20 * size, 48))), list(rows)
        for done in range(_ROUNDS):
            if done >= passes:
                open_rows = [
                    row for row in open_rows if effective_size(samples[row].logs) < 8 * size + 12
                ]
            late = done >= _PLAIN_ROUNDS + size
            if not open_rows or (late and not self._afford(2 * count * len(open_rows) / len(rows))):
                break
            for row in open_rows if late else ():
                samples[row].is_awkward = True
            self.grow(
                samples, {x: samples[x].next_order(count << late, self.random) for x in open_rows}
            )

    def afresh(self, explored: Sequence[WeightedSample], count: int) -> list[WeightedSample]:
        """New samples, since the points that shaped a proposal would bias the evidence."""
        samples, orders = [], {}
        for row, old in enumerate(explored):
            order = old.next_order(count, self.random)
            orders[row] = [(order[0][0].widened(_WIDER), count // 4), *order]
            samples.append(new := WeightedSample(old.points.shape[1], old.prior))
            new.is_awkward, new.modes, new.too_many_modes = (
                old.is_awkward,
                old.modes,
                old.too_many_modes,
            )
        self.grow(samples, orders)
        return samples

    def fill(self, samples: Sequence[WeightedSample], aim: float) -> bool:
        """Add points where the weights are poor, while there are any to spare. Say if any were."""
        rows, grown = list(range(len(samples))), False
        for done in range(_ROUNDS):
            counts = {row: self._needed(samples[row], aim) for row in rows}
            rows = [row for row in rows if counts[row]]
            if not rows or not self._afford(sum(counts.values()) / len(samples)):
                break
            for row in rows:
                samples[row].is_awkward |= bool(done) or counts[row] > aim
            self.grow(
                samples, {row: samples[row].next_order(counts[row], self.random) for row in rows}
            )
            grown = True
        return grown

    def _needed(self, sample: WeightedSample, aim: float) -> int:
        logs, count = sample.logs, len(sample.points)
        size = float(effective_size(logs))
        if count >= self.most or (size >= aim and not is_heavy(logs)):
            return 0
        wanted = count * (aim / max(size, 1) - 1) if size < aim else count / 2
        return int(2 ** math.ceil(math.log2(np.clip(wanted, 128, count))))

    def _afford(self, count: float) -> bool:
        self.spare -= count
        return self.spare + count > 0


def is_heavy(logs: Logs) -> bool:
    """A tail's shape says nothing against weights of which even the largest is tiny."""
    return bool(shares(logs).max() > 0.005 and pareto_k(logs) > WORST_K)
