"""A fit's priors as text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_cortex.inference._method import Method

_MOST_SHOWN = 6


def priors_in_words(priors: Mapping[str, Any], method: Method) -> dict[str, str]:
    """There are none if the method maximises the likelihood alone."""
    return {} if method.maximises == "mle" else {x: prior_text(priors[x]) for x in priors}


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
