"""The Bayesian learning rules, dense and sparse (Zeitler and Heyder, Eq. 6 to 14)."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _logspace as logspace
from bayes_cortex.core._parameters import Checked, parameter, require_support
from bayes_cortex.core._types import Index, Numbers, Scalar
from bayes_cortex.core._weights import matmul
from bayes_cortex.models.parts._fusion import apart

Pre = Float[Array, " pre"]
Post = Float[Array, " post"]
Joint = Float[Array, "pre post"]


class Active(NamedTuple):
    """Sparse activity: distinct units, padded with -1, and their levels, which default to 1."""

    units: Int[Array, " active"]
    levels: Float[Array, " active"] | None = None


class Stamps(NamedTuple):
    pre: Int[Array, " pre"]
    post: Int[Array, " post"]
    joint: Int[Array, "pre post"]


class Traces(NamedTuple):
    """What a rule has learned about two layers. Read it with the rule's methods.

    Each trace is held as its excess over its floor. In the sparse form it is as it stood at its
    stamp, when it was last active, and has its decay since then still to come.
    """

    pre: Pre
    post: Post
    joint: Joint
    time: Index
    stamps: Stamps | None


class Rule(Checked):
    """Traces of activity and co-activity, and the naive Bayes classifier that they define."""

    @abc.abstractmethod
    def _kept(self, steps: Int[Array, "..."]) -> Float[Array, "..."]:
        """The share of an excess that is left after some steps."""

    @abc.abstractmethod
    def _gains(self) -> tuple[Any, Any]:
        """What a unit of activity adds to a single trace, and to a joint one."""

    @abc.abstractmethod
    def _estimates(
        self, pre: Pre, post: Post, joint: Joint, time: Index
    ) -> tuple[Pre, Post, Joint]: ...

    @abc.abstractmethod
    def _logs(
        self, pre: Pre, post: Post, joint: Joint, time: Index, strict: bool
    ) -> tuple[Post, Joint]:
        """The biases and log weights. If `strict`, a unit that was never active is a miss."""

    def init(self, pre: int, post: int, *, sparse: bool = False) -> Traces:
        """Traces at their floor, between layers of `pre` and `post` units."""
        shapes = (checks.count("pre", pre),), (checks.count("post", post),), (pre, post)
        stamps = Stamps(*(jnp.zeros(shape, jnp.int32) for shape in shapes)) if sparse else None
        first, second, joint = map(jnp.zeros, shapes)
        return Traces(first, second, joint, jnp.zeros((), jnp.int32), stamps)

    def update(self, traces: Traces, pre: Numbers | Active, post: Numbers | Active) -> Traces:
        """Learn one pattern. Dense traces also take a batch [patterns, units], oldest first.

        Sparse traces take `Active`, and touch only those units' entries.
        """
        if traces.stamps is not None:
            if not (isinstance(pre, Active) and isinstance(post, Active)):
                raise checks.InputError("sparse traces take Active(units, levels), not arrays")
            return self._update_sparse(traces, pre, post)
        first = jnp.atleast_2d(_dense("pre", pre, traces.pre))
        second = jnp.atleast_2d(_dense("post", post, traces.post))
        checks.require_shape("post", second, (len(first), len(traces.post)), "a row per pattern")
        ages = jnp.arange(len(first), -1, -1, dtype=jnp.int32)
        kept, (single, joint) = self._kept(ages).astype(first.dtype), self._gains()
        weighted = kept[1:, None] * first
        pairs = weighted.T * second if len(first) == 1 else matmul(weighted.T, second)
        return Traces(
            kept[0] * traces.pre + single * weighted.sum(axis=0),
            kept[0] * traces.post + single * matmul(kept[1:], second),
            kept[0] * traces.joint + joint * pairs,
            traces.time + len(first),
            None,
        )

    def _update_sparse(self, traces: Traces, pre: Active, post: Active) -> Traces:
        assert traces.stamps is not None
        stamped = traces.stamps
        (rows, first), (columns, second) = (
            _listed("pre", pre, traces.pre),
            _listed("post", post, traces.post),
        )
        single, joint = self._gains()
        traces = traces._replace(time=traces.time + 1)
        gains = single * first, single * second, joint * first[:, None] * second[None]
        places = rows, columns, (rows[:, None], columns[None])
        values = [
            old.at[place].set(now + gain, mode="drop", unique_indices=True)
            for old, place, now, gain in zip(
                traces[:3], places, self._read(traces, rows, columns), gains, strict=True
            )
        ]
        # No trace is negative. This orders the stamps' writing after their reading, with no copy.
        time = traces.time + (values[2].ravel()[0] < 0).astype(jnp.int32)
        stamps = (
            old.at[place].set(time, mode="drop") for old, place in zip(stamped, places, strict=True)
        )
        return Traces(values[0], values[1], values[2], traces.time, Stamps(*stamps))

    def _read(
        self, traces: Traces, rows: Array | None, columns: Array | None
    ) -> tuple[Pre, Post, Joint]:
        """The present excess of some units and their pairs. None stands for all."""

        def part(pre: Array, post: Array, joint: Array) -> tuple[Array, Array, Array]:
            if rows is not None and columns is not None:
                # Fused into later work, this read would make XLA copy the array to update it.
                joint = apart(traces.time >= 0, _pairs, joint, rows, columns)
            elif rows is not None:
                joint = jnp.take(joint, rows, axis=0, mode="clip")
            elif columns is not None:
                joint = jnp.take(joint, columns, axis=1, mode="clip")
            pre, post = (
                x if at is None else jnp.take(x, at, mode="clip")
                for x, at in ((pre, rows), (post, columns))
            )
            return pre, post, joint

        values = part(*traces[:3])
        if traces.stamps is None:
            return values
        pre, post, joint = (
            value * self._kept(traces.time - stamp).astype(value.dtype)
            for value, stamp in zip(values, part(*traces.stamps), strict=True)
        )
        return pre, post, joint

    def probabilities(self, traces: Traces) -> tuple[Pre, Post, Joint]:
        """The estimates of P(i), P(j) and P(i, j)."""
        return self._estimates(*self._read(traces, None, None), traces.time)

    def weights(self, traces: Traces, *, recurrent: bool = False) -> tuple[Post, Joint]:
        """The biases, and the logs of the weights. In a `recurrent` layer, w is 1 from i to i."""
        bias, logs = self._logs(*self._read(traces, None, None), traces.time, False)
        if recurrent:
            checks.require_shape("a recurrent layer", logs, (len(bias),) * 2, "as many pre as post")
            logs = jnp.where(jnp.eye(len(bias), dtype=bool), 0, logs)
        return bias, logs

    def support(self, traces: Traces, pre: Numbers | Active, units: Numbers = None) -> Array:
        """The log posterior of the `post` units, or of those listed, by Eq. 6."""
        if units is not None:
            units = checks.indices("units", units, len(traces.post), "units")
        bias, evidence = self._terms(traces, pre, units)
        return jnp.broadcast_to(bias, evidence.shape) + evidence

    def _terms(
        self, traces: Traces, pre: Numbers | Active, units: Array | None, strict: bool = False
    ) -> tuple[Array, Array]:
        """The two terms of Eq. 6."""
        rows = None
        if isinstance(pre, Active) and traces.stamps is not None:
            rows, levels = _listed("pre", pre, traces.pre)
        else:
            levels = _dense("pre", pre, traces.pre)
        bias, logs = self._logs(*self._read(traces, rows, units), traces.time, strict)
        return bias, evidence_of(levels, logs)


def _pairs(joint: Array, rows: Array, columns: Array) -> Array:
    return joint.at[rows[:, None], columns[None]].get(mode="clip")


def evidence_of(levels: Float[Array, "... pre"], logs: Joint) -> Float[Array, "... post"]:
    """The sum in Eq. 6, where a weight of 0 counts only if its input is active."""
    vetoes = matmul((levels > 0).astype(logs.dtype), jnp.isneginf(logs).astype(logs.dtype))
    return jnp.where(vetoes > 0, -jnp.inf, matmul(levels, logspace.finite_or_zero(logs)))


class Summing(Rule):
    """Count activity and co-activity (Eq. 7 to 10). Counts in float32 are exact up to 2**24."""

    def _kept(self, steps: Array) -> Array:
        return jnp.ones(steps.shape)

    def _gains(self) -> tuple[float, float]:
        return 1.0, 1.0

    def _estimates(
        self, pre: Pre, post: Post, joint: Joint, time: Index
    ) -> tuple[Pre, Post, Joint]:
        total = jnp.maximum(time, 1).astype(pre.dtype)
        return pre / total, post / total, joint / total

    def _logs(
        self, pre: Pre, post: Post, joint: Joint, time: Index, strict: bool
    ) -> tuple[Post, Joint]:
        total = jnp.log(jnp.maximum(time + strict, 1).astype(pre.dtype))
        first, second, both = (jnp.log(jnp.where(x > 0, x, 1)) for x in (pre, post, joint))
        logs = jnp.where(joint > 0, both + total - first[:, None] - second[None], -total)
        seen = ((pre > 0) | strict)[:, None] & ((post > 0) | strict)[None]
        return jnp.where(post > 0, second - total, -2 * total), jnp.where(seen, logs, 0)


class Incremental(Rule):
    """Exponential averages of activity and co-activity (Eq. 11 to 14), by steps of Euler's method.

    Args:
        rate: Alpha, in (0, 1].
        noise: Lambda zero, the background activity to which an idle trace decays. At 0, a weight
            from or to a unit that was never active is 1.
    """

    rate: Scalar = parameter("unit_interval", free=True)
    noise: Scalar = parameter("unit_interval")

    def __init__(self, rate: Numbers = 0.01, noise: Numbers = 1e-4) -> None:
        self.rate, self.noise = checks.floats("rate", rate, 0), checks.floats("noise", noise, 0)
        if not checks.is_traced(self.rate):
            checks.require("rate", self.rate, 0 < float(self.rate) <= 1, "must lie in (0, 1]")

    def __repr__(self) -> str:
        return f"Incremental(rate={self.rate}, noise={self.noise})"

    def _kept(self, steps: Array) -> Array:
        full, span = self.rate >= 1, steps.astype(self.rate.dtype)
        limit = jnp.where(steps == 0, 1, jnp.where(steps == 1, 1 - self.rate, 0))
        return jnp.where(full, limit, jnp.exp(span * jnp.log1p(-jnp.where(full, 0, self.rate))))

    def _gains(self) -> tuple[Scalar, Scalar]:
        return self.rate * (1 - self.noise), self.rate * (1 - self.noise**2)

    def _estimates(
        self, pre: Pre, post: Post, joint: Joint, time: Index
    ) -> tuple[Pre, Post, Joint]:
        return pre + self.noise, post + self.noise, joint + self.noise**2

    def _logs(
        self, pre: Pre, post: Post, joint: Joint, time: Index, strict: bool
    ) -> tuple[Post, Joint]:
        pre, post, joint = self._estimates(pre, post, joint, time)
        first, second = (logspace.finite_or_zero(logspace.log(x)) for x in (pre, post))
        logs = logspace.log(joint) - first[:, None] - second[None]
        seen = ((pre > 0) | strict)[:, None] & ((post > 0) | strict)[None]
        return logspace.log(post), jnp.where(seen, logs, 0)


def as_rule(rule: Rule | None, default: Rule) -> Rule:
    if rule is not None and not isinstance(rule, Rule):
        raise checks.InputError(f"rule must be Summing() or Incremental(...), but is {rule!r:.60}")
    return default if rule is None else rule


def _listed(name: str, active: Active, layer: Array) -> tuple[Array, Array]:
    """The units, with padding past the end, and their levels, with 0 there."""
    rule = f"units are whole numbers from 0 to {len(layer) - 1}, or -1"
    given = checks.numeric(f"{name}.units", active.units)
    checks.require_shape(f"{name}.units", given, (given.size,), "one list of units")
    units = checks.whole(f"{name}.units", given, -1, len(layer), rule)
    if not checks.is_traced(given):
        host = np.asarray(given)
        repeated = np.triu(host[:, None] == host, 1).any(axis=0) & (host >= 0)
        checks.require(f"{name}.units", host, ~repeated, "is listed twice")
    levels = (
        jnp.ones(units.shape)
        if active.levels is None
        else checks.floats(f"{name}.levels", active.levels)
    )
    checks.require_shape(f"{name}.levels", levels, units.shape, "one for each unit")
    require_support(f"{name}.levels", levels, "unit_interval")
    # All are distinct, or the derivative of a scatter would pass over the whole array.
    spare = len(layer) + jnp.arange(len(units), dtype=jnp.int32)
    return jnp.where(units < 0, spare, units), jnp.where(units < 0, 0, levels.astype(layer.dtype))


def _dense(name: str, activity: Numbers | Active, layer: Array) -> Array:
    if isinstance(activity, Active):
        units, levels = _listed(name, activity, layer)
        return jnp.zeros_like(layer).at[units].set(levels, mode="drop")
    levels = checks.floats(name, activity, 1, 2)
    checks.require_shape(name, levels, (*levels.shape[:-1], len(layer)), "a level for each unit")
    require_support(name, levels, "unit_interval")
    return levels.astype(layer.dtype)
