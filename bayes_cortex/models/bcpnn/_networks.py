"""A classifier and an attractor memory over hypercolumns."""

from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _logspace as logspace
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.bcpnn._rules import (
    Incremental,
    Rule,
    Summing,
    Traces,
    as_rule,
    evidence_of,
)

_update = eqx.filter_jit(Rule.update)


def _activity(
    name: str, patterns: Numbers, sizes: tuple[int, ...]
) -> Float[Array, "patterns units"]:
    """Read [patterns, hypercolumns] as each one's active unit, or [patterns, units] as levels."""
    values = checks.numeric(name, patterns)
    if values.ndim != 2 or values.shape[1] not in (len(sizes), sum(sizes)):
        raise checks.InputError(
            f"{name} has shape {values.shape}, but needs [patterns, {len(sizes)}] with a unit for "
            f"each hypercolumn, or [patterns, {sum(sizes)}] with a level for each unit"
        )
    if values.shape[1] == sum(sizes):
        require_support(name, values, "unit_interval")
        return checks.floats(name, values)
    rule = "must be one of its hypercolumn's units, or -1 if unknown"
    units = checks.whole(name, values, -1, np.array(sizes), rule)  # type: ignore[arg-type]
    own = np.concatenate([np.arange(size) for size in sizes]).astype(np.int32)
    return (units[:, np.repeat(np.arange(len(sizes)), sizes)] == own[None]).astype(float)


def normalized(logs: Array) -> Array:
    """Where every unit is ruled out, all are equally likely."""
    return logspace.log_normalize(jnp.where(jnp.isneginf(logs).all(-1, keepdims=True), 0, logs))[0]


class Classifier(eqx.Module):
    """Naive Bayes over hypercolumns, each of which codes one discrete attribute.

    Inputs are [patterns, hypercolumns], with each hypercolumn's active unit or -1 if unknown; or
    [patterns, units], with graded activity from 0 to 1.

    Args:
        hypercolumns: The number of units in each, at least 2.
        classes: The number of classes.
        rule: `Summing()` by default.
    """

    rule: Rule
    traces: Traces
    hypercolumns: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, hypercolumns: Sequence[int], classes: int, rule: Rule | None = None) -> None:
        sizes = np.atleast_1d(hypercolumns).tolist()
        self.hypercolumns = tuple(checks.count("a hypercolumn's size", size, 2) for size in sizes)
        self.rule = as_rule(rule, Summing())
        self.traces = self.rule.init(sum(self.hypercolumns), checks.count("classes", classes))

    def learn(self, inputs: Numbers, labels: Numbers) -> "Classifier":
        """Return a classifier that has also seen these patterns, in order."""
        activity, classes = _activity("inputs", inputs, self.hypercolumns), len(self.traces.post)
        labels = checks.indices("labels", labels, classes, "labels")
        checks.require_shape("labels", labels, activity.shape[:1], "one for each pattern")
        traces = _update(self.rule, self.traces, activity, jax.nn.one_hot(labels, classes))
        learned: Classifier = eqx.tree_at(lambda model: model.traces, self, traces)
        return learned

    def predict(self, inputs: Numbers) -> Categorical:
        """The posterior over classes: Eq. 6, normalised."""
        return Categorical(
            log_probs=_classify(self, _activity("inputs", inputs, self.hypercolumns))
        )


@eqx.filter_jit
def _classify(model: Classifier, activity: Array) -> Array:
    return normalized(model.rule.support(model.traces, activity))


class Attractor(eqx.Module):
    """A recurrent memory. With the incremental rule, new patterns gradually displace old ones.

    Patterns and cues are given as for `Classifier`.

    Args:
        hypercolumns: Their number.
        units: In each.
        rule: `Incremental()` by default.
    """

    rule: Rule
    traces: Traces
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, hypercolumns: int, units: int, rule: Rule | None = None) -> None:
        self.shape = checks.count("hypercolumns", hypercolumns, 2), checks.count("units", units, 2)
        self.rule = as_rule(rule, Incremental())
        self.traces = self.rule.init(hypercolumns * units, hypercolumns * units)

    def learn(self, patterns: Numbers) -> "Attractor":
        """Return a memory that has also seen these patterns, in order."""
        activity = _activity("patterns", patterns, (self.shape[1],) * self.shape[0])
        traces = _update(self.rule, self.traces, activity, activity)
        learned: Attractor = eqx.tree_at(lambda model: model.traces, self, traces)
        return learned

    def recall(self, cues: Numbers, steps: int = 10) -> Categorical:
        """Let the cues settle, and return each hypercolumn's belief, [cues, hypercolumns, units].

        Unknown hypercolumns are filled in first. At each step, every hypercolumn in turn then takes
        its support from the others, by Eq. 6. Updating all at once could oscillate.
        """
        activity = _activity("cues", cues, (self.shape[1],) * self.shape[0])
        return Categorical(log_probs=_settle(self, activity, checks.count("steps", steps)))


@partial(jax.jit, static_argnums=2)
def _settle(model: Attractor, activity: Array, steps: int) -> Array:
    bias, logs = model.rule.weights(model.traces)
    count, units = model.shape
    owner = np.arange(len(bias)) // units
    logs = jnp.where(owner[:, None] == owner, 0, logs)

    def in_turn(turn: Array, belief: Array) -> Array:
        index, levels = turn % count, jnp.exp(belief).reshape(activity.shape)
        own = jax.lax.dynamic_slice_in_dim(logs, index * units, units, axis=1)
        support = bias.reshape(model.shape)[index][None] + evidence_of(levels, own)
        return belief.at[:, index].set(normalized(support))

    cues = activity.reshape(-1, count, units)
    guesses = normalized((bias[None] + evidence_of(activity, logs)).reshape(cues.shape))
    start = jnp.where(cues.any(axis=-1, keepdims=True), logspace.log(cues), guesses)
    result: Array = jax.lax.fori_loop(0, steps * count, in_turn, start)
    return result
