"""The simplest generalized filter, as a model of someone who tracks one quantity."""

import dataclasses

from jaxtyping import Array

from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.adapters._brief import Brief
from bayes_cortex.models.filtering._filter import GeneralizedFilter
from bayes_cortex.models.filtering._system import Level, Parameters, System


@dataclasses.dataclass(frozen=True)
class Scaled:
    """A function of the states alone, which unlike a user's own can be saved."""

    factor: float

    def __call__(self, states: Array, causes: Array, parameters: Parameters) -> Array:
        return self.factor * states


def tracker(
    log_precision: Numbers = -2.0,
    flow_log_precision: Numbers = 2.0,
    *,
    start: float = 0.5,
    order: int = 2,
    float64: bool = False,
) -> GeneralizedFilter:
    """A causal filter for one state that drifts, and is seen directly with noise.

    Args:
        log_precision: Of the observations. It acts as the log of a learning rate.
        flow_log_precision: Of the drift. The lower it is, the more a trend is extrapolated.
        start: The first guess.
        order: As in `GeneralizedFilter`, as is `float64`. Order 1 is stable at any precisions.
    """
    values = {"log_precision": log_precision, "flow_log_precision": flow_log_precision}
    level = Level(Scaled(1.0), Scaled(0.0), states=[start], **{name: name for name in values})
    return GeneralizedFilter(System(level, values), order=order, cause_order=0, float64=float64)


def for_task(brief: Brief) -> Updater:
    if brief.kind == "symbols":
        raise brief.unsuited("it follows a quantity that moves smoothly, and labels have no order")
    if brief.kind == "binary":
        return tracker()
    return brief.over_unit_range(lambda scale: tracker(start=scale.start))
