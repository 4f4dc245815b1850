"""Many posteriors, sampled side by side. The host deals out rounds, and reads only summaries."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from bayes_cortex.engine._pieces import bucket
from bayes_cortex.engine._threads import Parallel
from bayes_cortex.inference.importance._normals import Predicted
from bayes_cortex.inference.importance._proposals import MODES
from bayes_cortex.inference.importance._rounds import PLAIN_ROUNDS, STATUS, Orders, Stage, Status
from bayes_cortex.inference.importance._students import STRIP, log_constant, students
from bayes_cortex.inference.importance._targets import TEAM, Terms, is_wide
from bayes_cortex.inference.importance._teams import Team, blank_stage, padded_size
from bayes_cortex.inference.importance._weights import is_heavy

SLOTS = 1024
# The most rounds in a stage, and how many pass between two looks at them.
_ROUNDS, _STRIDE = 32, 2
# A heavy tail gets 1, 2, 4 and so on more rounds, this many times.
_TRIES = 4
Normal = tuple[Float[np.ndarray, "*rows size"], Float[np.ndarray, "*rows size size"]]


class Run(NamedTuple):
    """What all the samplers of one fit share."""

    random: np.random.Generator
    parallel: Parallel
    mesh: Mesh | None = None
    report: Callable[[int], None] = lambda amount: None

    def width(self, rows: int) -> int:
        """Of a team."""
        return bucket(rows) if is_wide(self.mesh) else TEAM


class Summary(NamedTuple):
    """For each row. Its moments are of weights that were tempered, if they were too uneven."""

    status: Status
    mean: Float[np.ndarray, "rows size"]
    covariance: Float[np.ndarray, "rows size size"]

    @property
    def total(self) -> Float[np.ndarray, " rows"]:
        return np.asarray(self.status.total + self.status.offset)


class Weighted(NamedTuple):
    """Each row's points, and the logs of `Sample.table`. `offset` belongs to its `ratios`."""

    points: Float[np.ndarray, "rows size slots"]
    ratios: Float[np.ndarray, "rows slots"]
    volumes: Float[np.ndarray, "rows slots"]
    priors: Float[np.ndarray, "rows slots"]
    offset: Float[np.ndarray, " rows"]

    @property
    def logs(self) -> Float[np.ndarray, "rows slots"]:
        """The log weights, whose total is the target's integral."""
        return np.asarray(self.offset[:, None] + self.ratios + self.priors)


class Sampler:
    """Each row starts from two proposals, of which the second has most of the points.

    Attributes:
        spare: The points that each row may still get beyond the usual, on average.
        prior: A factor of each row's target, which may be changed between stages.
        modes: For each row, means and covariances that its proposals must go on covering.
    """

    def __init__(
        self,
        run: Run,
        target: Iterable[Terms],
        starts: tuple[Normal, Normal],
        spare: float,
        prior: Predicted | None = None,
        slots: int = SLOTS,
    ) -> None:
        self.run, self.spare, self.prior, self.slots = run, spare, prior, slots
        self.rows, self.size = shape = np.broadcast_shapes(*(mean.shape for mean, _ in starts))
        self.modes: list[list[Normal]] = [[] for _ in range(self.rows)]
        self._padded, width, target = padded_size(self.size), run.width(self.rows), list(target)
        members = [students(np.broadcast_to(x, shape), y, self._padded) for x, y in starts]
        first, teams = np.stack(members, axis=1), math.ceil(self.rows / width)
        shares = np.array_split(np.arange(self.rows), teams + teams % 2 * (teams > 1))
        self._teams = [Team(rows, width, first, target, slots) for rows in shares]

    def explore(self, passes: int = 0) -> None:
        """Adapt until each posterior is roughly known. All get at least `passes` more rounds."""
        self._stage(PLAIN_ROUNDS + self.size, STRIP, aim=8 * self.size + 12, passes=passes)

    def fill(self, aim: float, afresh: bool = False) -> bool:
        """Add points where the weights are poor, while there are any to spare. Say if any were."""
        is_grown = self._stage(int(afresh), self.slots, aim=aim, fills=True, is_afresh=afresh)
        for tries in range(_TRIES):
            if self.spare <= 0 or not (heavy := is_heavy(self.weighted.logs)).any():
                break
            orders = {"aim": aim, "passes": heavy * 2**tries, "is_heavy": heavy}
            is_grown |= self._stage(0, self.slots, fills=True, **orders)
        return is_grown

    def reweigh(self) -> None:
        """Apply the prior, and add no points."""
        self._begin({})

    def _stage(self, free: int, points: int, **orders: Any) -> bool:
        """A round has so many `points`, and the first `free` rounds spend none that are spare."""
        self._begin(orders)
        teams, spare = self._teams, self.spare
        for done in range(0, _ROUNDS, _STRIDE):
            if not teams or (self.spare <= 0 and done >= free):
                break
            for _ in range(_STRIDE):
                self._round(teams)
            self.run.report(1)
            status = self.summary.status
            self.spare = spare - points * np.maximum(status.rounds - free, 0).mean()
            teams = [x for x in teams if status.is_open[x.rows].any()]
        return bool(self.summary.status.rounds.any())

    def _orders(self, given: dict[str, Any]) -> Stage:
        size, padded = self.size, self._padded
        stage: Any = blank_stage(self.rows, padded)
        counts = [min(len(x), MODES) for x in self.modes]
        for row in np.flatnonzero(counts):
            means, scales = map(np.array, zip(*self.modes[row][-MODES:], strict=True))
            stage.modes[row, : len(means)] = students(means, scales, padded)
        given = given | {"size": size, "constant": log_constant(size), "modes": counts}
        if self.prior is not None:
            given["groups"] = self.prior.logs.shape[1]
            own = stage.prior[:, : given["groups"]]
            own[..., :size], own[..., padded : padded + size], own[..., -1] = self.prior
        for name, value in given.items():
            stage.orders[:, Orders._fields.index(name)] = value
        return Stage(*stage)

    def _shifts(self) -> dict[Team, np.ndarray]:
        """For a new round, which outdates what was read."""
        for name in ("summary", "weighted"):
            vars(self).pop(name, None)
        shape = len(self._teams[0].rows), self._padded + 4
        return {
            x: self.run.random.integers(2**32, size=shape, dtype=np.uint32) for x in self._teams
        }

    def _begin(self, orders: dict[str, Any]) -> None:
        stage, shifts = self._orders(orders), self._shifts()
        self.run.parallel(lambda team: team.begin(stage, shifts[team]), self._teams)

    def _round(self, teams: list[Team]) -> None:
        """Threads take whole teams if there are enough, and else each team's calls."""
        shifts, parallel = self._shifts(), self.run.parallel
        if len(teams) >= len(teams[0].calls):
            parallel(lambda x: x.take([call(x.sample) for call in x.calls], shifts[x]), teams)
            return
        jobs = [(call, team.sample) for team in teams for call in team.calls]
        results = iter(parallel(lambda job: job[0](job[1]), jobs))
        found = {team: [next(results) for _ in team.calls] for team in teams}
        parallel(lambda team: team.take(found[team], shifts[team]), teams)

    def _read(self, name: str) -> np.ndarray:
        """One of the samples' arrays, for the real rows."""
        is_real = np.concatenate([np.arange(len(x.rows)) < x.count for x in self._teams])
        return np.asarray(joined([getattr(x.sample, name) for x in self._teams])[is_real])

    @cached_property
    def summary(self) -> Summary:
        table, size, padded = self._read("summary").astype(float), self.size, self._padded
        covariance = table[:, STATUS + padded :].reshape(-1, padded, padded)[:, :size, :size]
        status, mean = Status(*table.T[:STATUS]), table[:, STATUS : STATUS + size]
        return Summary(status, mean, _definite(covariance))

    @cached_property
    def weighted(self) -> Weighted:
        table = self._read("table")
        logs = table[:, -4], table[:, -3], table[:, -2]
        return Weighted(table[:, : self.size], *logs, self.summary.status.offset)

    def terms(self) -> Float[np.ndarray, "terms slots"]:
        """Each recorded term at its row's points, in the order of their names."""
        calls = [x for team in self._teams for x in team.calls if x.names[0] >= 0]
        names = np.concatenate([x.names for x in calls])
        return np.asarray(joined([x.kept for x in calls])[np.argsort(names)[(names < 0).sum() :]])


def _definite(covariance: Float[np.ndarray, "rows size size"]) -> np.ndarray:
    """Rounding may have left it short of that."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-20))
    variances, axes = np.linalg.eigh(covariance / (sd[:, None] * sd[..., None]))
    axes = axes * sd[..., None]
    return np.asarray((axes * np.maximum(variances, 1e-6)[:, None]) @ axes.mT)


def joined(arrays: list[Array]) -> np.ndarray:
    """On the host, after one transfer."""
    return np.asarray(_concatenate(arrays) if arrays[1:] else arrays[0])


_concatenate = jax.jit(jnp.concatenate)
