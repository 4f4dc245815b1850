"""Run a model over many sequences, with one set of parameters or a set for each."""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core import _parameters
from bayes_cortex.core._abilities import Checks, runs_in_turn
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers, Seed, Tree
from bayes_cortex.engine import _pieces as pieces
from bayes_cortex.engine._devices import Devices, from_every_process, mesh_of, own_part
from bayes_cortex.engine._keep import Keep, wanted
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._ragged import stacked
from bayes_cortex.engine._run import (
    Options,
    check_state,
    checked_model,
    concluded,
    drive,
    outline,
)
from bayes_cortex.engine._scan import Batch
from bayes_cortex.engine._trace import Source, Trace

# By default a device takes this many steps at a time, or this many large states.
_CHUNK_STEPS, _CHUNK_STATES = 2**22, 4
# On a CPU, a chunk's states also keep to the last cache, unless it would have fewer than _FEWEST.
# Smaller chunks would cost more in copying their results than they save.
_CACHE_BYTES, _FEWEST = 2**24, 1024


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
    keep: Keep = None,
    remat: bool = False,
    chunk: int | None = None,
    devices: Devices = None,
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
        keep: As in `run`, except that the states too are dropped unless "state" is named.
        remat: As in `run`.
        chunk: The most sequences to run at a time. The default is at most four million steps for
            each device. Ragged sequences are also grouped by length. Neither happens under `jit`.
        devices: To split the sequences over: "all", "cpu", "gpu" or "tpu"; a number; a list; or a
            mesh. Under `jax.distributed`, each process passes and gets back its own sequences.

    Returns:
        A trace of shape [sequences, steps, ...], padded to the longest sequence.
    """
    batch = _batch_of(model, parameters or {})
    if isinstance(batch.model, Checks) and type(sequences) in (list, tuple):
        for sequence in sequences:
            batch.model.check_labels(sequence)
    observations, steps = stacked(sequences, mask, observed)
    observations = batch.model.prepare(observations, steps)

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

    key, mesh, first = checks.as_key(key), mesh_of(devices), 0
    if mesh is not None and mesh.is_multi_process:
        first = sum(map(int, from_every_process(b"%d" % size)[: jax.process_index()]))
        mesh = own_part(mesh)
    state = check_state(batch.model, state, key, (size,))
    if isinstance(batch.model, Checks):
        batch.model.check_length(state, steps)
    options = Options(wanted(batch.model, keep), bool(remat), mesh)
    trace = _in_pieces(batch, state, (key, first), observations, steps, chunk, options)
    return concluded(
        batch.model, trace, Source(batch, observations, steps.observed, state is not None)
    )


def _in_pieces(
    batch: Batch,
    state: Tree,
    origin: tuple[Key, int],
    observations: Tree,
    steps: Steps,
    chunk: int | None,
    options: Options,
) -> Trace:
    """`origin` is the key, and the number of the first sequence among those of all processes."""
    (size, length), devices = steps.shape, options.mesh.size if options.mesh else 1
    if chunk is None:
        chunk = devices * _usual_chunk(batch.model, origin[0], size, length)
    numbers, lengths = origin[1] + np.arange(size, dtype=np.int32), np.full(size, length)
    traced = checks.is_traced((batch, state, origin, observations, steps))
    if steps.mask is not None and length and not traced:
        lengths = np.where(steps.mask, np.arange(1, length + 1), 0).max(axis=1)
        lengths[lengths.argmax()] = length
    plan = list(pieces.cut(lengths, checks.count("chunk", chunk), devices))
    if traced or (len(plan[0].rows), plan[0].count, plan[0].length) == (size, size, length):
        if size % devices:
            raise checks.InputError(
                f"under jit or grad, {size} sequences must divide evenly among {devices} devices"
            )
        return drive(batch, state, (origin[0], numbers), observations, steps, options)

    def run(piece: pieces.Piece) -> Trace:
        varying, start, some = pieces.rows_of((batch.varying, state, numbers), piece)
        seen, *flags = pieces.cut_to((observations, steps.mask, steps.observed), piece)
        part = Steps((len(some), piece.length), *flags)
        return drive(Batch(batch.model, varying), start, (origin[0], some), seen, part, options)

    parts = pieces.joined(plan, run, size, length)
    # What was cut up to fit an accelerator's memory stays on the host.
    on_host = len(plan) > 1 and jax.default_backend() != "cpu"
    outputs, states, evidence = parts if on_host else jax.device_put(parts, may_alias=True)
    return Trace(outputs, states, evidence, steps.mask)


def _usual_chunk(model: Updater, key: Key, size: int, length: int) -> int:
    if runs_in_turn(model):
        return _CHUNK_STATES
    chunk = max(_CHUNK_STEPS // max(length, 1), 1)
    if size <= 2 * _FEWEST or jax.default_backend() != "cpu":
        return chunk
    cached = max(_CACHE_BYTES // max(limits.bytes_of(outline(model, key)), 1), _FEWEST)
    even = math.ceil(size / math.ceil(size / cached))
    return min(chunk, even) if size > 2 * cached else chunk


def _batch_of(models: Updater | Sequence[Updater], parameters: Mapping[str, Numbers]) -> Batch:
    if not isinstance(models, Sequence) or not models:
        model, varying = checked_model(models), {}  # type: ignore[arg-type]
    else:
        models = [checked_model(model) for model in models]
        model, varying = models[0], _differences(models)
    if not parameters:
        return Batch(model, varying)
    shared, batched = _parameters.checked_values(_parameters.parameters(model), parameters)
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
