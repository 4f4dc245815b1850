"""Many posteriors, sampled side by side. The host deals out rounds, and reads only summaries."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from bayes_cortex.core._types import Tree
from bayes_cortex.engine._pieces import bucket
from bayes_cortex.engine._threads import Parallel
from bayes_cortex.inference.importance import _students as students
from bayes_cortex.inference.importance import _weights as weights
from bayes_cortex.inference.importance._normals import NEUTRAL, Predicted
from bayes_cortex.inference.importance._proposals import MEMBERS, MODES
from bayes_cortex.inference.importance._rounds import (
    PLAIN_ROUNDS,
    STATUS,
    Orders,
    Sample,
    Stage,
    Status,
    advance,
)
from bayes_cortex.inference.importance._students import CELLS, STRIP
from bayes_cortex.inference.importance._targets import TEAM, Kind, Piece, Terms, at_once, is_wide

SLOTS, PREDICTORS = 1024, 64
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


@dataclasses.dataclass
class _Call:
    kind: Kind
    piece: Piece
    names: np.ndarray
    kept: Any


@dataclasses.dataclass
class _Team:
    """Rows that advance in one call. After the first `count`, they only fill it up."""

    rows: np.ndarray
    count: int
    calls: list[_Call]
    sample: Sample
    stage: Any = None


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
        self.rows, self.size = max((x[0].shape for x in starts), key=len)
        self.modes: list[list[Normal]] = [[] for _ in range(self.rows)]
        self._padded = _padded(self.size)
        width = bucket(self.rows) if is_wide(run.mesh) else TEAM
        teams = math.ceil(self.rows / width)
        target, self._teams = list(target), []
        self._zeros = _floats(np.zeros((width, 2, slots)))
        for rows in np.array_split(np.arange(self.rows), teams + teams % 2 * (teams > 1)):
            padded = np.resize(rows, width)
            calls = [call for terms in target for call in self._calls(terms, rows)]
            self._teams.append(_Team(padded, len(rows), calls, self._empty(starts, padded)))

    def _calls(self, terms: Terms, rows: np.ndarray) -> Iterable[_Call]:
        own, width = (
            np.flatnonzero((terms.rows >= rows[0]) & (terms.rows <= rows[-1])),
            terms.kind.width,
        )
        for some in np.array_split(own, math.ceil(len(own) / width)) if len(own) else ():
            places, is_real = np.resize(some, width), np.arange(width) < len(some)
            local = np.where(is_real, terms.rows[places] - rows[0], -1).astype(np.int32)
            piece = Piece(
                terms.units[places].astype(np.int32), local, terms.counted[places] & is_real
            )
            names = np.where(is_real, terms.names[places], -1)
            yield _Call(terms.kind, piece, names, _floats(np.zeros((width, self.slots))))

    def _empty(self, starts: tuple[Normal, Normal], rows: np.ndarray) -> Sample:
        shapes = (self.rows, self.size), (self.rows, self.size, self.size)
        means, scales = (
            np.stack([np.broadcast_to(x[part], shape)[rows] for x in starts], axis=1)
            for part, shape in enumerate(shapes)
        )
        members = students.students(means, scales, self._padded)[
            :, np.minimum(np.arange(MEMBERS), 1)
        ]
        table = np.zeros((len(rows), self._padded + 4, self.slots), jnp.result_type(float))
        table[:, -4:] = -np.inf
        summary = np.zeros((len(rows), STATUS + self._padded * (1 + self._padded)))
        return Sample(
            *map(
                _floats,
                (
                    table,
                    table[:, :-4].reshape(len(rows), self._padded, -1, CELLS),
                    np.stack([members] * 2, axis=1),
                    summary,
                ),
            )
        )

    def explore(self, passes: int = 0) -> None:
        """Adapt until each posterior is roughly known. All get at least `passes` more rounds."""
        self._stage(PLAIN_ROUNDS + self.size, aim=8 * self.size + 12, passes=passes)

    def fill(self, aim: float, afresh: bool = False) -> bool:
        """Add points where the weights are poor, while there are any to spare. Say if any were."""
        self._stage(int(afresh), aim=aim, fills=True, is_afresh=afresh)
        is_grown = bool(self.summary.status.rounds.any())
        for tries in range(_TRIES):
            if self.spare <= 0 or not (is_heavy := weights.is_heavy(self.weighted.logs)).any():
                break
            self._stage(0, aim=aim, passes=is_heavy * 2**tries, fills=True, is_heavy=is_heavy)
            is_grown = True
        return is_grown

    def reweigh(self) -> None:
        """Apply the prior, and add no points."""
        self._stage(0)

    def _stage(self, free: int, **orders: Any) -> None:
        """The first `free` rounds cost nothing of what is spare."""
        stage = self._settings(orders)
        for team in self._teams:
            team.stage = Stage(*(x[team.rows] for x in stage))
            team.stage.orders[team.count :] = 0
        self._round(self._teams, True)
        teams, spare, width = self._teams, self.spare, self.slots if "fills" in orders else STRIP
        for done in range(0, _ROUNDS if orders else 0, _STRIDE):
            if self.spare <= 0 and done >= free:
                break
            for _ in range(_STRIDE):
                self._round(teams, False)
            self.run.report(1)
            self.spare = spare - width * np.maximum(self.summary.status.rounds - free, 0).mean()
            if not (teams := [x for x in teams if self.summary.status.is_open[x.rows].any()]):
                break

    def _settings(self, given: dict[str, Any]) -> Stage:
        """For all rows."""
        size, padded, groups = self.size, self._padded, 0
        counts = np.array([min(len(x), MODES) for x in self.modes])
        unit = students.students(np.zeros(size), np.eye(size), padded)
        modes = np.tile(_floats(unit), (self.rows, MODES, 1, 1))
        for row in np.flatnonzero(counts):
            means, scales = map(np.array, zip(*self.modes[row][-MODES:], strict=True))
            modes[row, : len(means)] = students.students(means, scales, padded)
        prior = np.tile(
            _floats(np.repeat([0, NEUTRAL, 0], [padded, padded, 1])), (self.rows, PREDICTORS, 1)
        )
        if self.prior is not None:
            own = prior[:, : (groups := self.prior.logs.shape[1])]
            own[..., :size], own[..., padded : padded + size], own[..., -1] = self.prior
        given = given | {
            "size": size,
            "constant": students.log_constant(size),
            "modes": counts,
            "groups": groups,
        }
        orders = np.column_stack(
            [np.broadcast_to(given.get(x, 0), self.rows) for x in Orders._fields]
        )
        return Stage(_floats(orders), modes, _floats(prior))

    def _round(self, teams: list[_Team], begins: bool) -> None:
        """All teams get shifts, so that a row's draws do not depend on the others' progress."""
        shape = len(self._teams), len(self._zeros), self._padded + 4
        shifts = dict(
            zip(
                map(id, self._teams),
                self.run.random.integers(2**32, size=shape, dtype=np.uint32),
                strict=True,
            )
        )
        batch = at_once(64 * PREDICTORS * self.slots)

        def evaluate(job: tuple[_Team, _Call]) -> Any:
            sample, call = job[0].sample, job[1]
            return call.kind.evaluate(call.piece, sample.drawn, sample.summary)

        def step(team: _Team, found: list[Any]) -> Tree:
            sums = [x[1] for x in found] or [self._zeros]
            values = _total(sums) if len(sums) > 1 else sums[0]
            own = shifts[id(team)], np.bool_(begins), batch
            team.sample = advance(team.sample, team.stage, values, *own)
            for call, (terms, _) in zip(team.calls, found, strict=False):
                if call.names[0] >= 0:
                    call.kept = _updated(call.kept, terms, team.sample.table, call.piece.rows)
            return team.sample

        if begins:
            self.run.parallel(lambda x: step(x, []), teams)
        elif len(teams) >= len(teams[0].calls):
            self.run.parallel(lambda x: step(x, [evaluate((x, call)) for call in x.calls]), teams)
        else:
            found = iter(
                self.run.parallel(evaluate, [(x, call) for x in teams for call in x.calls])
            )
            self.run.parallel(
                lambda x: step(*x), [(x, [next(found) for _ in x.calls]) for x in teams]
            )
        for name in ("summary", "weighted"):
            vars(self).pop(name, None)

    def _read(self, arrays: list[Array]) -> np.ndarray:
        """The teams' real rows, in one transfer."""
        is_real = np.concatenate([np.arange(len(x.rows)) < x.count for x in self._teams])
        return np.asarray(np.asarray(_joined(arrays) if arrays[1:] else arrays[0])[is_real])

    @cached_property
    def summary(self) -> Summary:
        table = self._read([x.sample.summary for x in self._teams]).astype(float)
        size, padded = self.size, self._padded
        covariance = table[:, STATUS + padded :].reshape(-1, padded, padded)[:, :size, :size]
        covariance = (covariance + covariance.mT) / 2 * (1 + 1e-5 * np.eye(size)) + 1e-20 * np.eye(
            size
        )
        return Summary(Status(*table.T[:STATUS]), table[:, STATUS : STATUS + size], covariance)

    @cached_property
    def weighted(self) -> Weighted:
        table = self._read([x.sample.table for x in self._teams])
        logs = table[:, -4], table[:, -3], table[:, -2]
        return Weighted(table[:, : self.size], *logs, self.summary.status.offset)

    def terms(self) -> Float[np.ndarray, "terms slots"]:
        """Each recorded term at its row's points, in the order of their names."""
        calls = [x for team in self._teams for x in team.calls if x.names[0] >= 0]
        names, kept = np.concatenate([x.names for x in calls]), _joined([x.kept for x in calls])
        return np.asarray(np.asarray(kept)[np.argsort(names)[(names < 0).sum() :]])


def values_at(
    run: Run, kind: Kind, points: Float[np.ndarray, "points size"], slots: int
) -> np.ndarray:
    """The first of a kind's terms at any points, by the program that a sampler will use."""
    (count, size), width = points.shape, kind.width if is_wide(run.mesh) else TEAM
    drawn = np.zeros((math.ceil(count / slots), width, _padded(size), slots))
    drawn[:, 0, :size] = np.resize(points, (len(drawn), slots, size)).mT
    units, active = (
        np.zeros(kind.width, np.int32),
        np.zeros((width, STATUS + _padded(size) * (1 + _padded(size)))),
    )
    active[:, :2] = 1, -1
    piece = Piece(units, -np.sign(np.arange(kind.width, dtype=np.int32)), units == 0)
    found = _joined(
        [
            kind.evaluate(piece, x, _floats(active))[0]
            for x in _floats(drawn).reshape(*drawn.shape[:3], -1, CELLS)
        ]
    )
    return np.asarray(found, float)[:: kind.width].ravel()[:count]


def _padded(size: int) -> int:
    return int(max(8, 2 ** math.ceil(math.log2(size))))


def _floats(array: np.ndarray) -> Any:
    return np.asarray(array, jax.dtypes.canonicalize_dtype(float))


_joined = jax.jit(jnp.concatenate)
_total = jax.jit(lambda arrays: sum(arrays[1:], arrays[0]))


@jax.jit
def _updated(kept: Array, new: Array, table: Array, rows: Array) -> Array:
    """A row that took no part in the round has terms that are not a number."""
    return jnp.where((table[rows, -1] > 0) & ~jnp.isnan(new), new, kept)
