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
    output_bytes,
)
from bayes_cortex.engine._scan import Batch
from bayes_cortex.engine._trace import Source, Trace

# On a CPU, a chunk's outputs keep to the last cache, and a batch is cut up for its cores
# as long as each chunk has this many bytes of states to work through.
_CACHE_BYTES, _LEAST_WORK = 2**23, 2**23
# A step of a narrower chunk, or of one with fewer bytes of states, is mostly overhead.
_NARROWEST, _STEP_BYTES, _LARGE_STATES = 32, 2**15, 2
# The allocator takes larger arrays afresh from the system, and first writing them is slow.
_REUSED_BYTES = 20_000_000
# On an accelerator, a chunk's outputs may take this share of its memory.
_MEMORY_SHARE = 0.25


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
        chunk: The most sequences to run at a time. By default a CPU takes chunks that fit its
            cache, on all its cores, and groups ragged sequences by length. An accelerator takes
            as many as it has room for. Nothing is cut up under `jit`.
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
        share = math.ceil(size / devices), length
        chunk = devices * _usual_chunk(batch.model, observations, share, options)
    numbers, lengths = origin[1] + np.arange(size, dtype=np.int32), np.full(size, length)
    traced = checks.is_traced((batch, state, origin, observations, steps))
    on_cpu = jax.default_backend() == "cpu"
    if steps.mask is not None and length and not traced and on_cpu:
        lengths = np.where(steps.mask, np.arange(1, length + 1), 0).max(axis=1)
        lengths[lengths.argmax()] = length
    plan = list(pieces.cut(lengths, checks.count("chunk", chunk), devices))
    if traced or (len(plan[0].rows), plan[0].count, plan[0].length) == (size, size, length):
        if size % devices:
            raise checks.InputError(
                f"under jit or grad, {size} sequences must divide evenly among {devices} devices"
            )
        return drive(batch, state, (origin[0], numbers), observations, steps, options)

    def run(piece: pieces.Piece) -> tuple[Tree, Tree]:
        varying, start, some = pieces.rows_of((batch.varying, state, numbers), piece)
        seen, *flags = pieces.cut_to((observations, steps.mask, steps.observed), piece)
        part = Steps((len(some), piece.length), *flags)
        trace = drive(Batch(batch.model, varying), start, (origin[0], some), seen, part, options)
        return trace.outputs, (trace.state, trace.log_evidence)

    parts = pieces.joined(plan, run, size, length, None if on_cpu and devices == 1 else 1)
    # What was cut up to fit an accelerator's memory stays on the host.
    on_host = len(plan) > 1 and not on_cpu
    outputs, (states, evidence) = parts if on_host else jax.device_put(parts, may_alias=True)
    return Trace(outputs, states, evidence, steps.mask)


def _usual_chunk(
    model: Updater, observations: Tree, shape: tuple[int, int], options: Options
) -> int:
    """`shape` is that of one device's steps."""
    size, length = shape[0], max(shape[1], 1)
    if runs_in_turn(model):
        return _LARGE_STATES if size > _LARGE_STATES else 1
    if size <= _NARROWEST:
        return size
    state = limits.bytes_of(outline(model, 0))
    each = 2 * state + length * (8 + output_bytes(model, observations, options.keep))
    if memory := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return max(int(_MEMORY_SHARE * memory / each), 1)
    shares = np.clip(
        size * length * max(state, 32) // _LEAST_WORK, 1, 1 if options.mesh else pieces.SHARES
    )
    narrowest = max(_STEP_BYTES // max(state, 32), _NARROWEST)
    if size < 2 * narrowest:
        return size
    narrowest = max(min(narrowest, _REUSED_BYTES // each), _NARROWEST)
    chunks = min(max(math.ceil(size * each / _CACHE_BYTES), int(shares)), size // narrowest)
    return math.ceil(size / (chunks - chunks % 2 * (chunks > 1)))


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
