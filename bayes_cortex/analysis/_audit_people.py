"""An audit of people's reports in a study's trials."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from bayes_cortex.analysis import _discrepancy as discrepancy
from bayes_cortex.analysis._audit_hazard import at_hazard, hazard_of
from bayes_cortex.analysis._audit_reports import Reports
from bayes_cortex.analysis._audit_result import Audit, Figures, summarise
from bayes_cortex.analysis._audit_weights import estimate
from bayes_cortex.core._abilities import KnowsWorld, environment_of
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._contract import Updater
from bayes_cortex.engine._batches import run_batch
from bayes_cortex.engine._scan import Batch
from bayes_cortex.engine._trace import Source
from bayes_cortex.study._encode import observations_of
from bayes_cortex.tasks._task import Task
from bayes_cortex.tasks._trials import Trials, as_trials

# Noise may carry a report past the end of its range, but not by this many widths of the range.
_FAR = 2.0
_WEIGHTS = "prior_weight", "evidence_weight"
# Distances have a minimum, so they are found at this many hazards across its interval.
_HAZARDS = 9


def audit_task(
    task: Any, known: float | None, floor: float, level: float, random: np.random.Generator
) -> Audit:
    """Against exact Bayes. A hazard that the task does not know comes from the observations."""
    if not isinstance(task, Task):
        raise InputError("without a reference, give a bc.Task with its trials")
    ideal, trials = task.ideal_hazard(), task.trials
    known = ideal if known is None else known
    model = task.model("bayes", hazard=known or 0.0)
    if known is not None:
        return audit_people(trials, model, floor, level, random)
    hazard, lowest, highest = hazard_of(model, trials, level)

    def audit_at(hazard: float, weigh: bool = True) -> Audit:
        return audit_people(trials, at_hazard(model, hazard), floor, level, random, weigh)

    found = audit_at(hazard)
    ends = [audit_at(x) for x in (lowest, highest) if x != hazard]
    if len({_has_weights(x._figures) for x in (found, *ends)}) > 1:
        raise InputError(
            f"{trials._table.source}: the observations allow any hazard from {lowest:.2g} to "
            f"{highest:.2g}, which leaves the weights open; give the chance per trial of a change "
            "with `hazard=`"
        )
    between = [audit_at(x, False)._figures for x in np.linspace(lowest, highest, _HAZARDS)[1:-1]]
    figures = _spanned(found._figures, [x._figures for x in ends])
    figures |= _spanned({name: figures[name] for name in between[0]}, between)
    people: Any = [x._subjects for x in (found, *ends)]
    subjects = [
        (label, count, _spanned(own, [x[2] for x in others]))
        for (label, count, own), *others in zip(*people, strict=True)
    ]
    figures["hazard"] = hazard, lowest, highest
    return dataclasses.replace(found, _figures=figures, _subjects=subjects)


def _has_weights(figures: Figures) -> bool:
    return all(name in figures and np.isfinite(figures[name]).all() for name in _WEIGHTS)


def _spanned(figures: Figures, others: list[Figures]) -> Figures:
    """Widen each interval to hold the others'. There is none if one of those is missing."""
    spanned = {}
    for name, own in figures.items():
        rows = np.array([own, *(x.get(name, [math.nan] * 3) for x in others)])
        spanned[name] = own[0], float(rows[:, 1].min()), float(rows[:, 2].max())
    return spanned


def audit_people(
    given: Any,
    model: Updater,
    floor: float,
    level: float,
    random: np.random.Generator,
    weigh: bool = True,
) -> Audit:
    """Compare the column `response` with the beliefs of `model`, for the group and each subject."""
    world, _ = environment_of(model)
    if world is None or getattr(type(model), "log_terms", None) is KnowsWorld.log_terms:
        raise InputError(
            f"the reference must be an updater over a World, such as bc.Bayes(world, hazard), but "
            f"is a {type(model).__name__}"
        )
    binary = world.states == 2
    if not binary and (world.values is None or not np.ptp(np.asarray(world.values))):
        raise InputError(
            f"with {world.states} states a report is the belief's mean, so the world needs values= "
            "that differ"
        )
    values = np.array([0.0, 1.0]) if binary else np.asarray(world.values, float)
    trials = as_trials(given, judge_responses=bool(values.min() >= 0 and values.max() <= 1))
    real = trials._table.rows >= 0
    responses = np.where(real, _responses(trials, values)[trials._table.padded_rows], np.nan)
    kept, subject = ~np.isnan(responses), trials._table.subject_of_block

    observations, observed = observations_of(model, trials)
    source = Source(Batch(model, {}), observations, observed, resumed=False)
    keep = "belief.probs" if binary else "belief.mean"
    belief = run_batch(model, observations, observed=observed, keep=keep).belief
    exact = np.asarray(belief.log_probs if binary else belief.mean, float)[kept]
    treated = {}
    if binary:
        probs = responses[kept].clip(0, 1)
        treated["beyond"] = int((probs != responses[kept]).sum())
        with np.errstate(divide="ignore"):
            logs = np.log(np.stack([1 - probs, probs], axis=-1))
        measures = discrepancy.categorical(logs, exact, None, floor)
    else:
        measures = {"error": responses[kept] - exact}
    found = summarise(measures, kept, level, random, subject)
    if not weigh:
        return found

    # The bias of a coin is a probability too. Any other value loses its unit.
    coin = world.emission is not None and world.emission.shape[-1] == 2
    chances = binary or bool(coin and values.min() > 0 and values.max() < 1)
    if not chances:
        responses, values = ((x - values.min()) / np.ptp(values) for x in (responses, values))
    lost = np.zeros_like(real)
    reports = Reports(
        responses[..., None], source, real, kept, lost, None if binary else values, chances
    )
    weights = estimate(reports, level, subject)
    counts = np.bincount(subject, kept.sum(axis=1)).astype(int).tolist()
    return dataclasses.replace(
        found,
        left_out={"missing": int((real & ~kept).sum())},
        treated=treated | weights.treated,
        _figures=found._figures | weights.figures,
        _subjects=list(zip(trials.subjects, counts, weights.subjects, strict=True)),
    )


def _responses(trials: Trials, values: Float[np.ndarray, " states"]) -> Float[np.ndarray, " rows"]:
    responses = trials._table.numbers(column := trials._task.columns.done)
    levels = np.unique(responses[~np.isnan(responses)])
    if not len(levels):
        raise InputError(
            f"{trials._table.source}: there is no step to audit, as every response is empty"
        )
    if len(levels) <= 2 and (levels == levels.round()).all():
        codes = " or ".join(f"{level:g}" for level in levels)
        raise InputError(
            f"{trials._table.source}: every response is {codes}, so these are choices and not "
            "reports of a belief; to find their weights, fit `model='grether'`"
        )
    low, high = values.min(), values.max()
    far = (responses < low - _FAR * (high - low)) | (responses > high + _FAR * (high - low))
    if far.any():
        row = int(far.argmax())
        cause = (
            f"is {responses[row]:g}, but beliefs lie between {low:g} and {high:g}; rescale the "
            "reports, and leave a missed one empty"
        )
        raise trials._table.error(row, column, cause)
    return responses
