"""Pose a study as a problem that any method can solve."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.fitting import _contrasts as contrasts
from bayes_cortex.fitting._calibrate import calibrated, needs_data
from bayes_cortex.fitting._lbfgs import Points
from bayes_cortex.fitting._population import population_of
from bayes_cortex.fitting._priors import Free, space_of
from bayes_cortex.fitting._problem import Problem
from bayes_cortex.models.adapters._brief import Scale
from bayes_cortex.study._study import Study


def problem_of(
    study: Study,
    scale: Scale | None,
    free: Free,
    fixed: Iterable[str],
    pooling: str,
    spread: Any,
    smooth: bool = True,
) -> tuple[Problem, Points]:
    """Return the problem, and the points at which a search starts. `scale` is the task's."""
    checks.one_of("pooling", pooling, "complete", "none", "partial")
    rows = 1 if pooling == "complete" else int(np.max(study.subject)) + 1
    if pooling == "partial" and rows < 2:
        raise checks.InputError("partial pooling needs two or more subjects; use complete pooling")
    study, slopes = contrasts.without_slopes(study) if pooling == "partial" else (study, [])
    given, fixed = (
        dict(free) if isinstance(free, Mapping) else {},
        [fixed] if isinstance(fixed, str) else list(fixed),
    )
    shared = {slope.name for slope in slopes}
    if given:
        free = {name: prior for name, prior in given.items() if name not in shared}
    space, start = space_of(study, free, [name for name in fixed if name not in shared], scale)
    study = contrasts.within_supports(study, space)
    problem = Problem(study, space, None, jnp.ones(len(study.subject)), pooling, rows, smooth)
    starts = np.tile(start, (rows, 1))
    if np.any(study.answered) and needs_data(space):
        space, starts = calibrated(problem, start)
    space = contrasts.in_units(study, space, by_subject=pooling == "none")
    starts = (starts - np.asarray(space.origin, float)) / np.asarray(space.unit, float)
    leaves = study.leaves
    has_unit = [not isinstance(leaves[name].prior, tuple) or ":" in name for name in space.owners]
    usual = np.where(has_unit, space.unit, 1)
    population = population_of(space, rows, spread, usual) if pooling == "partial" else None
    if population is not None and slopes:
        population = contrasts.with_slopes(
            population, [x for x in slopes if x.name not in fixed], given
        )
    return dataclasses.replace(problem, space=space, population=population), starts
