"""How far a model's beliefs are from a reference's, and in which way."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_cortex.analysis import _discrepancy as discrepancy
from bayes_cortex.analysis._audit_result import Audit, summarise
from bayes_cortex.analysis._discrepancy import Measures
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, Gaussian, LeadingCategorical
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._protocols import KnowsWorld, offered
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Numbers, Seed, Tree
from bayes_cortex.engine._scan import Batch
from bayes_cortex.engine._trace import Source, Trace
from bayes_cortex.models.updating._bayes import Bayes
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._world import World

# Beliefs are compared about this many numbers at a time.
_CHUNK = 2_000_000
# Recorded probabilities are often rounded to two places.
_RECORDED_SUM = 0.03
_SINGULAR = 1e-13


class _Beliefs(NamedTuple):
    """Steps are `real` if not padding, `known` if they have a belief too, and `kept` if audited."""

    logs: Float[np.ndarray, "sequences steps states"]
    exact: Float[np.ndarray, "sequences steps states"]
    truth: Int[np.ndarray, "sequences steps"] | None
    real: Bool[np.ndarray, "sequences steps"]
    known: Bool[np.ndarray, "sequences steps"]
    kept: Bool[np.ndarray, "sequences steps"]


def audit(
    trace: Any,
    reference: Any,
    *,
    truth: Numbers = None,
    likelihood: Numbers = None,
    mask: Numbers = None,
    floor: float = 0.0,
    level: float = 0.95,
    seed: Seed = 0,
) -> Audit:
    """Compare beliefs with a reference's on the same evidence.

    The implied gamma and the weights compare each belief with the one before it, so they need the
    likelihood. It is known if `reference` is what `run` or `run_batch` returned for an updater over
    a `World`, whose transitions and hazard then turn each audited belief into the next prior.

    Args:
        trace: A trace, a belief, or recorded probabilities, [steps, states] or [sequences, steps,
            states]. A row of NaN is a missing report. For two states, [steps] holds P(state 1).
        reference: The same, usually the trace of exact Bayes.
        truth: The true state at each step, for calibration. Without it the reference is the truth.
        likelihood: [..., states], for a reference that does not know it. The state is then taken to
            be constant.
        mask: False at steps to leave out.
        floor: A state is in a belief's support if its probability is above this.
        level: Of the intervals, which come from resampling sequences, or blocks of steps if there
            are fewer than ten sequences.
        seed: For the resampling.

    >>> import bayes_cortex as bc
    >>> world, beads = bc.tasks.urn(validity=0.7), [1, 1, 0, 1, 1, 1, 0, 0]
    >>> exact = bc.run(bc.Bayes(world), beads)
    >>> round(bc.audit(bc.run(bc.Overreaction(world, 0.3), beads), exact).implied_gamma, 3)
    0.3
    """
    checks.require("level", level, 0 < level < 1, "must lie strictly between 0 and 1")
    checks.require("floor", floor, 0 <= floor < 1, "must lie in [0, 1)")
    mine, theirs = _belief("trace", trace), _belief("reference", reference)
    if isinstance(mine, Gaussian) != isinstance(theirs, Gaussian):
        raise checks.InputError("a Gaussian belief cannot be audited against a categorical one")
    first, second = (_numbers(belief) for belief in (mine, theirs))
    shape, states = first.shape[:-1], max(first.shape[-1], second.shape[-1])
    fewer = mine if first.shape[-1] < states else theirs
    alike = first.shape == second.shape or isinstance(fewer, LeadingCategorical)
    if shape != second.shape[:-1] or not alike or len(shape) not in (1, 2):
        raise checks.InputError(
            f"the beliefs have shape {first.shape} and the reference's {second.shape}, but both "
            "need the same [steps, states] or [sequences, steps, states]"
        )

    real = np.ones(shape, bool)
    for flags in (
        getattr(each, "mask", None) for each in (trace, reference) if isinstance(each, Trace)
    ):
        real &= True if flags is None else np.asarray(flags)
    known = real & ~np.isnan(first).any(axis=-1)
    kept = known & ~np.isnan(second).any(axis=-1)
    if mask is not None:
        mask = checks.numeric("mask", mask)
        checks.require_shape("mask", mask, shape, "one flag per step")
        kept &= np.asarray(mask, bool)
    for belief in (mine, theirs):
        if isinstance(belief, Gaussian):  # One without a density has no divergence to measure.
            cov = np.nan_to_num(np.asarray(belief.cov, float), posinf=0)
            kept &= np.linalg.eigvalsh(cov).min(axis=-1) > _SINGULAR * abs(cov).max(axis=(-2, -1))
    if not kept.any():
        raise checks.InputError("there is no step to audit")

    if isinstance(mine, Gaussian) and isinstance(theirs, Gaussian):
        parts = list(_gaussian(mine, theirs, truth, kept))
    else:
        if truth is not None:
            checks.require_shape("truth", checks.numeric("truth", truth), shape, "a state per step")
            truth = np.asarray(checks.indices("truth", np.where(kept, truth, 0), states, "states"))
        source = reference._source if isinstance(reference, Trace) else None
        if likelihood is not None:
            source = _given(likelihood, kept, states)
        beliefs = _Beliefs(first, second, truth, real, known, kept)
        if len(shape) == 1:
            beliefs = jax.tree.map(lambda array: array[None], beliefs)
        parts = list(_categorical(beliefs, source, states, floor))
    measures = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return summarise(measures, kept, level, checks.as_generator(seed))


def _belief(name: str, value: Any) -> Categorical | Gaussian | np.ndarray:
    """A belief, or the logarithms of recorded probabilities."""
    if isinstance(value, Updater):
        raise checks.InputError(f"{name} is a model; pass its trace, bc.run(model, observations)")
    belief = value.belief if isinstance(value, Trace) else value
    if isinstance(belief, Categorical | Gaussian):
        return belief
    probs = np.asarray(checks.numeric(name, belief), float)
    if probs.ndim == 1:
        checks.require(name, probs, ~((probs < 0) | (probs > 1)), "must be a probability")
        probs = np.stack([1 - probs, probs], axis=-1)
    if not probs.ndim:
        raise checks.InputError(f"{name} is one number, but needs a belief for each step")
    checks.require(name, probs, ~(probs < 0), "a probability must be zero or above")
    totals = probs.sum(axis=-1)
    checks.require(f"the sum of {name}", totals, ~(abs(totals - 1) > _RECORDED_SUM), "must be 1")
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(probs / totals[..., None]))


def _numbers(belief: Categorical | Gaussian | np.ndarray) -> np.ndarray:
    if isinstance(belief, Gaussian):
        return np.asarray(belief.mean)
    return np.asarray(belief.log_probs if isinstance(belief, Categorical) else belief)


def _given(likelihood: Numbers, kept: Any, states: int) -> Source:
    """The run of a constant world that would have these likelihoods."""
    model = Bayes(World(np.full(states, 1 / states)))
    evidence = model._prepare(Evidence(likelihood=likelihood), Steps(kept.shape, kept))
    return Source(model if kept.ndim == 1 else Batch(model, {}), evidence, None, resumed=True)


def _gaussian(mine: Gaussian, theirs: Gaussian, truth: Numbers, kept: Any) -> Iterator[Measures]:
    arrays = [np.asarray(x, float)[kept] for x in (mine.mean, mine.cov, theirs.mean, theirs.cov)]
    if truth is not None:
        truth = np.asarray(checks.numeric("truth", truth), float)
        truth = truth[..., None] if truth.shape == kept.shape else truth
        checks.require_shape("truth", truth, mine.mean.shape, "a state per step")
        truth = truth[kept]
    size = max(_CHUNK // (1024 * mine.mean.shape[-1]), 1)
    for start in range(0, kept.sum(), size):
        rows = slice(start, start + size)
        mean, cov, exact_mean, exact_cov = (array[rows] for array in arrays)
        yield discrepancy.gaussian(
            mean, cov, exact_mean, exact_cov, None if truth is None else truth[rows]
        )


def _categorical(
    beliefs: _Beliefs, source: Source | None, states: int, floor: float
) -> Iterator[Measures]:
    """Measure a few sequences at a time."""
    logs, exact, truth, real, known, kept = beliefs

    def padded(rows: Any) -> Any:
        spare = [(0, 0), (0, 0), (0, states - rows.shape[-1])]
        return np.pad(rows.astype(float), spare, constant_values=-np.inf)

    source = source and source.as_batch()
    size = max(_CHUNK // (logs.shape[1] * states), 1)
    for start in range(0, len(logs), size):
        rows = slice(start, start + size)
        mine, keep = padded(logs[rows]), kept[rows]
        state = None if truth is None else truth[rows][keep]
        measures = discrepancy.categorical(mine[keep], padded(exact[rows])[keep], state, floor)
        if source and (terms := _terms(source.pick(rows), mine, real[rows], known[rows])):
            prior, likelihood, usable = (x[keep] for x in terms)
            for name, values in discrepancy.updates(mine[keep], prior, likelihood).items():
                blank = np.nan if name == "gamma" else 0
                measures[name] = np.where(usable, values.T, blank).T
        yield measures


def _terms(source: Source, logs: Any, real: Any, known: Any) -> tuple[Any, Any, Any] | None:
    """Each step's log prior and log likelihood, and whether they can be had."""
    latest = np.maximum.accumulate(np.where(real, np.arange(real.shape[1]), -1), axis=1)
    before = np.pad(latest[:, :-1], [(0, 0), (1, 0)], constant_values=-1)
    usable = np.where(before < 0, not source.resumed, np.take_along_axis(known, before, axis=1))
    if source.observed is not None:
        usable &= np.asarray(source.observed)
    previous = np.take_along_axis(np.where(known[..., None], logs, 0), before[..., None], axis=1)
    terms = _predict(source.model, jnp.asarray(previous, float), before >= 0, source.observations)
    return terms and (*(np.asarray(term, float) for term in terms), usable)


@eqx.filter_jit
def _predict(batch: Batch, previous: Tree, started: Tree, observations: Tree) -> Tree:
    return batch.map(
        lambda model, *row: jax.vmap(offered(KnowsWorld, model)._terms)(*row),
        previous,
        started,
        observations,
    )
