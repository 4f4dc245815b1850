"""The likelihood of each trial, for use in other models."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import Array, Float

from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Numbers
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.study._conditions import By
from bayes_cortex.study._formulas import Formulas
from bayes_cortex.study._lay_out import checked_values, study_of
from bayes_cortex.study._study import trial_log_likelihood
from bayes_cortex.study._trials import scored
from bayes_cortex.study.responses._response import Response


@in_precision
def log_likelihood(
    model: Updater,
    trials: Any,
    *,
    response: Response | str | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    by: By = None,
    formula: Formulas = None,
) -> Float[Array, " rows"]:
    """Return the log-likelihood of each trial's response, which is 0 where there is none.

    It is differentiable by the same fast path that `fit` takes, so it suits a NumPyro model:

        gamma = numpyro.sample("gamma", dist.Beta(1, 4).expand([len(trials.subjects)]))
        terms = bc.log_likelihood(model, trials, parameters={"gamma": gamma, "sigma": 0.1})
        numpyro.factor("responses", terms.sum())

    Args:
        model: Any updater.
        trials: As in `fit`, as are `response`, `by` and `formula`.
        parameters: Values for the model or the response, by name. One with a leading axis has a
            row for each of `trials.subjects`. Any axis for a condition's levels comes next.
            A dict or a pandas object is matched by its labels.
    """
    trials, response = scored(trials, response)
    study = study_of(model, trials, response, by, formula)
    values = checked_values(study, trials, {} if parameters is None else parameters)
    return trial_log_likelihood(study, values)[trials._places]
