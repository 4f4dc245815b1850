"""How far a model's beliefs are from a reference's, and in which way."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_cortex.analysis import _discrepancy as discrepancy
from bayes_cortex.analysis._audit_reports import Reports
from bayes_cortex.analysis._audit_result import Audit, summarise
from bayes_cortex.analysis._audit_weights import estimate
from bayes_cortex.analysis._discrepancy import Measures
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import KnowsWorld
from bayes_cortex.core._beliefs import Categorical, Gaussian, LeadingCategorical
from bayes_cortex.core._contract import Updater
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
_WEIGHED = ("implied_gamma", "gamma_explains", "prior_weight", "evidence_weight")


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
    reference: Any = None,
    *,
    truth: Numbers = None,
    likelihood: Numbers = None,
    mask: Numbers = None,
    hazard: float | None = None,
    floor: float = 0.0,
    level: float = 0.95,
    seed: Seed = 0,
) -> Audit:
    """Compare beliefs with a reference's on the same evidence.

    The implied gamma and the weights compare each belief with the one before it, so they need the
    likelihood. It is known if `reference` is what `run` or `run_batch` returned for an updater over
    a `World`, whose transitions and hazard then turn each audited belief into the next prior.

    A trace holds a model's own beliefs, and is taken as exact. Any other beliefs are reports, which
    may have noise, whether it is carried into the next belief or not.

    Args:
        trace: A trace, a belief, or recorded probabilities, [steps, states] or [sequences, steps,
            states]. A row of NaN is a missing report. For two states, [steps] holds P(state 1).
            Or `Trials` or a DataFrame of them, whose responses are P(state 1) in a world of two
            states, and the belief's mean in a larger one. Or a `Task` that holds such trials.
        reference: The same, usually the trace of exact Bayes. For trials, a model of the world,
            whose hazard is taken as known. A `Task` needs none: an urn is then taken to be fixed,
            and any other hazard is estimated, with its error carried into the intervals.
        truth: The true state at each step, for calibration. Without it the reference is the truth.
        likelihood: [..., states], for a reference that does not know it. The state is then taken to
            be constant.
        mask: False at steps to leave out.
        hazard: For a `Task` without a reference: the chance per trial of a change, if it is known.
        floor: A state is in a belief's support if its probability is above this.
        level: Of the intervals, which come from resampling subjects, sequences or blocks of
            steps: the first of which there are ten.
        seed: For the resampling.

    Examples:
        >>> import bayes_cortex as bc
        >>> world, beads = bc.tasks.urn(validity=0.7), [1, 1, 0, 1, 1, 1, 0, 0]
        >>> exact = bc.run(bc.Bayes(world), beads)
        >>> round(bc.audit(bc.run(bc.Overreaction(world, 0.3), beads), exact).implied_gamma, 3)
        0.3
    """
    checks.require("level", level, 0 < level < 1, "must lie strictly between 0 and 1")
    checks.require("floor", floor, 0 <= floor < 1, "must lie in [0, 1)")
    if hazard is not None and reference is not None:
        raise checks.InputError("a reference has its own hazard; drop `hazard=`")
    tabular = _is_table(trace) or hasattr(trace, "with_evidence") or _is_task(trace)
    if reference is None or (isinstance(reference, Updater) and tabular):
        from bayes_cortex.analysis import _audit_people as people  # It needs pandas.

        for name, value in {"truth": truth, "likelihood": likelihood, "mask": mask}.items():
            if value is not None:
                raise checks.InputError(
                    f"{name}= is for arrays of beliefs; trials carry their own evidence, and an "
                    "empty response leaves a step out"
                )
        if reference is None:
            return people.audit_task(trace, hazard, floor, level, checks.as_generator(seed))
        trials = trace.trials if _is_task(trace) else trace
        return people.audit_people(trials, reference, floor, level, checks.as_generator(seed))
    if hasattr(trace, "with_evidence") or _is_task(trace):
        raise checks.InputError("the reference for trials is a model, such as bc.Bayes(world)")
    labels = trace if hasattr(trace, "iloc") and hasattr(reference, "iloc") else None
    given = {"trace": trace, "reference": reference, "truth": truth, "likelihood": likelihood}
    trace, reference, truth, likelihood = (_plain(*each, labels) for each in given.items())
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
    faults = {"missing": ~known, "no_reference": np.isnan(second).any(axis=-1)}
    if mask is not None:
        mask = checks.numeric("mask", _plain("mask", mask, labels))
        checks.require_shape("mask", mask, shape, "one flag per step")
        faults["masked"] = np.nan_to_num(np.asarray(mask, float)) == 0
    if isinstance(mine, Gaussian) and isinstance(theirs, Gaussian):
        faults["singular"] = _singular(mine) | _singular(theirs)
    kept, left_out = real.copy(), {}
    for reason, flags in faults.items():
        left_out[reason] = int((kept & flags).sum())
        kept &= ~flags
    if not kept.any():
        counts = ", ".join(f"{count} {reason}" for reason, count in left_out.items() if count)
        raise checks.InputError(f"there is no step to audit{counts and ': '}{counts}")

    source, lost = None, np.zeros(shape, bool)
    if isinstance(mine, Gaussian) and isinstance(theirs, Gaussian):
        parts = list(_gaussian(mine, theirs, truth, kept))
    else:
        if truth is not None:
            checks.require_shape("truth", checks.numeric("truth", truth), shape, "a state per step")
            truth = np.asarray(checks.indices("truth", np.where(kept, truth, 0), states, "states"))
        source = reference._source if isinstance(reference, Trace) else None
        if likelihood is not None:
            source, lost = _given(likelihood, kept, states)
        beliefs = _Beliefs(first, second, truth, real, known, kept)
        if len(shape) == 1:
            beliefs = jax.tree.map(lambda array: array[None], beliefs)
        parts = list(_categorical(beliefs, source, states, floor))
    measures = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    treated = {
        name: int(measures.pop(name).sum()) for name in discrepancy.FLAGS if name in measures
    }
    noisy = "products" in measures and not isinstance(trace, Trace)
    noisy = noisy and not discrepancy.free_of_noise(measures, states)
    for name in discrepancy.FINGERPRINTS:
        measures.pop(name, None)
    found = summarise(measures, kept, level, checks.as_generator(seed))
    figures = found._figures
    if source and noisy:
        weights = estimate(_reports(beliefs, source, np.atleast_2d(lost), states), level)
        figures = {name: x for name, x in figures.items() if name not in _WEIGHED}
        figures |= {name: weights.figures[name] for name in _WEIGHED if name in weights.figures}
        treated = weights.treated
    return dataclasses.replace(found, left_out=left_out, treated=treated, _figures=figures)


def _is_table(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def _is_task(value: Any) -> bool:
    return hasattr(type(value), "trials") and hasattr(type(value), "world")


def _plain(name: str, value: Any, labels: Any) -> Any:
    """NaN for what is masked, and a pandas object in the order of `labels`, or of 0, 1, 2..."""
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(row) for row in value):
        return [_plain(name, row, None) for row in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, checks.numeric(name, value.data))
    if not hasattr(value, "iloc"):
        return value
    for axis, own in enumerate(value.axes):
        wanted = labels.axes[axis] if axis < np.ndim(labels) else range(len(own))
        if list(own) == list(wanted):
            continue
        if own.has_duplicates or len(own) != len(wanted) or set(own) != set(wanted):
            raise checks.InputError(
                f"the {('rows', 'columns')[axis]} of {name} are labelled {list(own[:4])}..., which "
                f"do not match the {('steps', 'states')[axis]}, {list(wanted[:4])}...; relabel "
                "them, or pass .to_numpy() if they are in order"
            )
        value = value.take(own.get_indexer(wanted), axis=axis)
    return checks.numeric(name, value.astype(object).where(value.notna(), np.nan).to_numpy())


def _singular(belief: Gaussian) -> Bool[np.ndarray, "*steps"]:
    """Where a belief has no density, whatever the unit of each variable."""
    cov = np.asarray(belief.cov, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        scales = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
        correlation = cov / scales[..., None] / scales[..., None, :]
    sound = np.isfinite(correlation).all(axis=(-2, -1), keepdims=True)
    return np.asarray(np.linalg.eigvalsh(np.where(sound, correlation, 0)).min(axis=-1) <= _SINGULAR)


def _reports(beliefs: _Beliefs, source: Source, lost: Any, states: int) -> Reports:
    probs = np.exp(beliefs.logs.astype(float))
    probs = np.pad(probs, [(0, 0), (0, 0), (0, states - probs.shape[-1])])
    lost = lost | (source.resumed & (np.arange(lost.shape[1]) == 0))
    responses = probs[..., 1:] if states == 2 else probs
    return Reports(responses, source.as_batch(), beliefs.real, beliefs.kept, lost)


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


def _given(likelihood: Numbers, kept: Any, states: int) -> tuple[Source, Any]:
    """The run of a constant world that would have these likelihoods, and where it lacks one."""
    model = Bayes(World(np.full(states, 1 / states)))
    rows = np.asarray(checks.numeric("likelihood", likelihood))
    checks.require_shape("likelihood", rows, (*kept.shape, states), "a number per step and state")
    usable = kept | ((rows >= 0) & (rows < np.inf)).all(axis=-1)
    evidence = model.prepare(Evidence(likelihood=rows), Steps(kept.shape, usable))
    batch = model if kept.ndim == 1 else Batch(model, {})
    return Source(batch, evidence, None, resumed=True), ~usable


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
            prior, likelihood, follows, observed = (x[keep] for x in terms)
            usable = follows & observed
            measures |= {"unobserved": ~observed, "no_prior": observed & ~follows}
            for name, values in discrepancy.updates(mine[keep], prior, likelihood).items():
                blank = np.nan if name in ("gamma", "cause") else 0
                measures[name] = np.where(usable, values.T, blank).T
        yield measures


def _terms(source: Source, logs: Any, real: Any, known: Any) -> tuple[Any, ...] | None:
    """Each step's log prior and log likelihood, and whether each can be had."""
    latest = np.maximum.accumulate(np.where(real, np.arange(real.shape[1]), -1), axis=1)
    before = np.pad(latest[:, :-1], [(0, 0), (1, 0)], constant_values=-1)
    follows = np.where(before < 0, not source.resumed, np.take_along_axis(known, before, axis=1))
    observed = real if source.observed is None else np.asarray(source.observed)
    previous = np.take_along_axis(np.where(known[..., None], logs, 0), before[..., None], axis=1)
    terms = _predict(source.model, jnp.asarray(previous, float), before >= 0, source.observations)
    return terms and (*(np.asarray(term, float) for term in terms), follows, observed)


@eqx.filter_jit
def _predict(batch: Batch, previous: Tree, started: Tree, observations: Tree) -> Tree:
    if not isinstance(batch.model, KnowsWorld):
        return None
    rows = previous, started, observations
    return batch.map(lambda model, *row: jax.vmap(model.log_terms)(*row), *rows)
