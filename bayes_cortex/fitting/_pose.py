"""Pose a study as a log density that any method can solve."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from bayes_cortex.fitting import _contrasts as contrasts
from bayes_cortex.fitting._free import Free, space_of
from bayes_cortex.inference._calibrate import calibrated, needs_data
from bayes_cortex.inference._density import LogDensity, rows_under
from bayes_cortex.inference._population import population_of
from bayes_cortex.models.adapters._spec import Scale
from bayes_cortex.study._study import Study


def density_of(
    study: Study,
    scale: Scale | None,
    free: Free,
    fixed: Iterable[str],
    pooling: str,
    spread: Any,
    smooth: bool = True,
) -> LogDensity:
    """`scale` is the task's."""
    rows = rows_under(pooling, int(np.asarray(study.subject).max()) + 1)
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
    starts = np.tile(start, (rows, 1))
    target = LogDensity(
        study, space, None, starts, jax.device_put(np.ones(len(study.subject))), pooling, smooth
    )
    if study.sizes.any() and needs_data(space):
        space, starts = calibrated(target, start)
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
    return dataclasses.replace(target, space=space, population=population, start=starts)
