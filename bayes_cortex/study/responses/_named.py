"""A response from its name, or from the look of the data."""

import numpy as np

from bayes_cortex.core._parameters import with_array_leaves
from bayes_cortex.core._types import Numbers
from bayes_cortex.study._list import RESPONSES
from bayes_cortex.study.responses._response import Response


def usual_name(responses: Numbers) -> str:
    """A choice if all `responses` are 0 or 1, and else a report."""
    return "choice" if np.isin(responses[~np.isnan(responses)], (0, 1)).all() else "report"


def as_response(response: Response | str | None, responses: Numbers = None) -> Response:
    if isinstance(response, Response):
        return with_array_leaves(response)
    name = usual_name(responses) if response is None and responses is not None else response
    made: Response = RESPONSES.load(name)()
    return made
