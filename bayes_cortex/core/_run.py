"""Run a model over one sequence or a batch."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _parameters
from bayes_cortex.core._contract import LargeUpdater, Updater
from bayes_cortex.core._precision import in_precision
from bayes_cortex.core._scan import Batch, scan
from bayes_cortex.core._steps import Steps, as_arrays, pad, steps_of
from bayes_cortex.core._trace import Source, Trace
from bayes_cortex.core._types import Flag, Key, Numbers, Seed, Tree


@in_precision
def run(
    model: Updater,
    observations: Tree,
    *,
    mask: Numbers = None,
    observed: Numbers = None,
    state: Tree = None,
    key: Seed = 0,
) -> Trace:
    """Run a model over one sequence. It compiles itself, and works under JAX's transformations.

    Args:
        model: Any updater.
        observations: An array, or a pytree of arrays, with time on the first axis.
        mask: False at *padding*: nothing happens and nothing is learned.
        observed: False at *unobserved* steps: time passes without evidence.
        state: The `state` of an earlier trace, to resume from.
        key: A JAX key or a whole number, for a model that starts from a random state.

    >>> import bayes_cortex as bc
    >>> trace = bc.run(bc.Bayes(bc.tasks.urn(validity=0.75)), [1, 1, 0])
    >>> [round(p, 2) for p in trace.belief.mean.tolist()]
    [0.75, 0.9, 0.75]
    """
    model = checked_model(model)
    observations = as_arrays(observations)
    steps = steps_of(observations, 1, mask, observed)
    observations = model._prepare(observations, steps)
    key = checks.as_key(key)
    if state is not None:
        _check_state(state, eqx.filter_eval_shape(_start, model, key), ())
    model._check_length(state, steps)
    return _run(model, state, key, observations, steps)


@in_precision
def run_batch(
    model: Updater | Sequence[Updater],
    sequences: Tree,
    *,
    parameters: Mapping[str, Numbers] | None = None,
    mask: Numbers = None,
    observed: Numbers = None,
    state: Tree = None,
    key: Seed = 0,
) -> Trace:
    """Run many sequences at once, with one set of parameters or a set for each.

    Args:
        model: One updater, or a list of like ones, one per sequence.
        sequences: A list of sequences of any lengths, or observations already stacked as
            [sequences, steps, ...]. A single sequence is shared by all parameter sets.
        parameters: New values by name, such as `{"gamma": [0.1, 0.2]}`, one per sequence.
        mask: As in `run`, one row per sequence.
        observed: As in `run`, one row per sequence.
        state: The `state` of an earlier batch, to resume from.
        key: Split into one key per sequence.

    Returns:
        A trace of shape [sequences, steps, ...], padded to the longest sequence.
    """
    batch = _batch_of(model, parameters or {})
    if type(sequences) in (list, tuple):
        observations, steps = pad(sequences, mask, observed)
    else:
        observations = as_arrays(sequences)
        steps = steps_of(observations, 2, mask, observed)
    observations = batch.model._prepare(observations, steps)

    sizes = {name: len(value) for name, value in batch.varying.items()}
    if isinstance(model, Sequence):
        sizes["model"] = len(model)
    if steps.shape[0] != 1 or not sizes:
        sizes["sequences"] = steps.shape[0]
    size, *others = set(sizes.values())
    if others or not size:
        raise checks.InputError(f"a batch needs one size, above 0, but the sizes are {sizes}")
    if size != steps.shape[0]:
        observations, mask, observed = jax.tree.map(
            lambda leaf: jnp.repeat(leaf, size, axis=0), (observations, steps.mask, steps.observed)
        )
        steps = Steps((size, steps.shape[1]), mask, observed)

    key = checks.as_key(key)
    if state is not None:
        _check_state(state, eqx.filter_eval_shape(_start, batch.model, key), (size,))
    batch.model._check_length(state, steps)
    return _run(batch, state, key, observations, steps)


def checked_model(model: Updater) -> Updater:
    if not isinstance(model, Updater):
        raise checks.InputError(
            f"model must be an Updater, such as bc.Bayes(world), but is {model!r:.60}"
        )
    return _parameters.with_array_leaves(model)


def _batch_of(models: Updater | Sequence[Updater], parameters: Mapping[str, Numbers]) -> Batch:
    if not isinstance(models, Sequence) or not models:
        model, varying = checked_model(models), {}  # type: ignore[arg-type]
    else:
        models = [checked_model(model) for model in models]
        model, varying = models[0], _differences(models)
    if not parameters:
        return Batch(model, varying)
    shared, batched = _parameters.checked_values(_parameters.parameters_of(model), parameters)
    varying = {name: value for name, value in varying.items() if name not in shared}
    return Batch(_parameters.replace(model, shared), varying | batched)


def _differences(models: Sequence[Updater]) -> dict[str, jax.Array]:
    """Stack the leaves in which the models differ, so that the rest stays shared."""
    outlines = [eqx.filter_eval_shape(lambda same: same, model) for model in models]
    if not eqx.tree_equal(*outlines):
        raise checks.InputError("the models of a batch must have one type and the same sizes")
    leaves = [_parameters.named_leaves(eqx.filter(model, eqx.is_array)) for model in models]
    columns = {name: [each[name] for each in leaves] for name in leaves[0]}
    return {
        name: jnp.stack(column)
        for name, column in columns.items()
        if any(_may_differ(column[0], other) for other in column)
    }


def _may_differ(first: jax.Array, second: jax.Array) -> bool:
    if first is second:
        return False
    return checks.is_traced((first, second)) or not np.array_equal(first, second)


def _check_state(state: Tree, fresh: Tree, batch: tuple[int, ...]) -> None:
    expected = [batch + leaf.shape for leaf in jax.tree.leaves(fresh)]
    found = [np.shape(leaf) for leaf in jax.tree.leaves(state)]
    if len({jax.tree.structure(state), jax.tree.structure(fresh)}) > 1 or found != expected:
        raise checks.InputError(
            f"state does not fit this model: its arrays have shapes {found}, not {expected}; "
            "pass the .state of a trace of the same model and batch size"
        )


def _start(model: Updater, key: Key) -> Tree:
    return model.init(key)


def _run(model: Updater | Batch, state: Tree, key: Key, observations: Tree, steps: Steps) -> Trace:
    """Take the model's shortcut if it is known to be exact, which under tracing it cannot be."""
    source = Source(model, observations, steps.observed, resumed=state is not None)
    one, quick, exact = model.model if isinstance(model, Batch) else model, None, None
    # `_begin` would copy a state that it is given.
    if state is None or not isinstance(one, LargeUpdater):
        state, quick, exact = _begin(model, state, key, observations)
    take = exact is not None and not checks.is_traced(exact) and bool(exact)
    trace = _finish(model, quick if take else state, observations, steps)._remember(source)
    if not checks.is_traced(trace.log_evidence):
        one._check_result(trace)
    return trace


@eqx.filter_jit
def _begin(
    model: Updater | Batch, state: Tree, key: Key, observations: Tree
) -> tuple[Tree, Tree, Flag | None]:
    if isinstance(model, Batch):
        if state is None:
            state = model.init(jax.random.split(key, len(jax.tree.leaves(observations)[0])))
        offer = model.shortcut(state, observations)
    else:
        if state is None:
            state = model.init(key)
        offer = model._shortcut(state, observations)
    return state, *(offer or (None, None))


@eqx.filter_jit
def _finish(model: Updater | Batch, state: Tree, observations: Tree, steps: Steps) -> Trace:
    if isinstance(model, Batch):
        state, outputs = model.scan(state, observations, steps)
        state = model.map(lambda model, state: model._restore(state), state)
    else:
        state, outputs = scan(model, state, observations, steps)
        state = model._restore(state)
    return Trace(outputs, state, -outputs.surprise.sum(axis=-1), steps.mask)
