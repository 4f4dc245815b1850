"""A fit's priors as text."""

from typing import Any

import numpy as np

_MOST_SHOWN = 6


def prior_text(prior: Any) -> str:
    if hasattr(prior, "transforms") and type(prior).__name__ != "LogNormal":
        return f"{prior_text(prior.base_dist)} on the unconstrained scale"
    if not prior.arg_constraints:
        return prior_text(prior.base_dist)
    numbers = (np.asarray(getattr(prior, x), float) for x in prior.arg_constraints)
    return f"{type(prior).__name__}({', '.join(map(_numbers_text, numbers))})"


def _numbers_text(numbers: np.ndarray) -> str:
    if numbers.size <= _MOST_SHOWN:
        return np.array2string(numbers, formatter={"all": "{:.4g}".format})
    return " to ".join(dict.fromkeys(f"{x:.4g}" for x in (numbers.min(), numbers.max())))
