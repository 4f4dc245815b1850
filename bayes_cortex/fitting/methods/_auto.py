"""Importance sampling where it is sound, and NUTS elsewhere."""

import dataclasses

import numpy as np

from bayes_cortex.core._checks import InputError
from bayes_cortex.fitting._draws import MOST_PARAMETERS
from bayes_cortex.fitting._job import Found, Job
from bayes_cortex.fitting._problem import Problem, ZeroLikelihoodError
from bayes_cortex.fitting.methods import _importance, _nuts

# The share of subjects whose sampling may fail, with a warning, before all are left to NUTS.
_FEW = 0.05


def run(problem: Problem, job: Job) -> Found:
    smooth, found = dataclasses.replace(problem, smooth=True), None
    reason = f"a subject has {problem.space.size} parameters"
    if problem.space.size <= MOST_PARAMETERS:
        try:
            found = _importance.run(problem, job)
        except InputError as error:
            if isinstance(error, ZeroLikelihoodError):
                raise
            reason = "a prior is improper"
    if found and found.draws and (weighing := found.draws.weighing):
        if not weighing.group_failed and weighing.failed.mean() <= _FEW:
            whom = " for nearly all subjects" if weighing.failed.any() else ""
            return found._replace(choice=("importance", f"its weights are sound{whom}"))
        reason = "importance sampling failed"
    if not _has_slopes(smooth, job):
        found = found or _importance.run(problem, job)
        return found._replace(
            choice=("importance", f"the model has no gradient for NUTS, though {reason}")
        )
    return _nuts.run(smooth, job)._replace(choice=("nuts", reason))


def _has_slopes(problem: Problem, job: Job) -> bool:
    """Whether no parameter moves the likelihood by jumps alone."""
    start = job.starts[0]
    value, slopes = problem.misfit(start)
    for axis in np.eye(start.shape[1])[~np.any(slopes, axis=0)]:
        others = [problem.misfit(start + x * axis) for x in (-1, 1)]
        if any((x != value).any() and not np.any(slope @ axis) for x, slope in others):
            return False
    return True
