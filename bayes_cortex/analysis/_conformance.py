"""Test a model against the contract, and say in plain words what fails."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bayes_cortex.core import _parameters
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._steps import as_arrays, leading_shape, steps_of
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._batches import run_batch
from bayes_cortex.engine._keep import as_dict
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._run import checked_model, outline, run
from bayes_cortex.engine._trace import Trace
from bayes_cortex.study._forecast import outcomes_like, total_probability

_FEWEST_STEPS, _SUM_TOLERANCE = 4, 2e-3


class BrokenContractError(InputError):
    """A model fails a check."""


class NotCheckedError(Exception):
    """A check does not apply to this model."""


@dataclasses.dataclass(frozen=True)
class Specimen:
    """A model under test. `variants` are like models with other values, for a batch."""

    model: Updater
    observations: Tree
    variants: Sequence[Updater]
    outcomes: Tree = None
    tolerance: float = 2e-4

    @property
    def steps(self) -> int:
        return leading_shape(self.observations, 1)[0]

    @cached_property
    def prepared(self) -> Tree:
        return self.model.prepare(self.observations, steps_of(self.observations, 1, None, None))

    @cached_property
    def whole(self) -> Trace:
        return run(self.model, self.observations)

    def part(self, index: Any) -> Tree:
        return _cut(self.observations, index)

    def require_same(self, fault: str, first: Tree, second: Tree) -> None:
        """Compare outputs, or any pytrees. NaN equals nothing."""
        mine, theirs = (
            as_dict(x) if isinstance(x, Output) else _parameters.named_leaves(x)
            for x in (first, second)
        )
        for name, value in mine.items():
            a, b = (np.asarray(_unkeyed(x), float) for x in (value, theirs[name]))
            wrong = ~np.isclose(a, b, self.tolerance, self.tolerance)
            if wrong.any():
                what = name if isinstance(first, Output) else f"the state {name}".strip()
                raise BrokenContractError(
                    f"{fault}: {what} is {a[wrong][0]:.6g}, against {b[wrong][0]:.6g}."
                )

    def require_same_run(self, fault: str, first: Trace, second: Trace) -> None:
        self.require_same(fault, first.outputs, second.outputs)
        self.require_same(
            fault, (first.state, first.log_evidence), (second.state, second.log_evidence)
        )


def _unkeyed(leaf: Any) -> Any:
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key else leaf


def _cut(tree: Tree, index: Any) -> Tree:
    """On the host, where a slice compiles nothing."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


@eqx.filter_jit
def _step(model: Updater, state: Tree, observation: Tree) -> Any:
    return model.step(state, observation)


@eqx.filter_jit
def _init(model: Updater) -> Tree:
    return model.init(jax.random.key(0))


def shapes(it: Specimen) -> None:
    """The state keeps its shape, and a step gives an Output."""
    before = outline(it.model, jax.random.key(0))
    result = eqx.filter_eval_shape(_step, it.model, before, _cut(it.prepared, 0))
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Output)):
        raise BrokenContractError(
            "step must return the new state and a bc.Output(belief, surprise)."
        )
    after, output = result
    if not isinstance(output.belief, Categorical | Gaussian) or np.shape(output.surprise):
        raise BrokenContractError(
            "An output needs a bc.Categorical or a bc.Gaussian, and one number as its surprise."
        )

    def described(state: Tree) -> str:
        leaves = (jax.eval_shape(jnp.asarray, x) for x in jax.tree.leaves(state))
        return ", ".join(f"{x.dtype}{list(x.shape)}" for x in leaves)

    if len({(described(x), jax.tree.structure(x)) for x in (before, after)}) > 1:
        raise BrokenContractError(
            f"The state changes shape: init gives {described(before)}, and step "
            f"{described(after)}. Its structure, shapes and types must stay the same."
        )


def beliefs(it: Specimen) -> None:
    """Beliefs are distributions, and nothing is NaN."""
    outputs = jax.device_get(as_dict(it.whole.outputs))
    for name, values in outputs.items():
        for step, *_ in np.argwhere(np.isnan(np.asarray(values, float))):
            raise BrokenContractError(f"The output {name} is NaN at step {step}.")
    if (probs := outputs.get("belief.probs")) is not None:
        totals = probs.sum(axis=-1)  # A belief that has ruled everything out is empty.
        bad = (abs(totals - 1) > _SUM_TOLERANCE) & (totals != 0) | (probs < 0).any(axis=-1)
        for place in np.argwhere(bad):
            raise BrokenContractError(
                f"The belief at step {place[0]} is no distribution: it sums to "
                f"{totals[tuple(place)]:.4g}, and must sum to 1 with nothing below 0."
            )


def forecast(it: Specimen) -> None:
    """The forecast behind the surprise sums to 1."""
    if reason := it.model.traits.no_forecast:
        raise NotCheckedError(f"the surprise is only a score: {reason}")
    if it.outcomes is not None:
        outcomes, widths = it.outcomes, np.ones(leading_shape(it.outcomes, 1))
    elif (found := outcomes_like(it.model, it.observations)) is None:
        raise NotCheckedError("list every possible observation in outcomes=")
    else:
        outcomes, widths = found
    for when, state in (("first", _init(it.model)), ("last", it.whole.state)):
        total = total_probability(it.model, state, outcomes, widths)
        if not abs(total - 1) < _SUM_TOLERANCE:
            over = f"{len(widths)} outcomes" if (widths == 1).all() else "all numbers"
            raise BrokenContractError(
                f"The forecast does not sum to 1: from the {when} state, exp(-surprise) totals "
                f"{total:.4g} over {over}. Surprise must be -log P(observation | past). If other "
                "outcomes are possible, list them all in outcomes=."
            )


def stepping(it: Specimen) -> None:
    """Single steps equal a run."""
    state, fault = _init(it.model), "Single steps differ from a run"
    for time in range(it.steps):
        state, output = _step(it.model, state, _cut(it.prepared, time))
        it.require_same(fault, output, _cut(it.whole.outputs, time))
    it.require_same(
        fault, (state, -np.sum(it.whole.surprise)), (it.whole.state, it.whole.log_evidence)
    )


def batches(it: Specimen) -> None:
    """A ragged batch equals single runs."""
    half = it.steps // 2
    sequences = [it.part(slice(half)), it.observations, it.part(slice(-half, None))]
    traces = jax.device_get(run_batch(it.variants, sequences))
    for row, (model, sequence) in enumerate(zip(it.variants, sequences, strict=True)):
        alone = run(model, sequence, key=jax.random.fold_in(jax.random.key(0), row))
        it.require_same_run("A batch differs from single runs", traces[row], alone)


def resuming(it: Specimen) -> None:
    """A resumed run equals an unbroken one."""
    half, fault = it.steps // 2, "A resumed run differs from an unbroken one"
    first = run(it.model, it.part(slice(half)))
    second = run(it.model, it.part(slice(half, None)), state=first.state)
    it.require_same(fault, second.outputs, _cut(it.whole.outputs, slice(half, None)))
    it.require_same(fault, second.state, it.whole.state)


def padding(it: Specimen) -> None:
    """Padded steps are as if absent."""
    mask, fault = (
        np.resize([False, True, False, True, True, False], it.steps),
        "Padding changes the result",
    )
    padded, short = run(it.model, it.observations, mask=mask), run(it.model, it.part(mask))
    it.require_same(fault, _cut(padded.outputs, mask), short.outputs)
    it.require_same(fault, (padded.state, padded.log_evidence), (short.state, short.log_evidence))
    idle = run(it.model, it.observations, mask=np.zeros_like(mask), state=short.state)
    dataclasses.replace(it, tolerance=1e-6).require_same(fault, idle.state, short.state)


def gaps(it: Specimen) -> None:
    """An unobserved step has no surprise, alone or in a batch."""
    if type(it.model).skip is Updater.skip:
        raise NotCheckedError("the model has no skip")
    observed = np.resize([True, False, True, False, False, True], it.steps)
    trace = run(
        it.model, it.observations, observed=observed, key=jax.random.fold_in(jax.random.key(0), 1)
    )
    if np.asarray(trace.surprise)[~observed].any():
        raise BrokenContractError("An unobserved step has a surprise, but skip must give 0.")
    traces = jax.device_get(run_batch(it.model, [it.observations] * 2, observed=[observed] * 2))
    it.require_same_run("With gaps, a batch differs from single runs", traces[1], trace)


def score(trace: Trace) -> Any:
    """One number that depends on the beliefs and on the surprises."""
    spread = trace.belief.probs if isinstance(trace.belief, Categorical) else trace.belief.cov
    mean = 0 if trace.belief.mean is None else trace.belief.mean.sum()
    return (spread**2).sum() + mean + jnp.where(jnp.isinf(trace.surprise), 0, trace.surprise).sum()


def gradients(it: Specimen) -> None:
    """The gradient is finite."""
    values = {name: leaf.value for name, leaf in _parameters.parameters(it.model).items()}
    if not values:
        raise NotCheckedError("the model has no parameter")
    slopes = jax.jit(
        jax.grad(lambda x: score(run(_parameters.replace(it.model, x), it.observations)))
    )(values)
    if names := [name for name, slope in slopes.items() if not np.isfinite(slope).all()]:
        raise BrokenContractError(
            f"The gradient is not finite in {', '.join(names)}. Look for a root or a logarithm of "
            "0, or a division by it, even in the unused branch of a jnp.where."
        )


CHECKS: tuple[Callable[[Specimen], None], ...] = (
    shapes, beliefs, forecast, stepping, batches, resuming, padding, gaps, gradients
)  # fmt: skip


class Passed(tuple[str, ...]):
    """A line for each check, which shows as text."""

    def __repr__(self) -> str:
        return "\n".join(self)


def _nudged(model: Updater, share: float) -> Updater:
    """Every range that a scalar parameter may have is closed under shrinking."""
    leaves = _parameters.parameters(model).items()
    values = {name: x.value * share for name, x in leaves if x.free and not x.value.ndim}
    return _parameters.replace(model, values)


@in_precision
def check_updater(model: Updater, observations: Tree, *, outcomes: Tree = None) -> Passed:
    """Test a model against the contract. Raise `InputError`, with every fault, if it fails.

    Args:
        model: Your updater.
        observations: One short sequence, of at least four steps.
        outcomes: Every observation that is possible, for the check that the forecast sums to 1.
            By default, whole numbers are taken for symbols, and other numbers for a density's.

    Returns:
        A line for each check: that it passed, or why it does not apply.
    """
    model = checked_model(model)
    variants = [_nudged(model, share) for share in (0.9, 1.0, 0.8)]
    it = Specimen(model, as_arrays(observations), variants, as_arrays(outcomes))
    if it.steps < _FEWEST_STEPS:
        raise InputError(f"the checks need {_FEWEST_STEPS} observations or more, not {it.steps}")
    lines, faults = [], []
    for check in CHECKS:
        try:
            check(it)
            lines.append(f"Passed: {check.__doc__}")
        except NotCheckedError as reason:
            lines.append(f"Not checked ({reason}): {check.__doc__}")
        except BrokenContractError as fault:
            faults.append(str(fault))
            if check is shapes:  # Nothing else can run.
                break
    if faults:
        raise InputError("\n- ".join([f"{type(model).__name__} breaks the contract:", *faults]))
    return Passed(lines)
