"""Observations of a sequence memory."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._steps import Steps, array_module, fields
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.sequence._encoders import Encoder, Patterns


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
        self.values, self.context, self.reset, self.columns = fields(
            checks.with_gaps, values=values, context=context, reset=reset, columns=columns
        )


def as_stream(observations: object) -> Stream:
    return observations if isinstance(observations, Stream) else Stream(observations)


def checked_stream(
    stream: Stream, steps: Steps, encoder: Encoder | Patterns, second: Encoder | None, room: int
) -> Stream:
    shape = (*steps.shape, *getattr(encoder, "shape", ()))
    checks.require_shape("observations", stream.values, shape, "one value per step")
    values = steps.without_unseen(stream.values)
    if values.dtype.kind == "f":
        xp = array_module(values)
        known = encoder._checked(xp.where(xp.isnan(values), 0, values))
        values = jnp.where(xp.isnan(values), jnp.nan, known.astype(float))
    else:
        values = encoder._checked(values)

    context, reset, columns = stream.context, stream.reset, stream.columns
    if (context is None) != (second is None):
        raise checks.InputError("give Stream(context=...) just if the model has a context encoder")
    for name, given in {"context": context, "reset": reset}.items():
        if given is not None:
            checks.require_shape(name, given, steps.shape, "one per step")
    if second is not None:
        context = second._checked(steps.without_unseen(context))
        if not checks.is_traced(context):
            checks.require("context", context, ~np.isnan(context), "must be a number")
    if columns is not None:
        if not isinstance(encoder, Encoder):
            raise checks.InputError("Stream(columns=...) cannot stand in for a pooler's output")
        columns = _checked_columns(steps.without_unseen(columns, -1), steps, encoder.size, room)
    reset = None if reset is None else jnp.asarray(steps.without_padding(reset), bool)
    return Stream(values, context=context, reset=reset, columns=columns)


def _checked_columns(columns: Numbers, steps: Steps, size: int, room: int) -> Array:
    checks.require_shape("columns", columns, (*steps.shape, columns.shape[-1]), "a list per step")
    checks.at_most("the length of a list of columns", columns.shape[-1], room, "the model's room")
    if not checks.is_traced(columns):
        ordered = np.sort(columns, axis=-1)
        single = (np.diff(ordered, axis=-1) > 0) | (ordered[..., 1:] < 0)
        checks.require("columns, in order,", ordered[..., 1:], single, "is listed twice")
    rule = f"mini-columns are whole numbers from 0 to {size - 1}, or -1"
    return checks.whole("columns", columns, -1, size, rule)
