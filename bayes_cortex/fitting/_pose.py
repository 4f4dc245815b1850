"""Pose a study as a problem that any method can solve."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.fitting._calibrate import calibrated, needs_data
from bayes_cortex.fitting._population import population_of
from bayes_cortex.fitting._priors import Free, space_of
from bayes_cortex.fitting._problem import Problem
from bayes_cortex.study._likelihood import Study


def problem_of(
    study: Study, free: Free, fixed: Iterable[str], pooling: str, spread: Any, smooth: bool = True
) -> tuple[Problem, np.ndarray]:
    """Return the problem, and the point at which a search starts."""
    checks.one_of("pooling", pooling, "complete", "none", "partial")
    rows = 1 if pooling == "complete" else int(np.max(study.subject)) + 1
    if pooling == "partial" and rows < 2:
        raise checks.InputError("partial pooling needs two or more subjects; use complete pooling")
    space, start = space_of(study, free, fixed)
    problem = Problem(study, space, None, jnp.ones(len(study.subject)), pooling, rows, smooth)
    if np.any(study.answered) and needs_data(space):
        space, start = calibrated(problem, start)
    leaves = study.leaves
    in_units = [not study.is_binary or leaves[name].prior == "data" for name in space.owners]
    usual = np.where(in_units, space.unit, 1)
    population = population_of(space, rows, spread, usual) if pooling == "partial" else None
    return dataclasses.replace(problem, space=space, population=population), start
