"""A fit in the groups of ArviZ's schema."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bayes_cortex.fitting._labels import Labels
from bayes_cortex.inference import _arviz


def inference_data(
    labels: Labels,
    draws: dict[str, np.ndarray],
    terms: Float[np.ndarray, "chains draws units"],
    unit: str,
    statistics: dict[str, np.ndarray],
) -> Any:
    """`responses` is the log-likelihood and the data by unit, and `response` the data by trial."""
    study, table = labels.study, labels.trials._table
    (kept, units), (answered, trials) = labels.units(unit), labels.units("trial")
    columns = np.stack([table.values(x) for x in study.columns], axis=-1)
    responses = np.where(np.asarray(study.answered)[..., None], columns[table.padded_rows], np.nan)
    both = ["column"] if len(study.columns) > 1 else []
    responses, by_trial = (x if both else x[..., 0] for x in (responses, columns[answered]))
    groups: dict[str, dict[str, Any]] = {
        "posterior": {name.replace("/", "_"): x for name, x in draws.items()},
        "log_likelihood": {"responses": terms[..., kept]},
        "observed_data": {
            "response": by_trial,
            "responses": responses[kept] if unit == "block" else by_trial,
        },
    }
    groups |= {"sample_stats": statistics} if statistics else {}
    dims, coords = labels.dimensions(draws)
    coords |= {"trial": trials, "column": list(study.columns), unit: units}
    own = {
        "posterior": {name.replace("/", "_"): x for name, x in dims.items()},
        "log_likelihood": {"responses": [unit]},
    }
    own["observed_data"] = {
        "response": ["trial", *both],
        "responses": [unit, "step", *both] if unit == "block" else [unit, *both],
    }
    return _arviz.from_groups(groups, own, coords)
