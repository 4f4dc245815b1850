"""Run a model over one sequence, by the compiled driver that batches also use."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core import _parameters
from bayes_cortex.core._abilities import Checks, FastForm, runs_in_turn
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._steps import Steps, leading_shape, read
from bayes_cortex.core._types import Flag, Key, Numbers, Seed, Tree
from bayes_cortex.core._weights import in_logs
from bayes_cortex.engine._devices import on_rows
from bayes_cortex.engine._gradient import differentiable
from bayes_cortex.engine._jit import jit_arrays
from bayes_cortex.engine._keep import Keep, NotKept, trimmed, wanted
from bayes_cortex.engine._members import Job, Part, Parts, for_each
from bayes_cortex.engine._parallel import at_once, worth_it
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._scan import Batch, kept_step, loop
from bayes_cortex.engine._trace import Source, Trace
from bayes_cortex.engine._whole import compiled_whole, is_small

# From this many steps, a CPU compiles a small model's loop whole, and an accelerator avoids it.
_LONG = 512


class Options(NamedTuple):
    keep: frozenset[str] | None
    remat: bool
    mesh: Mesh | None = None
    whole: bool = False


@in_precision
def run(
    model: Updater,
    observations: Tree,
    *,
    mask: Numbers = None,
    observed: Numbers = None,
    state: Tree = None,
    key: Seed = 0,
    keep: Keep = None,
    remat: bool = False,
    parallel: bool | None = None,
) -> Trace:
    """Run a model over one sequence. It compiles itself, and works under JAX's transformations.

    Args:
        model: Any updater.
        observations: An array, or a pytree of arrays, with time on the first axis.
        mask: False at *padding*: nothing happens and nothing is learned.
        observed: False at *unobserved* steps: time passes without evidence. A step that a
            masked array masks, or that pandas holds as `NA`, is unobserved too.
        state: The `state` of an earlier trace, to resume from.
        key: A JAX key or a whole number, for a model that starts from a random state.
        keep: The outputs to store, such as `["belief.mean"]`, besides the surprise. The others are
            None. The default is all.
        remat: Whether a reverse-mode gradient recomputes steps, so that its memory grows with the
            square root of the length.
        parallel: Whether `Bayes` or `Kalman` takes all steps at once, by an associative scan. That
            is more arithmetic in fewer stages, so by default only an accelerator does it, for a
            long sequence with few states. Where it would lose digits, the steps are taken in turn.

    Examples:
        >>> import bayes_cortex as bc
        >>> trace = bc.run(bc.Bayes(bc.tasks.urn(validity=0.75)), [1, 1, 0])
        >>> [round(p, 2) for p in trace.belief.mean.tolist()]
        [0.75, 0.9, 0.75]
    """
    model = checked_model(model)
    if isinstance(model, Checks):
        model.check_labels(observations)
    observations, steps = read(observations, 1, mask, observed)
    observations = model.prepare(observations, steps)
    key = checks.checked_seed(key)
    state = check_state(model, state, key, ())
    if isinstance(model, Checks):
        model.check_length(state, steps)
    long = steps.shape[0] >= _LONG
    known = long and not checks.is_traced((model, state, key, observations, steps))
    whole = known and jax.default_backend() == "cpu"
    options, trace = Options(wanted(model, keep), bool(remat), whole=whole), None
    if parallel or (parallel is None and known and not whole and worth_it(model, steps)):
        trace = at_once(model, state, key, observations, steps, options.keep)
    if trace is None:
        trace = drive(model, state, key, observations, steps, options)
    return concluded(model, trace, Source(model, observations, steps.observed, state is not None))


def checked_model(model: Updater) -> Updater:
    if not isinstance(model, Updater):
        raise checks.InputError(
            f"model must be an Updater, such as bc.Bayes(world), but is {model!r:.60}"
        )
    return _parameters.with_array_leaves(model)


def check_state(model: Updater, state: Tree, key: Key, batch: tuple[int, ...]) -> Tree:
    if state is None:
        return None
    if isinstance(state, NotKept):
        raise checks.InputError(
            'that batch kept no states to resume from; add "state" to its keep='
        )
    state = model.resumed(state) if isinstance(model, Checks) else state
    fresh = outline(model, key)
    expected = [batch + leaf.shape for leaf in jax.tree.leaves(fresh)]
    found = [np.shape(leaf) for leaf in jax.tree.leaves(state)]
    if len({jax.tree.structure(state), jax.tree.structure(fresh)}) > 1 or found != expected:
        raise checks.InputError(
            f"state does not fit this model: its arrays have shapes {found}, not {expected}; "
            "pass the .state of a trace of the same model and batch size"
        )
    return state


def outline(model: Updater, key: Seed) -> Tree:
    """The shapes of a state."""
    return vars(_start)["eval_shape"](model, checks.checked_seed(key))


def output_bytes(model: Updater, observations: Tree, keep: frozenset[str] | None) -> int:
    """Of one step of one of a batch's sequences."""
    return limits.bytes_of(vars(_first_output)["eval_shape"](model, observations, keep))


@jit_arrays
def _first_output(model: Updater, observations: Tree, keep: frozenset[str] | None) -> Tree:
    first = jax.tree.map(lambda x: jnp.zeros(x.shape[2:], x.dtype), observations)
    return trimmed(keep, model.step(model.init(jax.random.key(0)), first)[1])


def state_size(model: Updater) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(outline(model, 0)))


@jit_arrays
def _start(model: Updater, key: Key) -> Tree:
    return model.init(checks.key_of(key))


def concluded(model: Updater, trace: Trace, source: Source) -> Trace:
    if isinstance(model, Checks) and not checks.is_traced(trace.log_evidence):
        model.check_result(trace)
    return Trace._remember(trace, source)


def drive(
    model: Updater | Batch,
    state: Tree,
    key: Tree,
    observations: Tree,
    steps: Steps,
    options: Options,
) -> Trace:
    """Take the model's shortcut if it is known to be exact, or for a traced batch where it is.

    For a batch, `key` is a key and each sequence's number.
    """
    if isinstance(model, Batch) and not (options.remat or options.mesh) and checks.is_traced(model):
        return _traced(model, state, key, observations, steps, options)
    one, quick, exact = model.model if isinstance(model, Batch) else model, None, None
    # `_begin` would copy a state that it is given.
    if state is None or not runs_in_turn(one):
        state, quick, exact = _begin(model, state, key, observations, options.mesh)
    take = exact is not None and not checks.is_traced(exact) and bool(np.asarray(exact).all())
    return _finish(model, quick if take else state, observations, steps, options)


@jit_arrays
def _begin(
    model: Updater | Batch, state: Tree, key: Tree, observations: Tree, mesh: Mesh | None
) -> tuple[Tree, Tree, Tree]:
    def rows(varying: Tree, state: Tree, numbers: Tree, observations: Tree) -> Tree:
        assert isinstance(model, Batch)
        batch = Batch(model.model, varying)
        if state is None:
            state = batch.init(jax.vmap(jax.random.fold_in, (None, 0))(key[0], numbers))
        offer = batch.shortcut(state, observations)
        return state, *((offer[0], offer[1][None]) if offer else (None, None))

    if isinstance(model, Batch):
        state, quick, exact = on_rows(mesh, rows, model.varying, state, key[1], observations)
    else:
        state = model.init(checks.key_of(key)) if state is None else state
        offer = model.shortcut(state, observations) if isinstance(model, FastForm) else None
        quick, exact = offer or (None, None)
    limits.fits(limits.bytes_of(state), "the model's state", "make it smaller")
    return state, quick, exact


class _Sequence(Job):
    """Its one part is the model, with its own parameters and any state to start from."""

    keep: frozenset[str] | None = eqx.field(static=True)

    def _begin(self, parts: Parts, key: Key) -> tuple[Updater, Tree]:
        model, (varying, state) = parts[0]
        model = _parameters.replace(model, varying)
        return model, model.init(key) if state is None else state

    def may_be_quick(self, parts: Parts, data: Tree) -> Flag | None:
        model, state = self._begin(parts, data[0])
        offer = model.shortcut(state, data[1]) if isinstance(model, FastForm) else None
        return None if offer is None else offer[1]

    def run(self, parts: Parts, data: Tree, is_quick: bool) -> Tree:
        model, state = self._begin(parts, data[0])
        state = model.shortcut(state, data[1])[0] if is_quick else state
        step = partial(kept_step, partial(trimmed, self.keep), model)
        state, outputs = jax.lax.scan(step, state, data[1:])
        if self.may_be_quick(parts, data) is not None:  # Both ways must give the same types.
            outputs = in_logs(outputs)
        return NotKept() if self.keep and "state" not in self.keep else _restored(
            model, state
        ), outputs


@jit_arrays
def _traced(
    batch: Batch, state: Tree, key: Tree, observations: Tree, steps: Steps, options: Options
) -> Trace:
    """Parameters that are traced may be differentiated, and are as fast at that as a fit's."""
    job = _Sequence(state_size(batch.model), batch.in_turn, options.keep)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(*key)
    parts, data = (Part(batch.model, (batch.varying, state)),), (keys, observations, *steps[1:])
    # A user's step may have a reverse-mode rule alone, or a slope that is infinite where it starts.
    has_foreign = any(map(_is_foreign, jax.tree.leaves(batch.model, is_leaf=_is_foreign)))
    state, outputs = (for_each if has_foreign else differentiable)(job, parts, data)
    limits.fits(limits.bytes_of(outputs), "this run's output", "use keep= or bc.stream")
    return Trace(outputs, state, -outputs.surprise.sum(axis=-1), steps.mask)


def _is_foreign(node: Tree) -> bool:
    return isinstance(node, Updater) and not type(node).__module__.startswith("bayes_cortex.")


def _restored(model: Updater, state: Tree) -> Tree:
    return model.restore(state) if isinstance(model, FastForm) else state


@jit_arrays
def _finish(
    model: Updater | Batch, state: Tree, observations: Tree, steps: Steps, options: Options
) -> Trace:
    keep = partial(trimmed, options.keep)

    def rows(varying: Tree, state: Tree, observations: Tree, mask: Tree, observed: Tree) -> Tree:
        assert isinstance(model, Batch)
        batch, part = (
            Batch(model.model, varying),
            Steps(leading_shape(observations, 2), mask, observed),
        )
        state, outputs = batch.scan(state, observations, part, keep, options.remat)
        if options.keep and "state" not in options.keep:
            return NotKept(), outputs
        return batch.map(_restored, state), outputs

    if isinstance(model, Batch):
        state, outputs = on_rows(options.mesh, rows, model.varying, state, observations, *steps[1:])
    else:
        inputs = observations, steps.mask, steps.observed
        step = partial(kept_step, keep, model)
        if options.whole and is_small(step, state, jax.tree.map(lambda x: x[0], inputs)):
            state, outputs = compiled_whole(partial(jax.lax.scan, step), state, inputs)
        else:
            state, outputs = loop(step, state, inputs, options.remat)
        state = _restored(model, state)
    limits.fits(limits.bytes_of(outputs), "this run's output", "use keep= or bc.stream")
    return Trace(outputs, state, -outputs.surprise.sum(axis=-1), steps.mask)
