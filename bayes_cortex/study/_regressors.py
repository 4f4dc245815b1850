"""What a model believed and learned on each trial, as columns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bayes_cortex.agent._agent import Trend, has_trends, values_at
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import replace
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._batches import run_batch
from bayes_cortex.engine._keep import as_dict
from bayes_cortex.engine._scan import Batch
from bayes_cortex.engine._trace import Trace
from bayes_cortex.inference._likelihood import Values
from bayes_cortex.models.adapters._adapter import Adapter, moments
from bayes_cortex.study._study import Study
from bayes_cortex.tasks._trials import Trials

Columns = dict[str, np.ndarray]
# Blocks are run about this many steps at a time.
_STEPS = 2**17


class Schedule(NamedTuple):
    """The usual observations, with the values of some parameters at each step."""

    observations: Tree
    values: dict[str, Array]


class Scheduled(Adapter):
    """A model that observes a `Schedule`."""

    def __init__(self, model: Updater) -> None:
        self._wrapped = model

    def step(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        return replace(self._wrapped, observation.values).step(state, observation.observations)

    def skip(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        return replace(self._wrapped, observation.values).skip(state, observation.observations)

    def peek(self, state: Tree) -> Any:
        return self._wrapped.peek(state)

    def prepare(self, observations: Tree, steps: Steps) -> Tree:
        return observations


def output_columns(trace: Trace) -> Columns:
    """The belief in brief, and each output that is one number a step, as [sequences, steps]."""
    outputs = jax.device_get(as_dict(trace.outputs))
    if (mean := outputs.pop("belief.mean", None)) is None:
        probs = outputs["belief.probs"]
        belief = {"most_probable": probs.argmax(axis=-1), "belief": probs.max(axis=-1)}
    else:
        belief = _numbered("belief", mean.reshape(*mean.shape[:2], -1))
    return belief | {name: values for name, values in outputs.items() if values.ndim == 2}


def _numbered(name: str, values: Any, labels: Any = None) -> Columns:
    parts = np.moveaxis(values, -1, 0)
    pairs = zip(labels or range(len(parts)), parts, strict=True)
    return {f"{name}_{label}" if len(parts) > 1 else name: part for label, part in pairs}


@eqx.filter_jit
def _summaries(batch: Batch, starts: Tree, beliefs: Any, as_labels: bool) -> Any:
    """The estimates before the first step, and after each; and their uncertainty."""

    def summary(model: Updater, belief: Any) -> tuple[Array, Array]:
        if isinstance(belief, Categorical) and (as_labels or belief.mean is None):
            return belief.probs, belief.entropy[..., None]
        mean, variance = moments(model._wrapped if isinstance(model, Scheduled) else model, belief)
        if isinstance(belief, Gaussian):
            return mean, jnp.sqrt(variance)
        known = jnp.allclose(mean[..., 0], belief.mean, 1e-3, 1e-3 * jnp.sqrt(variance.max()))
        return belief.mean[..., None], jnp.where(
            known, jnp.sqrt(variance), belief.entropy[..., None]
        )

    def one(model: Updater, start: Tree, belief: Any) -> Any:
        first, (after, spread) = model.peek(start), summary(model, belief)
        return (
            jnp.full_like(after[0], jnp.nan) if first is None else summary(model, first)[0],
            after,
            spread,
        )

    return batch.map(one, starts, beliefs)


@eqx.filter_jit
def first_states(batch: Batch, blocks: int) -> Tree:
    """As in a fit, every block starts from one key."""
    return batch.init(jnp.broadcast_to(jax.random.key(0), (blocks,)))


def trial_columns(
    trials: Trials, blocks: slice, batch: Batch, starts: Tree, trace: Trace
) -> Columns:
    """The outputs and the regressors of some blocks, as [blocks, steps]."""
    table, schema, columns = trials._table, trials._task.columns, output_columns(trace)
    of_symbols = schema.holds == "symbols"
    first, after, spread = (
        np.asarray(x, float) for x in _summaries(batch, starts, trace.belief, of_symbols)
    )
    before = np.concatenate([first[:, None], after[:, :-1]], axis=1)
    rows, labelled = table.padded_rows[blocks], schema.done if schema.chooses else schema.seen
    seen, labels = table.values(schema.seen)[rows], table.labels(labelled)
    if labels is not None and len(labels) == after.shape[-1]:
        codes = table.values(labelled)[rows]
        seen = seen if schema.chooses else 1 + 0 * seen

        def own(values: np.ndarray) -> np.ndarray:
            places = np.nan_to_num(codes).astype(int)[..., None]
            return np.where(np.isnan(codes), np.nan, np.take_along_axis(values, places, -1)[..., 0])

        named = _numbered("belief", after, labels)
        if schema.chooses:
            columns = {name: x for name, x in columns.items() if not name.startswith("belief")}
            columns = {"belief": own(after), **columns, "uncertainty": own(spread), **named}
        else:
            likeliest = {
                "most_probable": np.array(labels, object)[after.argmax(axis=-1)],
                "belief": after.max(axis=-1),
            }
            columns |= likeliest | {"uncertainty": spread[..., 0]} | named
        before, after = own(before), own(after)
    else:
        columns |= _numbered("uncertainty", spread)
        if after.shape[-1] > 1 or schema.chooses:
            return columns
        before, after = before[..., 0], after[..., 0]
    error = seen - before
    # Where the error is as small as rounding, no rate can be read from it.
    clear = abs(error) > 1e-5 * abs(before)
    # Nor can one where the forecast moves on to another context.
    clear &= not (hasattr(batch.model, "symbols") and getattr(batch.model, "order", 0) > 0)
    rate = (after - before) / np.where(clear, error, np.nan)
    return columns | {"prediction_error": error, "learning_rate": rate}


def of_study(study: Study, trials: Trials, values: Values) -> Columns:
    """The same for a whole study, with an entry for each of its rows."""
    (batch, observations), table = _scheduled(study, values), trials._table
    size, parts = max(_STEPS // table.rows.shape[1], 1), []
    for start in range(0, len(table.rows), size):
        blocks = slice(start, start + size)
        varying, seen, observed = jax.tree.map(
            lambda x, at=blocks: np.asarray(x)[at],
            (batch.varying, observations, study.script.observed),
        )
        part, real = Batch(batch.model, varying), table.rows[blocks] >= 0
        starts = first_states(part, len(real))
        mask = None if real.all() else real
        trace = run_batch(
            batch.model, seen, parameters=varying, mask=mask, observed=observed, state=starts
        )
        parts.append(trial_columns(trials, blocks, part, starts, trace))
    return {name: np.concatenate([x[name] for x in parts])[table.places] for name in parts[0]}


@eqx.filter_jit
def _scheduled(study: Study, values: Values) -> tuple[Batch, Tree]:
    """The blocks' models, and their observations."""
    (model, own), observations = (learner := study.agent(values).learner), study.script.observation
    if not has_trends(learner):
        return Batch(model, values_at(learner)), observations
    trends = {name: x for name, x in own.items() if isinstance(x, Trend)}
    by_step = {x: jax.vmap(y.at, 1, 1)(study.designs[y.name].matrix) for x, y in trends.items()}
    return Batch(Scheduled(model), values_at(learner)), Schedule(observations, by_step)


def predictions(study: Study, trials: Trials, terms: Columns, means: Columns) -> Columns:
    """For two labels the mean is the chance of the second. More than two have no mean."""
    table, columns = trials._table, {}
    for index, name in enumerate(study.columns):
        if len(table.labels(name) or ()) <= 2:
            columns[f"predicted_{name}" if index else "predicted"] = means[name]
    columns["log_likelihood"] = np.sum(list(terms.values()), axis=0)
    return {name: np.asarray(x)[table.places] for name, x in columns.items()}
