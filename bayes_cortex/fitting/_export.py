"""A fit in the groups of ArviZ's schema."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bayes_cortex.fitting import _arviz
from bayes_cortex.fitting._labels import Labels
from bayes_cortex.study._answers import values_of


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
    columns = np.stack([values_of(labels.trials, x) for x in labels.columns], axis=-1)
    said = np.where(np.asarray(study.answered)[..., None], labels.trials._by_block(columns), np.nan)
    both = ["column"] * (len(labels.columns) > 1)
    said, by_trial = (x if both else x[..., 0] for x in (said, columns[answered]))
    groups: dict[str, dict[str, Any]] = {
        "posterior": {name.replace("/", "_"): x for name, x in draws.items()},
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
    coords |= {"trial": trials, "column": labels.columns, unit: units}
    own = {
        "posterior": {name.replace("/", "_"): x for name, x in dims.items()},
        "log_likelihood": {"responses": [unit]},
    }
    own["observed_data"] = {
        "response": ["trial", *both],
        "responses": [unit, "step"][: 1 + (unit == "block")] + both,
    }
    return _arviz.from_groups(groups, own, coords)
