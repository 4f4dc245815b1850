"""What a model believed and learned on each trial, as columns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._batches import run_batch
from bayes_cortex.engine._keep import as_dict
from bayes_cortex.engine._scan import Batch
from bayes_cortex.engine._trace import Trace
from bayes_cortex.models.adapters._adapter import moments
from bayes_cortex.study._answers import column_of, each, labels_of
from bayes_cortex.study._designs import Scheduled
from bayes_cortex.study._study import Study, Values
from bayes_cortex.study._trials import Trials

Columns = dict[str, np.ndarray]
# Blocks are run about this many steps at a time.
_STEPS = 2**17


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
    return {name + f"_{label}" * (len(parts) > 1): part for label, part in pairs}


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
    kind, columns = trials._kind, output_columns(trace)
    first, after, spread = (
        np.asarray(x, float) for x in _summaries(batch, starts, trace.belief, kind == "symbols")
    )
    before = np.concatenate([first[:, None], after[:, :-1]], axis=1)
    seen = trials._by_block(dataclasses.replace(trials, _evidence=None)._observations()[0])[blocks]
    labels = labels_of(trials, "choice" if kind == "bandit" else "observation")
    if labels is not None and len(labels) == after.shape[-1]:
        codes, seen = (seen[..., 0], seen[..., 1]) if kind == "bandit" else (seen, 1 + 0 * seen)

        def own(values: np.ndarray) -> np.ndarray:
            places = np.nan_to_num(codes).astype(int)[..., None]
            return np.where(np.isnan(codes), np.nan, np.take_along_axis(values, places, -1)[..., 0])

        named = _numbered("belief", after, labels)
        if kind == "bandit":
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
        if after.shape[-1] > 1 or seen.ndim > 2:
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
    batch, observations, _, _ = _settled(study, values)
    size, parts = max(_STEPS // trials._rows.shape[1], 1), []
    for start in range(0, len(trials._rows), size):
        blocks = slice(start, start + size)
        varying, seen, observed = jax.tree.map(
            lambda x, at=blocks: np.asarray(x)[at], (batch.varying, observations, study.observed)
        )
        part, real = Batch(batch.model, varying), trials._rows[blocks] >= 0
        starts = first_states(part, len(real))
        mask = None if real.all() else real
        trace = run_batch(
            batch.model, seen, parameters=varying, mask=mask, observed=observed, state=starts
        )
        parts.append(trial_columns(trials, blocks, part, starts, trace))
    return {name: np.concatenate([x[name] for x in parts])[trials._places] for name in parts[0]}


def predictions(study: Study, trials: Trials, terms: np.ndarray, means: Tree) -> Columns:
    """For two labels the mean is the chance of the second. More than two have no mean."""
    columns = {}
    for index, (part, mean) in enumerate(
        zip(study.response._parts, each(study.response, means), strict=True)
    ):
        column = column_of(part, trials)
        if len(labels_of(trials, column) or ()) <= 2:
            columns[f"predicted_{column}" if index else "predicted"] = mean
    return columns | {"log_likelihood": terms}


_settled = eqx.filter_jit(Study.settled)
