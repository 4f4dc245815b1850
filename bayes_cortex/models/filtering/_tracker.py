"""The simplest generalized filter, as a model of someone who tracks one quantity."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from bayes_cortex.core._beliefs import Gaussian
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Key, Numbers, Tree
from bayes_cortex.models.adapters._adapter import Adapter
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.filtering._filter import FilterState, GeneralizedFilter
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
    system = _drifting(System, log_precision, flow_log_precision, start)
    return GeneralizedFilter(system, order=order, cause_order=0, float64=float64)


class UnitlessSystem(System):
    """Its parameters are the log-precisions of numbers near 1, which gives them a default prior."""

    parameters: Parameters = parameter("real", free=True, prior=(0.0, 4.0))


def _drifting(
    kind: type[System], log_precision: Numbers, flow_log_precision: Numbers, start: float
) -> System:
    values = {"log_precision": log_precision, "flow_log_precision": flow_log_precision}
    level = Level(Scaled(1.0), Scaled(0.0), states=[start], **{name: name for name in values})
    return kind(level, values)


class Follower(Adapter):
    """A `tracker` that learns from its first sample, and stands still while it sees nothing.

    By itself the filter only begins to move at its second sample. In a gap it extrapolates any
    trend without end, and its variance is unbounded, which no unchosen arm could bear.
    """

    _wrapped: GeneralizedFilter

    def init(self, key: Key) -> FilterState:
        state = self._wrapped.init(key)
        guess = jnp.broadcast_to(self._wrapped.peek(state).mean, state.data.shape)
        return state._replace(data=guess, present=~state.present, time=state.time + 1)

    def step(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        state, output = self._wrapped.step(state, observation)
        return state, Output(output.belief, output.surprise)

    def skip(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        return state, Output(self.peek(state), jnp.zeros((), state.data.dtype))

    def peek(self, state: FilterState) -> Gaussian:
        return self._wrapped.peek(state)


def for_task(spec: TaskSpec) -> Updater:
    if spec.holds == "symbols":
        raise spec.unsuited("it follows a quantity that moves smoothly, and labels have no order")

    def build(*values: float) -> GeneralizedFilter:
        return GeneralizedFilter(_drifting(UnitlessSystem, *values), order=2, cause_order=0)

    if spec.holds == "binary":
        return build(-2.0, 2.0, 0.5)
    # In units of the noise, a log-precision of 0 is both the true one and a moderate rate.
    return spec.over_unit_range(
        lambda scale: Follower(build(-1.0, 0.0, scale.start)), spec.scale.noise
    )
