"""The weights of predictive bias."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import Checked, parameter
from bayes_cortex.core._types import Numbers, Scalar


class Bias(Checked):
    """What each cause adds to a cell's output under predictive bias (Cowley et al., Algorithm 3).

    Args:
        active: For being active.
        sequence: For being predicted by a sequence segment.
        feedback: For being predicted by feedback.
        duration: For each of up to five steps of unbroken lateral prediction.
    """

    active: Scalar = parameter("nonnegative", free=True)
    sequence: Scalar = parameter("nonnegative", free=True)
    feedback: Scalar = parameter("nonnegative", free=True)
    duration: Scalar = parameter("nonnegative", free=True)

    def __init__(
        self,
        active: Numbers = 0.25,
        sequence: Numbers = 0.25,
        feedback: Numbers = 0.25,
        duration: Numbers = 0.05,
    ) -> None:
        self.active, self.sequence = (
            checks.floats("active", active, 0),
            checks.floats("sequence", sequence, 0),
        )
        self.feedback = checks.floats("feedback", feedback, 0)
        self.duration = checks.floats("duration", duration, 0)

    def _weights(self) -> Float[Array, " 4"]:
        return jnp.stack([self.active, self.sequence, self.feedback, self.duration])

    def __repr__(self) -> str:
        return f"Bias({self.active}, {self.sequence}, {self.feedback}, {self.duration})"
