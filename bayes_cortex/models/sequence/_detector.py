"""Anomalies in a stream of numbers."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import Checks, InPlace
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Key, Numbers, Scalar, Tree
from bayes_cortex.engine._progress import progress
from bayes_cortex.engine._run import run
from bayes_cortex.models.parts._segments import Segments
from bayes_cortex.models.sequence._alarm import Records
from bayes_cortex.models.sequence._encoders import Scalars
from bayes_cortex.models.sequence._experts import Experts
from bayes_cortex.models.sequence._extent import Extent
from bayes_cortex.models.sequence._memory import SequenceMemory
from bayes_cortex.models.sequence._mixture import Mixture
from bayes_cortex.models.sequence._region import Region
from bayes_cortex.models.sequence._state import MemoryState
from bayes_cortex.models.sequence._stream import Stream, as_stream

if TYPE_CHECKING:
    import pandas as pd

# Coarse surprise is of the probability of coming within this share of the usual range of the value.
_NEAR = 1 / 32
_CHUNK = 1024


class Alarm(NamedTuple):
    """Everything but the memory, which sees values less `origin`, over `scale`.

    Those are the first value and its first change, so that its codes do not depend on the unit.
    A state of format 1 has None for the first three, and its memory saw the values themselves.
    """

    extent: Extent
    experts: Experts
    records: Records
    origin: Scalar
    scale: Scalar

    @classmethod
    def fresh(cls, scale: float = 0.0) -> Alarm:
        zero = jnp.zeros(())
        return cls(Extent.none(), Experts.at(zero), Records.at(zero), zero, zero + scale)

    def begun(self, value: Scalar, width: Scalar) -> Alarm:
        """Ready for a value. `width` is that of a range that was told, or else 0."""
        first, unset = self.extent.seen == 0, self.scale == 0
        experts, records = select(first, (Experts.at(value), Records.at(value)), self[1:3])
        origin = jnp.where(first & unset, value, self.origin)
        scale = jnp.where(unset, jnp.where(width > 0, width, abs(value - origin)), self.scale)
        return Alarm(self.extent, experts, records, origin, scale)

    def inward(self, value: Scalar) -> Scalar:
        return (value - self.origin) / jnp.where(self.scale > 0, self.scale, 1)


State = tuple[MemoryState, Alarm]


class DetectorOutput(Output):
    prediction: Float[Array, "*steps"]
    bursting: Float[Array, "*steps"]
    anomaly: Float[Array, "*steps"]


class Detector(InPlace, Checks):
    """Forecasts a stream of numbers, and says how unprecedented each one is.

    The forecast mixes the memory's with those of a few simple rules, each by how well it has lately
    done. `surprise` is -log of its density, `belief` its probability of each of the memory's bins,
    and `prediction` the point forecast, made *before* the value, of the part that has erred least.

    `anomaly`, from 0 to 1, rises when recent surprise passes its own fading record, when a value
    widens the range seen so far, or when the signal keeps still for twice as long as ever before.
    Above 0.5 is an alarm. It is 0 for a while after an alarm, unless the cause is far stronger.

    Args:
        memory: One with a `Scalars` encoder. The default is small, and learns in one showing.
        low: With `high`, the range of the values, which sets the size of a bin. The default is the
            usual range of the last 4,096 values, which a few outliers do not widen.
    """

    memory: SequenceMemory
    _range: Float[Array, " 2"] | None

    def __init__(
        self, memory: SequenceMemory | None = None, *, low: Numbers = None, high: Numbers = None
    ) -> None:
        self._range = None
        if (low is None) != (high is None):
            raise checks.InputError("give both low and high, or neither")
        if low is not None:
            self._range = jnp.stack([checks.floats("low", low, 0), checks.floats("high", high, 0)])
            width = float(self._range[1] - self._range[0])
            checks.require("high less low", width, 0 < width < 1e38, "must be finite and above 0")
        if memory is None:
            quick = {"initial": 0.5, "decrement": 0.02, "punishment": 0.005}
            rule = Segments(synapses=24, new=14, activation=8, matching=6, **quick)  # type: ignore[arg-type]
            region = Region(cells=8, segments=rule)
            memory = SequenceMemory(Scalars(512, 16, resolution=6), region, backoff=False)
        if not isinstance(memory, SequenceMemory) or not isinstance(memory.encoder, Scalars):
            raise checks.InputError(
                f"memory must be a SequenceMemory of Scalars, not {memory!r:.60}"
            )
        self.memory = memory

    def init(self, key: Key) -> State:
        return self.memory.init(key), Alarm.fresh()

    def resumed(self, state: Tree) -> Tree:
        """The memory of an earlier format keeps what it has learned, and the rest starts afresh."""
        if type(state) is not tuple or len(state) != 2 or not isinstance(state[1], Alarm):
            return state
        memory, alarm = self.memory.resumed(state[0]), state[1]
        if alarm.extent is None:
            fresh = Alarm.fresh(scale=1.0)
            alarm = jax.tree.map(
                lambda x: jnp.broadcast_to(x, memory.moment.time.shape + x.shape), fresh
            )
        return memory, alarm

    def _told(self, extent: Extent) -> Extent:
        if self._range is None:
            return extent
        low, high = self._range
        return extent._replace(low=low, high=high, width=high - low)

    def _forecast(self, state: State) -> tuple[Mixture, Float[Array, " classes"]]:
        """The density of the next value, and the centres of the memory's classes."""
        moment, alarm = state[0].moment, state[1]
        bins = self.memory._classes(moment.encoders).values
        assert bins is not None
        bins = alarm.origin + alarm.scale * bins
        return alarm.experts.forecast(self._told(alarm.extent), bins, moment.logs), bins

    def advance(
        self, state: State, observation: Tree, real: Flag, observed: Flag
    ) -> tuple[State, DetectorOutput]:
        before, stream = state[0], jax.tree.map(jnp.asarray, as_stream(observation))
        seen = real & observed & ~jnp.isnan(stream.values)
        value = jax.lax.stop_gradient(jnp.where(seen, stream.values, 0).astype(float))
        old = state[1].begun(value, self._told(Extent.none()).width)
        first, extent = old.extent.seen == 0, self._told(old.extent)
        density, bins = self._forecast((before, select(first, old, state[1])))
        unit, terms = old.experts.unit(extent), density.log_terms(value)
        median = bins[(jnp.exp(before.moment.logs).cumsum() < 0.5).sum()]
        near = density.masses(value + unit * jnp.array([-_NEAR, _NEAR]))[1]
        surprise = -jax.nn.logsumexp(terms)
        both = jnp.stack([-jnp.log(near), surprise - jnp.log(2 * _NEAR * unit)])
        records, anomaly = old.records.after(value, both, unit, extent.seen)
        experts = old.experts.after(value, terms, median, extent)
        alarm = Alarm(old.extent.after(value), experts, records, *old[3:])
        alarm = select(seen, alarm, state[1])

        # The memory's bins cover the usual range, and a value beyond it counts as its end.
        extent, (span, context) = self._told(alarm.extent), before.moment.encoders
        low, high = alarm.inward(extent.low), alarm.inward(extent.high)
        span = select(seen, span._replace(low=low, high=high), span)
        before = before._replace(moment=before.moment._replace(encoders=(span, context)))
        stream = eqx.tree_at(lambda x: x.values, stream, jnp.clip(alarm.inward(value), low, high))
        after, output = self.memory.advance(before, stream, real, seen)
        # Nothing forecasts the first value, so its density is the standard Cauchy.
        surprise = jnp.where(first, math.log(math.pi) + 2 * jnp.log(jnp.hypot(1, value)), surprise)
        surprise = jnp.where(seen, surprise, 0)
        prediction = state[1].experts.best(median)
        return (after, alarm), DetectorOutput(
            self.peek((after, alarm)),
            surprise,
            prediction,
            output.bursting,
            jnp.where(seen, anomaly, 0),
        )

    def peek(self, state: State) -> Categorical:
        density, bins = self._forecast(state)
        return Categorical(density.masses(bins[1:] / 2 + bins[:-1] / 2), values=bins)

    def prepare(self, observations: Tree, steps: Steps) -> Stream:
        return self.memory.prepare(observations, steps)


def detect(values: Numbers, *, low: float | None = None, high: float | None = None) -> pd.DataFrame:
    """Run the default `Detector` over a series, and give `prediction`, `surprise` and `anomaly`.

    No row depends on a later one. NaN is a missing value, which has neither surprise nor anomaly,
    and there is no prediction until a value has been seen. `low` and `high` are as for `Detector`.
    """
    import pandas as pd

    series = np.asarray(checks.with_gaps("values", values), float)
    if series.ndim != 1 or not len(series):
        raise checks.InputError(f"values have shape {series.shape}, but need one number per step")
    checks.require("values", series, ~(abs(series) > 1e38), "must lie within 1e38 of 0, or be NaN")
    carry, parts = None, []
    with progress("Reading the stream", len(series)) as advance:
        for start in range(0, len(series), _CHUNK):
            columns, carry = detect_more(series[start : start + _CHUNK], carry, low, high)
            parts.append(pd.DataFrame(columns))
            advance(len(parts[-1]))
    table = pd.concat(parts, ignore_index=True)
    return table.set_axis(values.index) if isinstance(values, pd.Series) else table


def _is_rounded(values: Float[np.ndarray, " steps"], origin: float, dtype: type) -> bool:
    """Whether the values' changes would be lost in their distance from `origin`."""
    changes = abs(np.diff(values))
    if not changes.any():
        return False
    rounding = np.median(abs(values - origin)) * float(np.finfo(dtype).eps)
    return bool(rounding > np.median(changes[changes > 0]) / 10)


def detect_more(
    series: np.ndarray,
    carry: Tree,
    low: float | None = None,
    high: float | None = None,
    memory: SequenceMemory | None = None,
) -> tuple[dict[str, np.ndarray], Tree]:
    """The columns of `detect` for the next values. `carry` is None at the start."""
    (state, origin), seen = carry or (None, math.nan), ~np.isnan(series)
    begun = np.cumsum(seen) - seen + (not math.isnan(origin)) > 0
    # With the first value taken off, float32 keeps the digits of small changes in a large one.
    origin = float(series[seen.argmax()]) if math.isnan(origin) else origin
    if _is_rounded(series[seen], origin, np.float64):
        raise checks.InputError(
            f"the first value, {origin:g}, is so far from later ones that their changes are lost "
            "in rounding; leave it out"
        )
    # A stream that strays far from its first value goes on in float64.
    wide = state is not None and state[1].origin.dtype == np.float64
    wide = wide or _is_rounded(series[seen], origin, np.float32)
    padded = np.pad(series - origin, (0, -len(series) % _CHUNK))
    low, high = (x if x is None or math.isnan(origin) else x - origin for x in (low, high))
    real, parts = np.arange(len(padded)) < len(series), []
    with jax.enable_x64(wide or jax.config.read("jax_enable_x64")):
        memory, state = jax.tree.map(
            lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, (memory, state)
        )
        model = Detector(memory, low=low, high=high)
        for chunk, mask in zip(padded.reshape(-1, _CHUNK), real.reshape(-1, _CHUNK), strict=True):
            trace = run(model, chunk, mask=mask, state=state, keep=["prediction", "anomaly"])
            state = trace.state
            parts.append(np.stack([trace.prediction, trace.surprise, trace.anomaly]))
    prediction, surprise, anomaly = np.hstack(parts, dtype=float)[:, : len(series)]
    prediction = np.where(begun, prediction + origin, np.nan)
    return {"prediction": prediction, "surprise": surprise, "anomaly": anomaly}, (state, origin)
