"""Which of a study's parameters a fit frees, and with what priors."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayes_cortex.core import _parameters
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._parameters import Leaf
from bayes_cortex.inference._priors import prior_of, start_in
from bayes_cortex.inference._space import Space
from bayes_cortex.models.adapters._spec import Scale
from bayes_cortex.study._study import Study

Free = Mapping[str, Any] | Iterable[str] | None


def space_of(
    study: Study, free: Free, fixed: Iterable[str], scale: Scale | None
) -> tuple[Space, np.ndarray]:
    """Return the space, on the raw scale, and the point in it at which the search starts."""
    leaves = _in_task_units(study, scale)
    if free is None:
        free = [name for name, leaf in leaves.items() if leaf.free]
    if isinstance(free, str) or not hasattr(free, "items"):
        free = dict.fromkeys([free] if isinstance(free, str) else free)
    chosen = dict(free.items())
    chosen |= {name: None for name in study.always_free if name not in chosen}
    for name in [fixed] if isinstance(fixed, str) else fixed:
        _parameters.look_up(leaves, name)
        chosen.pop(name, None)
    if not chosen:
        raise InputError(f"nothing is free; name some of {', '.join(leaves)} in `free=`")
    entries, starts = {}, []
    for name, given in chosen.items():
        leaf = _parameters.look_up(leaves, name)
        prior, support = prior_of(name, leaf, given)
        entries[name] = *_parameters.with_array_leaves((prior, support)), leaf.value.shape
        starts.append(start_in(support, leaf.value).ravel())
    return Space.of(entries), np.concatenate(starts)


def _in_task_units(study: Study, scale: Scale | None) -> dict[str, Leaf]:
    """The parameters, with each declared prior in the task's unit, or none if that is unknown."""
    unit = 1.0 if study.is_binary else scale and scale.unit
    leaves = study.leaves
    of_response = study.split(dict(zip(leaves, leaves, strict=True)))[1].values()
    for name, leaf in leaves.items():
        if isinstance(leaf.prior, tuple) and len(leaf.prior) == 3:
            mean, sd, power = leaf.prior
            own = study.response.unit(unit) if name in of_response else unit
            prior = None if own is None else (mean + power * math.log(own), sd)
            leaves[name] = leaf._replace(prior=prior)
    return leaves
