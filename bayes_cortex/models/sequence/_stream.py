"""Observations of a sequence memory."""

import equinox as eqx
from jaxtyping import Array, Bool, Int, Shaped

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Numbers


class Stream(eqx.Module):
    """Observations that need more than bare values. Each field has time on its first axis.

    Attributes:
        values: For the encoder. NaN is an unobserved step.
        context: For the model's `context` encoder, such as the time of day.
        reset: True where a new sequence begins, which is then not joined to the one before.
        columns: [steps, any], mini-columns to activate in place of the values' codes, each at most
            once; -1 pads a row.
    """

    values: Shaped[Array, "..."]
    context: Shaped[Array, "..."] | None
    reset: Bool[Array, "..."] | None
    columns: Int[Array, "..."] | None

    def __init__(
        self,
        values: Numbers,
        *,
        context: Numbers = None,
        reset: Numbers = None,
        columns: Numbers = None,
    ) -> None:
        self.values = checks.numeric("values", values)
        self.context, self.reset, self.columns = (
            None if value is None else checks.numeric(name, value)
            for name, value in (("context", context), ("reset", reset), ("columns", columns))
        )


def as_stream(observations: object) -> Stream:
    return observations if isinstance(observations, Stream) else Stream(observations)
