"""One round of adaptive multiple importance sampling (Cornuet et al. 2012), as a compiled program.

A posterior's sample has a fixed number of slots. New points are weighted against the old proposal
and the new together, and so are the old points. Each slot then keeps its old point or its new one,
by their weights, and the survivor carries both. So the sample stays unbiased and gets more even,
in constant memory. Nothing here knows the model, and all fits share the program.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from bayes_cortex.core._types import Flag, Index
from bayes_cortex.engine._members import where_active
from bayes_cortex.inference.importance import _proposals as proposals
from bayes_cortex.inference.importance import _students as students
from bayes_cortex.inference.importance._normals import Normals
from bayes_cortex.inference.importance._students import STRIP, Points, Students, Weights

# Exploration that takes this many rounds, and one more for each coordinate, needs local parts.
PLAIN_ROUNDS = 6
# So do weights whose variance is above this many times their squared mean.
_MOST_VARIANCE = 3.0
# A slot's choice counts each point as heavier by this share of the mean weight, over the square of
# the rounds so far. So a light point can survive, to count if the prior changes.
_FLOOR = 0.05


class Orders(NamedTuple):
    """What the host asks of one posterior in a stage. A program gets them as one array.

    Attributes:
        size: Its coordinates that are not padding. A row without any is itself padding.
        constant: That of a Student-t's log density in so many dimensions.
        aim: The effective size to reach.
        passes: The fewest rounds to take.
        fills: Whether rounds fill every slot for the result, and do not explore with one strip.
        is_afresh: Whether the points so far only shape the proposal, as they would bias the result.
        is_heavy: Whether its weights have a heavy tail, and so need local parts.
        modes: With `groups`, how many of those in its `Stage` are real.
    """

    size: Any
    constant: Any
    aim: Any
    passes: Any
    fills: Any
    is_afresh: Any
    is_heavy: Any
    modes: Any
    groups: Any


class Stage(NamedTuple):
    """`prior` is a factor of the target: each group's centres, spreads and log weight."""

    orders: Float[Array, " orders"]
    modes: Students
    prior: Float[Array, "groups 2*size+1"]


class Status(NamedTuple):
    """One posterior's numbers, which begin its `Sample.summary`.

    Attributes:
        is_open: Whether its drawn points await their values: all, or else the strip of its `turn`.
        total: The log of its weights' total, less `offset`, which keeps a large study's digits.
        possible: How many of its points have any weight.
        memory: How many points the last proposal stands for.
        others: The members of the present proposal beyond two, and `last_others` those of the last.
    """

    is_open: Any
    turn: Any
    rounds: Any
    total: Any
    offset: Any
    possible: Any
    memory: Any
    is_awkward: Any
    others: Any
    last_others: Any


STATUS = len(Status._fields)


class Sample(NamedTuple):
    """One posterior's points, and those that await their values.

    Attributes:
        table: Each slot's point; the logs of its weight without the prior, of the volume that it
            stands for, and of its prior; and whether it was taken in the last round.
        mixtures: The last proposal and the present one.
        summary: For the host: the `Status`, and the tempered weights' mean and covariance.
    """

    table: Float[Array, "size+4 slots"]
    drawn: Float[Array, "size slots/cells cells"]
    mixtures: Students
    summary: Float[Array, " fields"]


def strips_of(summary: Float[Array, "*rows fields"], strips: int) -> Bool[Array, "*rows strips"]:
    """Those that await their values."""
    is_open, turn = summary[..., :1], summary[..., 1:2]
    return (is_open > 0) & (
        (turn < 0) | (turn == jnp.expand_dims(np.arange(strips), range(summary.ndim - 1)))
    )


def advance(
    batch: int | None,
    samples: Sample,
    stages: Stage,
    values: Float[Array, "rows 2 slots"],
    shifts: UInt32[Array, "rows size+4"],
    begins: Flag,
) -> Sample:
    """Take in the values of the drawn points, or begin a stage; and draw the next points.

    A value is the sum of a whole number and a rest.
    """
    live = (stages.orders[:, 0] > 0) & (begins | (samples.summary[:, 0] > 0))
    return where_active(partial(_advance, begins), live, samples, (stages, values, shifts), batch)  # type: ignore[no-any-return]


def _advance(begins: Flag, sample: Sample, stage: Stage, values: Array, shifts: Array) -> Sample:
    orders, status = Orders(*stage.orders), Status(*sample.summary[:STATUS])
    (padded, slots), fills = (len(sample.drawn), values.shape[1]), orders.fills > 0
    drawn, sample = sample.drawn, sample._replace(drawn=sample.drawn.reshape(padded, slots))
    uniform, real = students.lattice(shifts, slots), np.arange(padded) < orders.size
    count = jnp.where(begins, 0, jnp.where(status.turn < 0, slots, STRIP)).astype(values.dtype)
    priors = _log_prior(
        stage.prior,
        orders.groups.astype(jnp.int32),
        jnp.where(begins, sample.table[:-4], sample.drawn),
    )
    table = lax.cond(
        begins,
        lambda: jnp.vstack([sample.table[:-2], priors, jnp.zeros_like(priors)]),
        lambda: _merged(sample, orders, values, priors, uniform[-1]),
    )
    points, logs = table[:-4], table[-4] + table[-2]
    # While a proposal still moves far, the earlier ones did not cover what it does.
    memory, rounds = (
        jnp.where(fills | begins, status.memory, 0) + count,
        jnp.where(begins, 0, status.rounds + 1),
    )

    found = proposals.tempered(logs, (4 * orders.size + 4) * (1 + 2 * status.is_awkward))
    is_fresh = begins & (orders.is_afresh > 0)
    is_open = (found.worth < orders.aim) | is_fresh | (rounds < orders.passes)
    is_uneven = ~is_fresh & (
        memory * (1 / jnp.maximum(found.worth, 1) - 1 / slots) > _MOST_VARIANCE
    )
    is_stuck = jnp.where(
        fills, is_uneven | (orders.is_heavy > 0), rounds >= PLAIN_ROUNDS + orders.size
    )
    is_awkward = (status.is_awkward > 0) | (is_open & is_stuck)

    last = jnp.where(begins, *sample.mixtures)
    has_parts, has_any = is_awkward | (orders.modes > 0), found.possible > 0
    members, covariance = proposals.fitted(
        points, found.weights, last[1], has_parts, uniform[-1], real
    )
    # Until a point is possible, the first proposal fills every slot, and slowly spreads out.
    spread = students.widened(sample.mixtures[1], jnp.where(begins, 1, 1 + 1 / (rounds + 8)), real)
    proposal = jnp.where(has_any, jnp.concatenate([members, stage.modes]), spread)
    others = jnp.where(has_any & has_parts, proposals.PARTS + orders.modes, 0)

    shift = jnp.where(is_fresh & has_any, jnp.round(found.total), 0)
    status = Status(
        is_open,
        jnp.where(fills | ~(has_any | begins), -1, rounds % (slots // STRIP)),
        rounds,
        found.total - shift,
        status.offset + shift,
        found.possible,
        jnp.where(is_fresh, 0, memory),
        is_awkward,
        others,
        jnp.where(begins, status.last_others, status.others),
    )
    is_cleared = is_fresh & (np.arange(len(table)) >= padded)[:, None]
    turn = (memory / slots).astype(jnp.int32)
    draw = partial(students.draw, proposal, others.astype(jnp.int32), turn, uniform[:-1], real)
    figures = (
        jnp.array(status, logs.dtype),
        proposal[1, :, -1],
        jnp.where(has_any, covariance, jnp.eye(padded)).ravel(),
    )
    return Sample(
        jnp.where(is_cleared, -jnp.inf, table),
        lax.cond(is_open, draw, lambda: drawn),
        jnp.array([last, proposal]),
        jnp.hstack(figures),
    )


def _log_prior(prior: Array, groups: Index, points: Points) -> Weights:
    normals = Normals(prior[:, : len(points)], prior[:, len(points) : -1])
    heights = normals.log_peaks + prior[:, -1]

    def add(index: Index, total: Weights) -> Weights:
        one = Normals(*(x[index][None] for x in normals))
        return jnp.logaddexp(total, one.exponents(points)[0] + heights[index])

    return lax.fori_loop(0, groups, add, jnp.full_like(points[0], jnp.where(groups, -jnp.inf, 0)))  # type: ignore[no-any-return]


def _merged(sample: Sample, orders: Orders, values: Array, priors: Weights, luck: Weights) -> Array:
    """The table after a round."""
    status, old = Status(*sample.summary[:STATUS]), sample.table
    is_new = strips_of(sample.summary, len(luck) // STRIP).repeat(STRIP)
    both = jnp.hstack([old[:-4], sample.drawn])

    def log_cover(members: Students, others: Array, count: Array) -> Float[Array, "2 slots"]:
        others = jnp.where(count > 0, others, -2).astype(jnp.int32)
        logs = students.log_density(members, others, both, orders.size).reshape(2, -1)
        return jnp.asarray(logs + (jnp.log(count) + orders.constant))

    before = log_cover(sample.mixtures[0], status.last_others, status.memory)
    count = jnp.where(status.turn < 0, len(luck), STRIP).astype(old.dtype)
    covers = jnp.logaddexp(before, log_cover(sample.mixtures[1], status.others, count))
    kept = before[0] - covers[0]
    ratios = values[0] - status.offset + values[1] - covers[1]
    ratios = jnp.where(is_new & jnp.isfinite(ratios + priors), ratios, -jnp.inf)
    new, own = (ratios, -covers[1], priors), (old[-4] + kept, old[-3] + kept, old[-2])

    floor = status.total + jnp.log(_FLOOR * len(luck) / jnp.maximum(status.memory, len(luck)) ** 2)
    floor = jnp.where(orders.fills > 0, floor, -jnp.inf)
    logs = jnp.stack([x[0] + x[2] for x in (own, new)])
    first, second = jnp.logaddexp(logs, jnp.maximum(floor, -1e30))
    odds = jnp.where(is_new, jnp.where(jnp.isneginf(own[1]), jnp.inf, second - first), -jnp.inf)
    taken = luck < jax.nn.sigmoid(odds)
    gain = jax.nn.softplus(jnp.where(taken, -odds, odds))
    ratios, volumes, priors = (jnp.where(taken, *x) for x in zip(new, own, strict=True))
    points = jnp.where(taken[None], sample.drawn, old[:-4])
    return jnp.vstack([points, ratios + gain, volumes + gain, priors, taken])
