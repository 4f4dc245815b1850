"""One region of cells: temporal memory, the temporal pooler, and feedback (Cowley et al.)."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Flag, Index
from bayes_cortex.models.parts._bitsets import Words, bit, has, lowest
from bayes_cortex.models.parts._dendrites import (
    MOST_CELLS,
    MOST_SOURCES,
    Activity,
    Dendrites,
    Lesson,
    Masks,
    Pool,
)
from bayes_cortex.models.parts._dense import Dense, Table
from bayes_cortex.models.parts._hashing import scramble
from bayes_cortex.models.parts._segments import Segments as Segments
from bayes_cortex.models.parts._segments import require_at_most
from bayes_cortex.models.parts._words import take
from bayes_cortex.models.sequence._pooler import Input, SpatialPooler

# The steps of unbroken prediction that add to a cell's score (Algorithm 3, line 14).
STREAK = 5
# A context hash forgets an input after 32 / _SHIFT steps.
_SHIFT = 3


class Region(eqx.Module):
    """The plan of one level of a `SequenceMemory`.

    Args:
        cells: In each mini-column, up to 32.
        segments: The rule of the lateral segments. By default a segment takes 40 synapses, and an
            inactive one loses 0.04, so that spatial noise does not erode it. As published it is
            `Segments()`.
        orders: How many steps ahead cells are predicted. 1 is the temporal memory. More is the
            temporal pooler, with a pool of non-sequence segments for each further step.
        pooler: Turns the input into mini-columns. Every level above the first needs one.
        feedback: The rule of the segments that listen to the level above, or None for none.
        form: "published" gives the papers' defaults for `segments`, `refractory` and `punctual`.
        paired: Normally a new context gets a cell of its own, so that sequences of any order are
            learned, but a noisy source is split into ever more contexts. If true, the even
            mini-columns pick that cell by the previous input alone. The cells then settle on a
            noisy source, but forget what came more than about three steps ago.
        refractory: If true, feedback predicts no cell that is active or was a step ago, and none
            once a sequence has ended: at an input that was predicted, and predicts too few
            mini-columns to fire a segment. This is ours, and the default. The level above changes
            slowly, so it would go on predicting what is over.
        steady: If true, a mini-column that stays active keeps its cell for a new context. This is
            ours. A held input then has one code from its first step, where it would run through a
            chain of them; but the region cannot count repeats, as in A A B.
        punctual: If true, the default, a prediction for a later step does not stop a mini-column
            from bursting now. In Cowley et al. it does, so the C of A C can take over the cells of
            the C in A B C, and the two contexts merge for good. It matters if `orders` is above 1.
    """

    cells: int = eqx.field(static=True)
    segments: Segments
    orders: int = eqx.field(static=True)
    pooler: SpatialPooler | None
    feedback: Segments | None
    paired: bool = eqx.field(static=True)
    refractory: bool = eqx.field(static=True)
    steady: bool = eqx.field(static=True)
    punctual: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        cells: int = 32,
        segments: Segments | None = None,
        orders: int = 1,
        pooler: SpatialPooler | None = None,
        feedback: Segments | None = None,
        form: Literal["robust", "published"] = "robust",
        paired: bool = False,
        refractory: bool | None = None,
        steady: bool = False,
        punctual: bool | None = None,
    ) -> None:
        checks.one_of("form", form, "robust", "published")
        robust = form == "robust"
        if segments is None:
            segments = Segments(synapses=40, new=40, decrement=0.04) if robust else Segments()
        self.cells, self.orders = checks.count("cells", cells), checks.count("orders", orders)
        self.segments, self.pooler, self.feedback = segments, pooler, feedback
        self.paired, self.steady = paired, steady
        self.refractory = robust if refractory is None else refractory
        self.punctual = robust if punctual is None else punctual
        checks.at_most("cells", self.cells, MOST_CELLS, "the bits of a word")
        for name in ("paired", "refractory", "steady", "punctual"):
            checks.one_of(name, getattr(self, name), False, True)
        kinds = {"segments": Segments, "pooler": SpatialPooler | None, "feedback": Segments | None}
        for name, kind in kinds.items():
            if not isinstance(getattr(self, name), kind):
                raise checks.InputError(f"{name} cannot be {getattr(self, name)!r:.60}")


def masks_at(masks: Masks, columns: Int[Array, " active"]) -> UInt32[Array, " active"]:
    return jnp.where(columns < len(masks), take(masks, jnp.minimum(columns, len(masks) - 1)), 0)


class History(NamedTuple):
    """Picks the cell for a new context.

    A cycle then comes back to its cells, where a least-used cell would unroll it for ever.

    Attributes:
        context: A hash of the recent inputs.
        inputs: Hashes of the last two. A third like them leaves `context` as it is.
    """

    context: UInt32[Array, ""]
    inputs: UInt32[Array, " 2"]

    @classmethod
    def none(cls) -> "History":
        return cls(jnp.zeros((), jnp.uint32), jnp.zeros(2, jnp.uint32))

    def after(self, columns: Int[Array, " active"], size: int) -> "History":
        code = jnp.where(columns < size, scramble(columns, jnp.uint32(0)), 0).sum(dtype=jnp.uint32)
        repeats = (self.inputs == code).all()
        context = jnp.where(repeats, self.context, (self.context << _SHIFT) + code)
        return History(context, jnp.stack([code, self.inputs[0]]))

    def draw(
        self, columns: Int[Array, " active"], cells: int, paired: bool = False
    ) -> Int[Array, " active"]:
        context = jnp.where(columns % 2, self.context, self.inputs[1]) if paired else self.context
        return (scramble(columns, context) % cells).astype(jnp.int32)


class Synapses(NamedTuple):
    lateral: tuple[Pool | Table, ...]
    feedback: Pool | None


class Cells(NamedTuple):
    """What a region did lately. Sets of cells are one word of bits for each mini-column.

    Attributes:
        recent: The active cells of the last `orders` steps, the latest first.
        forecasts: For each order k, the cells that it predicted at the last k steps.
        fed_back: The cells that feedback predicts.
        heard: The feedback that predicted them.
        near: The segments that may match: of the sequence pool, and of the feedback pool.
        streaks: Entry i has the cells that were laterally predicted for over i steps running.
    """

    recent: tuple[Activity, ...]
    forecasts: tuple[tuple[Masks, ...], ...]
    fed_back: Masks
    heard: Activity | None
    near: tuple[Words, Words | None]
    streaks: UInt32[Array, "streak columns"]
    history: History

    @property
    def active(self) -> Masks:
        return self.recent[0].cells[:-1]

    @property
    def expected(self) -> Masks:
        """The cells that sequence segments predict."""
        return self.forecasts[0][0]

    @property
    def predictive(self) -> Masks:
        return self.streaks[0] | self.fed_back


class Layer(NamedTuple):
    """A region with its sizes: its mini-columns, the most that are active, and the same above.

    If `dense`, its segments are one table, whose settings are not rounded if `graded`.
    """

    plan: Region
    columns: int
    active: int
    above: tuple[int, int] | None = None
    dense: bool = False
    graded: Flag | bool = False

    def check(self, usual: int) -> None:
        checks.at_most("the number of mini-columns", self.columns, MOST_SOURCES, "the limit")
        require_at_most(
            "activation", self.plan.segments.activation, usual, "the active mini-columns"
        )

    @property
    def lateral(self) -> Any:
        if self.dense:
            return Dense(self.plan.segments, self.columns, self.plan.cells, self.graded)
        return self.sparse

    @property
    def sparse(self) -> Dendrites:
        return Dendrites(
            self.plan.segments, self.columns, self.plan.cells, self.columns, self.plan.cells
        )

    @property
    def apical(self) -> Dendrites | None:
        if self.plan.feedback is None or self.above is None:
            return None
        return Dendrites(self.plan.feedback, self.columns, self.plan.cells, self.above[0])

    def init(self) -> Synapses:
        pools = tuple(self.lateral.init() for _ in range(self.plan.orders))
        return Synapses(pools, self.apical and self.apical.init())

    def rest(self) -> Cells:
        none, orders = jnp.zeros(self.columns, jnp.uint32), range(1, self.plan.orders + 1)
        return Cells(
            recent=tuple(Activity.none(self.active, self.columns) for _ in orders),
            forecasts=tuple((none,) * order for order in orders),
            fed_back=none,
            heard=Activity.none(*self.above[::-1]) if self.apical and self.above else None,
            near=(self.lateral.nobody(), self.apical and self.apical.nobody()),
            streaks=jnp.zeros((STREAK if self.above else 1, self.columns), jnp.uint32),
            history=History.none(),
        )

    def step(
        self,
        synapses: Synapses,
        old: Cells,
        columns: Int[Array, " active"],
        heard: Activity | None,
        time: Index,
        learn: Bool[Array, " 2"],
    ) -> tuple[Synapses, Cells, Float[Array, ""]]:
        """Activate, learn and predict (Algorithm 2, lines 5 to 14). Also give the share that burst.

        `learn` says whether lateral segments learn, and whether feedback segments do.
        """
        real, everyone = columns < self.columns, jnp.uint32(2**self.plan.cells - 1)
        ready = old.expected | old.fed_back if self.plan.punctual else old.predictive
        expected, predicted = (masks_at(masks, columns) for masks in (old.expected, ready))
        predicted = jnp.where(expected > 0, expected, predicted)
        bursts = real & (predicted == 0)
        masks = jnp.where(bursts, everyone, predicted)

        history = old.history.after(columns, self.columns)
        drawn = history.draw(columns, self.plan.cells, self.plan.paired)
        if self.plan.steady:
            last = old.recent[0]
            kept = jnp.zeros(self.columns + 1, jnp.int32).at[last.columns].set(last.winners)
            drawn = jnp.where(take(last.cells, columns) > 0, take(kept, columns), drawn)
        now = Activity.of(
            columns, jnp.where(predicted == 0, drawn, lowest(predicted)), masks, self.columns
        )

        lesson = Lesson(
            columns, masks, now.winners, real, jnp.where(now.cells[:-1] > 0, everyone, 0)
        )
        first, winners = self.lateral.learn(
            synapses.lateral[0], old.recent[0], old.near[0], lesson, time, learn[0]
        )
        now = now._replace(winners=winners)
        lesson = Lesson(columns, bit(winners), winners, has(expected, winners), now.cells[:-1])
        pools = [first]
        for order, pool in enumerate(synapses.lateral[1:], 1):
            extends = masks_at(old.forecasts[order - 1][-1], columns) & bit(winners) > 0
            lessons = lesson._replace(grow=extends)
            pools.append(
                self.lateral.learn(pool, old.recent[order], None, lessons, time, learn[0])[0]
            )

        feedback, fed_back, listening = synapses.feedback, old.fed_back, None
        if self.apical and feedback and heard and old.heard:
            feedback = self.apical.learn(feedback, old.heard, old.near[1], lesson, time, learn[1])[
                0
            ]
            listening = self.apical.near(feedback, heard)
            fed_back = self.apical.predict(feedback, heard, listening)

        near = [self.lateral.near(pool, now) for pool in pools]
        forecasts = [
            self.lateral.predict(pool, now, x) for pool, x in zip(pools, near, strict=True)
        ]
        lateral = jnp.bitwise_or.reduce(jnp.stack(forecasts), axis=0)
        share = bursts.sum().astype(float) / jnp.maximum(real.sum(), 1).astype(float)
        if self.plan.refractory and self.apical:
            under_way = self.foresees(forecasts[0]) | (
                (share > 0.5) & self.foresees(old.expected | old.fed_back)
            )
            fed_back = jnp.where(under_way, fed_back & ~(now.cells[:-1] | old.active), 0)
        cells = Cells(
            recent=(now, *old.recent[:-1]),
            forecasts=tuple(
                (new, *past[:-1]) for new, past in zip(forecasts, old.forecasts, strict=True)
            ),
            fed_back=fed_back,
            heard=heard if feedback else None,
            near=(near[0], listening),
            streaks=jnp.concatenate([lateral[None], lateral[None] & old.streaks[:-1]]),
            history=history,
        )
        return Synapses(tuple(pools), feedback), cells, share

    def foresees(self, predicted: Shaped[Array, " columns"]) -> Flag:
        """Whether enough mini-columns are predicted to fire a segment.

        Chance alone teaches a sequence's last cells to predict a few.
        """
        return jnp.greater_equal(predicted.astype(bool).sum(), self.plan.segments._to_fire)

    def output(self, old: Cells, new: Cells, bias: Float[Array, " 4"] | None, on: Flag) -> Input:
        """The input of the level above: Boolean (Algorithm 2, line 22), or biased (Algorithm 3)."""
        members, past = new.active | new.predictive, new.active | old.expected
        if bias is not None:
            members |= past
            before, now = (
                jnp.stack([x.expected, x.fed_back, *x.streaks], axis=1) for x in (old, new)
            )
            causes = jnp.column_stack([new.active, past[:, None] & before | ~past[:, None] & now])
            weights = bias.astype(jnp.float32)[np.minimum(np.arange(3 + STREAK), 3)][None]

        def read(members: Array) -> tuple[Array, Array]:
            column, cell = jnp.divmod(members, MOST_CELLS)
            rows = column * self.plan.cells + cell
            if bias is None:
                return rows, jnp.ones(len(rows), jnp.float32)
            return rows, jnp.where(has(take(causes, column), cell[:, None]), weights, 0).sum(axis=1)

        return Input(jnp.where(on, members, 0), read)
