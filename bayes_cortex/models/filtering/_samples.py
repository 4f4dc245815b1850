"""What a filter observes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._steps import Steps, fields
from bayes_cortex.core._types import Numbers


class Samples(eqx.Module):
    """Data together with known input.

    Attributes:
        data: [steps, channels], with NaN where a sample is missing.
        causes: [steps, causes], the prior mean of the top level's causes at each step.
    """

    data: Float[Array, "..."]
    causes: Float[Array, "..."] | None

    def __init__(self, data: Numbers, causes: Numbers = None) -> None:
        self.data, self.causes = fields(checks.with_gaps, data=data, causes=causes)


def as_samples(observations: Any) -> Samples:
    return observations if isinstance(observations, Samples) else Samples(observations)


def checked_samples(observations: Any, steps: Steps, channels: int, causes: int) -> Samples:
    def checked(name: str, values: Any, size: int, gaps: bool) -> Array:
        if size != 1 or values.shape != steps.shape:
            checks.require_shape(name, values, (*steps.shape, size), "a row for each step")
        if not checks.is_traced(values):
            good = ~np.isinf(values) if gaps else np.isfinite(values)
            rule = "must be finite, or NaN if missing" if gaps else "must be finite"
            checks.require(name, values, good, rule)
        return jnp.asarray(values, float).reshape(*steps.shape, size)

    samples = as_samples(observations)
    data = checked("data", steps.without_unseen(samples.data), channels, True)
    if samples.causes is None:
        return Samples(data)
    return Samples(data, checked("causes", steps.without_padding(samples.causes), causes, False))


def bridged(
    data: Float[Array, "steps channels"], known: Bool[Array, "steps channels"]
) -> Float[Array, "steps channels"]:
    """Fill gaps by straight lines, and level at either end, so that samples can be embedded."""
    times = jnp.arange(len(data))[:, None]
    before = jax.lax.cummax(jnp.where(known, times, -1))
    after = jax.lax.cummin(jnp.where(known, times, len(data)), reverse=True)
    ends = jnp.where(before < 0, after, before), jnp.where(after == len(data), before, after)
    first, last = (jnp.take_along_axis(jnp.where(known, data, 0), x, 0, mode="clip") for x in ends)
    share = (times - ends[0]) / jnp.maximum(ends[1] - ends[0], 1)
    return first + (last - first) * share.astype(data.dtype)
