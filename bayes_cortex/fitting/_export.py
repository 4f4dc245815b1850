"""A fit in the groups of ArviZ's schema."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bayes_cortex.fitting import _arviz
from bayes_cortex.fitting._labels import Labels


def inference_data(
    labels: Labels,
    draws: dict[str, np.ndarray],
    terms: Float[np.ndarray, "chains draws units"],
    unit: str,
    statistics: dict[str, np.ndarray],
) -> Any:
    """`responses` is the log-likelihood and the data by unit, and `response` the data by trial."""
    study = labels.problem.study
    (kept, units), (answered, trials) = labels.units(unit), labels.units("trial")
    said = np.where(study.answered, study.responses, np.nan)
    by_trial = labels.trials._numbers("response")[answered]
    groups: dict[str, dict[str, Any]] = {
        "posterior": draws,
        "log_likelihood": {"responses": terms[..., kept]},
        "observed_data": {
            "response": by_trial,
            "responses": said[kept] if unit == "block" else by_trial,
        },
    }
    if "n_steps" in statistics:
        statistics = statistics | {"tree_depth": np.frexp(statistics["n_steps"])[1]}
    groups |= {"sample_stats": statistics} if statistics else {}
    dims, coords = labels.dimensions(draws)
    coords |= {"trial": trials, unit: units}
    own = {"posterior": dims, "log_likelihood": {"responses": [unit]}}
    own["observed_data"] = {
        "response": ["trial"],
        "responses": [unit, "step"][: 1 + (unit == "block")],
    }
    return _arviz.from_groups(groups, own, coords)
