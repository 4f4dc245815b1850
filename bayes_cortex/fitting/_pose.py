"""Pose a study as a problem that any method can solve."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.fitting import _contrasts as contrasts
from bayes_cortex.fitting._calibrate import calibrated, needs_data
from bayes_cortex.fitting._population import population_of
from bayes_cortex.fitting._priors import Free, space_of
from bayes_cortex.fitting._problem import Problem
from bayes_cortex.study._study import Study


def problem_of(
    study: Study, free: Free, fixed: Iterable[str], pooling: str, spread: Any, smooth: bool = True
) -> tuple[Problem, np.ndarray]:
    """Return the problem, and the point at which a search starts."""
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
    space, start = space_of(study, free, [name for name in fixed if name not in shared])
    study = contrasts.within_supports(study, space)
    problem = Problem(study, space, None, jnp.ones(len(study.subject)), pooling, rows, smooth)
    if np.any(study.answered) and needs_data(space):
        space, start = calibrated(problem, start)
    space, start = contrasts.in_units(study, space, start)
    leaves = study.leaves
    in_units = [
        not study.is_binary or leaves[name].prior == "data" or ":" in name for name in space.owners
    ]
    usual = np.where(in_units, space.unit, 1)
    population = population_of(space, rows, spread, usual) if pooling == "partial" else None
    if population is not None and slopes:
        population = contrasts.with_slopes(
            population, [x for x in slopes if x.name not in fixed], given
        )
    return dataclasses.replace(problem, space=space, population=population), start
