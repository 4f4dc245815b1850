"""An observer who updates by a rule, and whose belief is drawn toward each noisy report.

The share of a report's error that enters the next belief is the `gain`. At 0 the observer runs on
the evidence alone, at 1 it starts each step from the last report, and in between it is a
Kalman filter of the belief behind the reports. A mean does not say what the belief behind it is, so
there the belief runs on the evidence alone, and the carried error is tracked beside it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from bayes_cortex.core._abilities import KnowsWorld
from bayes_cortex.core._types import Flag, Scalar, Tree, Vector
from bayes_cortex.engine._scan import Batch

Update: TypeAlias = Callable[[Vector, Vector], Vector]

# Stands for the logarithm of 0, so that a weight on it has a derivative.
_NEVER = -1e30
# This many SDs into its tail, a normal distribution is replaced by its asymptote.
_TAIL = 8.0
# The Gauss-Hermite rule of three points, and the step of a difference in log odds.
_NODES, _NODE_WEIGHTS, _NUDGE = (-math.sqrt(3), 0, math.sqrt(3)), (1 / 6, 2 / 3, 1 / 6), 0.1


class Assumed(NamedTuple):
    """Which observer to run. The flags are traced, so that all share one compilation.

    Attributes:
        mixes: The rule is Eq. 5.4 of Kawakami (2025), and not that of Grether (1980).
        logarithmic: Noise is added to log odds, and not to the report itself.
        drifts: The carried noise is in the log belief, although the rest is added to the report.
            The gain then only says how large the first is beside the second.
        echoes: Each report is replaced by its forecast, so the run depends on the evidence alone.
    """

    mixes: Flag
    logarithmic: Flag
    drifts: Flag
    echoes: Flag


class Heard(NamedTuple):
    """The reports. An entry is a state's probability, or the one number that was reported.

    Attributes:
        responses: On the scale of the noise. A censored entry holds the threshold that it passed.
        side: 1 or -1 where the entry is censored above or below, else 0.
        target: The log belief that a fully carried report leaves behind. Not used for a mean.
        anchor: The belief before this report is unknown, so the report takes its place.
    """

    responses: Float[Array, "*steps entries"]
    side: Float[Array, "*steps entries"]
    target: Float[Array, "*steps targets"]
    real: Bool[Array, "*steps"]
    observed: Bool[Array, "*steps"]
    known: Bool[Array, "*steps"]
    anchor: Bool[Array, "*steps"]


class Errors(NamedTuple):
    """How each report differs from its forecast.

    Attributes:
        error: Its expectation if the entry is censored, and scaled to the SD `noise`.
        information: 1 for an exact entry, and less for a censored one.
        loss: The negative log-likelihood, without the normal density's constant factor.
        live: False where the evidence leaves the entry no freedom.
        belief: The forecast as a probability or a mean.
    """

    error: Float[Array, "*steps entries"]
    information: Float[Array, "*steps entries"]
    loss: Float[Array, "*steps entries"]
    live: Bool[Array, "*steps entries"]
    belief: Float[Array, "*steps entries"]


class _State(NamedTuple):
    """Variances are in units of that of the noise.

    Attributes:
        offset: The carried error of a mean.
        doubt: The variance of the carried error, given the reports.
        spread: The same, given the evidence alone.
    """

    logs: Vector
    offset: Scalar
    doubt: Scalar
    spread: Scalar
    started: Flag


@eqx.filter_jit
def observe(
    batch: Batch,
    observations: Tree,
    heard: Heard,
    parameters: Float[Array, "sequences 3"],
    noise: Float[Array, " sequences"],
    mode: Assumed,
    values: Vector | None,
) -> tuple[Float[Array, "sequences steps entries 3"], Float[Array, "sequences steps 3"], Errors]:
    """Return the derivatives of each forecast and of its log SD by the parameters, and its errors.

    The parameters are the two weights and the gain; or gamma, a spare and the gain. With `values`,
    a report is their mean under the belief.
    """

    def one(model: Tree, seen: Tree, heard: Heard, parameters: Vector, noise: Scalar) -> Tree:
        def forecasts(parameters: Vector) -> Tree:
            return _run(model, seen, heard, parameters, noise, mode, values)

        return jax.jacfwd(forecasts, has_aux=True)(parameters)

    (slopes, widening), errors = batch.map(one, observations, heard, parameters, noise)
    return slopes, widening, errors


def _run(
    model: Tree,
    observations: Tree,
    reports: Heard,
    parameters: Vector,
    noise: Scalar,
    mode: Assumed,
    values: Vector | None,
) -> Tree:
    follow = _follow_belief if values is None else _follow_mean

    def step(state: _State, inputs: tuple[Tree, Heard]) -> Tree:
        observation, heard = inputs
        update = partial(updated, model, state.started, observation, heard.observed, mode.mixes)
        after, forecast, width, errors = follow(state, update, heard, parameters, noise, mode, axis)
        state = jax.tree.map(lambda new, old: jnp.where(heard.real, new, old), after, state)
        return state, ((forecast / jax.lax.stop_gradient(width), jnp.log(width)), errors)

    zero = jnp.zeros((), parameters.dtype)
    axis = jnp.arange(reports.target.shape[-1], dtype=zero.dtype) if values is None else values
    start = _State(jnp.zeros_like(axis), zero, zero, zero, jnp.zeros((), bool))
    return jax.lax.scan(step, start, (observations, reports))[1]


def updated(
    model: Tree,
    started: Flag,
    observation: Tree,
    observed: Flag,
    mixes: Flag,
    before: Vector,
    parameters: Vector,
) -> Vector:
    """The log belief after one step of either rule."""
    assert isinstance(model, KnowsWorld)
    terms = model.log_terms(before, started, observation)
    assert terms is not None
    prior, likelihood = (jnp.maximum(x, _NEVER).astype(before.dtype) for x in terms)
    logs = jax.lax.cond(mixes, _overreact, _weigh, prior, likelihood, parameters)
    return jnp.where(observed, logs, prior)


def _follow_belief(
    state: _State,
    update: Update,
    heard: Heard,
    parameters: Vector,
    noise: Scalar,
    mode: Assumed,
    axis: Vector,
) -> tuple[_State, Vector, Scalar, Errors]:
    """One step where the report is the whole belief."""
    logs, share, binary = update(state.logs, parameters), parameters[2], len(axis) == 2
    live = logs > _NEVER / 2
    if binary:
        nudged = _nudged(state, update, parameters, axis) - jax.lax.stop_gradient(logs)
        memory = (nudged[1] - nudged[0]) / _NUDGE
        belief, odds, live = jnp.exp(logs[1:]), logs[1:] - logs[:1], live.all(keepdims=True)
    else:
        memory = jax.lax.stop_gradient(jnp.where(mode.mixes, 1 - parameters[0], parameters[0]))
        belief, odds, live = jnp.exp(logs), logs, live & (live.sum() > 1)
    forecast = jnp.where(mode.logarithmic, odds, belief)

    # Without a drift, `doubt` is what missing and censored reports add to the steady state's.
    doubt = jnp.clip(memory, 0, 1) ** 2 * jnp.where(mode.drifts | mode.logarithmic, state.doubt, 0)
    doubt += jnp.where(mode.drifts, _drift(share), share)
    carried = covariance = doubt
    if binary:
        drifting = _averaged(logs, axis, jnp.where(mode.drifts, doubt, 1), noise)
        forecast, carried, covariance = (
            jnp.where(mode.drifts, *pair)
            for pair in zip(drifting, (forecast, doubt, doubt), strict=True)
        )
    variance = carried + jnp.where(mode.drifts, 1, 1 - share)
    width = jnp.sqrt(variance)
    forecast, gap, errors = _compare(forecast, belief, live, heard, noise, width, mode)

    gain = jnp.where(heard.anchor, 1, carried / variance)
    pull = jnp.where(heard.anchor, gap, covariance / width * errors.error) * live
    target = jnp.where(mode.echoes, jax.lax.stop_gradient(logs), heard.target)
    adds = mode.logarithmic | (mode.drifts & ~heard.anchor)
    moved = jnp.where(adds, logs + (pull * axis if binary else pull), _mix(logs, target, gain))
    logs = _normalize(jnp.where(heard.known & (logs > _NEVER / 2), moved, logs))
    learned = heard.known * (errors.information * live).sum() / jnp.maximum(live.sum(), 1)
    doubt -= learned * covariance**2 / variance + jnp.where(mode.drifts, 0, share * (1 - share))
    after = state._replace(logs=logs, doubt=doubt, started=jnp.ones((), bool))
    return after, forecast, width, errors


def _follow_mean(
    state: _State,
    update: Update,
    heard: Heard,
    parameters: Vector,
    noise: Scalar,
    mode: Assumed,
    values: Vector,
) -> tuple[_State, Vector, Scalar, Errors]:
    """One step where the report is a mean. Its error is autoregressive, or is a filtered tilt."""
    logs, share = update(state.logs, parameters), parameters[2]
    probs = jnp.exp(logs)
    belief = (probs * values).sum(keepdims=True)

    def plain() -> tuple[Array, ...]:
        odds = special.logit(jnp.where(mode.logarithmic, belief, 0.5))
        one = jnp.ones_like(share)
        return jnp.where(mode.logarithmic, odds, belief), one, share, one, one

    def drifting() -> tuple[Array, ...]:
        moved = (jnp.exp(_nudged(state, update, parameters, values)) - probs) * (values - belief)
        scatter = (probs * (values - belief) ** 2).sum() + jnp.finfo(probs.dtype).eps
        memory = jax.lax.stop_gradient(jnp.clip(moved.sum() / scatter / _NUDGE, 0, 1))
        doubt, spread = (memory**2 * x + _drift(share) for x in (state.doubt, state.spread))
        mean, _, covariance = _averaged(logs, values, spread, noise)
        return mean, covariance / spread, memory, doubt, spread

    forecast, effect, memory, doubt, spread = jax.lax.cond(mode.drifts, drifting, plain)
    offset = memory * state.offset
    width = jnp.sqrt(effect**2 * doubt + mode.drifts)
    live = jnp.ones(1, bool)
    forecast += effect * offset
    forecast, _, errors = _compare(forecast, belief, live, heard, noise, width, mode)
    gain = heard.known * effect * doubt / width
    offset += gain * errors.error[0]
    doubt -= gain**2 * errors.information[0]
    return _State(logs, offset, doubt, spread, jnp.ones((), bool)), forecast, width, errors


def _compare(
    forecast: Vector,
    belief: Vector,
    live: Array,
    heard: Heard,
    noise: Scalar,
    width: Scalar,
    mode: Assumed,
) -> tuple[Vector, Vector, Errors]:
    """The forecast as it meets the report, the gap between them, and the errors."""
    forecast = jnp.where(live, forecast, 0)
    responses = jnp.where(mode.echoes, jax.lax.stop_gradient(forecast), heard.responses)
    side = jnp.where(mode.echoes, 0, heard.side)
    if len(forecast) > 1:
        forecast += _common_error(responses - forecast, side, live, noise * width)
    error, information, loss = _censored(responses - forecast, side, noise * width)
    loss += jnp.where(side == 0, jnp.log(width), 0)
    return forecast, responses - forecast, Errors(error / width, information, loss, live, belief)


def _drift(share: Scalar) -> Scalar:
    """The variance of a step's tilt, from none to enough to dwarf the noise of a report."""
    return (4 * share / (1.05 - share)) ** 2


def _nudged(state: _State, update: Update, parameters: Vector, values: Vector) -> Vector:
    """The update of a slightly tilted belief, which shows how much of a tilt survives a step."""
    return update(*jax.lax.stop_gradient((_normalize(state.logs + _NUDGE * values), parameters)))


def _averaged(
    logs: Vector, values: Vector, doubt: Scalar, noise: Scalar
) -> tuple[Vector, Scalar, Scalar]:
    """A mean's expectation and variance if the belief has a random tilt, and their covariance."""
    tilts = jnp.array(_NODES, logs.dtype) * jnp.sqrt(doubt) * noise
    weights = jnp.array(_NODE_WEIGHTS, logs.dtype)
    means = (jax.nn.softmax(logs + tilts[:, None] * values) * values).sum(axis=1)
    mean = (weights * means).sum(keepdims=True)
    gaps = (means - mean) / noise
    return mean, (weights * gaps**2).sum(), (weights * gaps * tilts / noise).sum()


def _normalize(logs: Vector) -> Vector:
    return jnp.maximum(jax.nn.log_softmax(logs), _NEVER)


def _weigh(prior: Vector, likelihood: Vector, weights: Vector) -> Vector:
    """Grether's rule. Impossible evidence leaves the prior as it is."""
    possible = jnp.minimum(prior, likelihood) > _NEVER / 2
    first, second = jnp.where(possible, prior, 0), jnp.where(possible, likelihood, 0)
    logs = jnp.where(possible, weights[0] * first + weights[1] * second, _NEVER)
    return _normalize(jnp.where(possible.any(), logs, prior))


def _overreact(prior: Vector, likelihood: Vector, parameters: Vector) -> Vector:
    posterior = _weigh(prior, likelihood, jnp.ones(2, prior.dtype))
    bare = _normalize(jnp.where(likelihood.max() > _NEVER / 2, likelihood, prior))
    return _normalize(_mix(posterior, bare, parameters[0]))


def _mix(first: Vector, second: Vector, weight: Scalar) -> Vector:
    """A mixture of log probabilities. A weight outside [0, 1] at most halves the smaller one."""
    top = jax.lax.stop_gradient(jnp.maximum(first, second))
    one, other = jnp.exp(first - top), jnp.exp(second - top)
    least = jnp.maximum(jnp.minimum(one, other) / 2, jnp.finfo(top.dtype).tiny ** 0.5)
    return top + jnp.log(jnp.maximum((1 - weight) * one + weight * other, least))


def _censored(gap: Vector, side: Vector, noise: Scalar) -> tuple[Vector, Vector, Vector]:
    """The error, information and loss of a normal variable that may only be known to pass `gap`."""
    distance = side * gap / noise
    near = jnp.clip(distance, -_TAIL, _TAIL)
    far = jnp.maximum(distance, near)
    chance = special.erfc(near / math.sqrt(2)) / 2
    ratio = jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi) / chance
    return (
        jnp.where(side == 0, gap, side * noise * (ratio + far - near)),
        jnp.where(side == 0, 1, ratio * (ratio - near)),
        jnp.where(side == 0, (gap / noise) ** 2 / 2, (far**2 - near**2) / 2 - jnp.log(chance)),
    )


def _common_error(gap: Vector, side: Vector, live: Array, noise: Scalar) -> Scalar:
    """What normalising a report added to all its entries, by Newton's method."""
    exact = live & (side == 0)
    common = jnp.where(exact, gap, 0).sum() / jnp.maximum(exact.sum(), 1)
    for _ in range(2):
        error, information, _ = (
            jnp.where(live, x, 0) for x in _censored(gap - common, side, noise)
        )
        common += error.sum() / jnp.maximum(information.sum(), 1)
    return common
