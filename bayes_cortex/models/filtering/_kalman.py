"""The Kalman filter and smoother: the exact twin of a linear system."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import Associative, Checks
from bayes_cortex.core._beliefs import Gaussian
from bayes_cortex.core._contract import Output
from bayes_cortex.core._labelled import Labels
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps, as_arrays, select, steps_of
from bayes_cortex.core._types import Flag, Key, Numbers, Tree
from bayes_cortex.core._weights import matmul
from bayes_cortex.models.filtering._composed import Span, agree, beliefs_before
from bayes_cortex.models.filtering._linalg import inverted
from bayes_cortex.models.filtering._operators import expm1
from bayes_cortex.models.filtering._roots import Matrix, Spread, apply, condition, observe, product
from bayes_cortex.models.filtering._samples import as_samples, checked_samples
from bayes_cortex.models.filtering._system import System


class KalmanState(NamedTuple):
    """`spread` is what is carried on. The belief's covariance is its square.

    It is None only in a state that was saved in format 1.
    """

    belief: Gaussian
    started: Flag
    spread: Spread | None


def _sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    product = matmul(matmul(outer, inner), outer.T)
    return (product + product.T) / 2


class Kalman(Associative, Checks):
    """The exact filter for x' = transition x + drift + noise, and y = emission x + offset + noise.

    Observations are [steps, channels], with NaN where a sample is missing. The filter carries a
    square root of the covariance, so scales may be mixed, priors vague, and `process_cov` and `cov`
    singular. pandas arguments are matched by their labels.

    Args:
        transition: [states, states].
        emission: [channels, states].
        process_cov: Of the noise in the states.
        noise_cov: Of the noise in the data.
        mean: Of the states at the first observation. The default is 0.
        cov: Likewise. The default is `process_cov`.
        drift: 0 by default, as is `offset`.
    """

    transition: Matrix = parameter("real")
    emission: Matrix = parameter("real")
    process_cov: Matrix = parameter("covariance")
    noise_cov: Matrix = parameter("covariance")
    mean: Float[Array, " states"] = parameter("real")
    cov: Matrix = parameter("covariance")
    drift: Float[Array, " states"] = parameter("real")
    offset: Float[Array, " channels"] = parameter("real")

    def __init__(
        self,
        transition: Numbers,
        emission: Numbers,
        process_cov: Numbers,
        noise_cov: Numbers,
        *,
        mean: Numbers = None,
        cov: Numbers = None,
        drift: Numbers = None,
        offset: Numbers = None,
    ) -> None:
        given = {
            "transition": (transition, "states", "states"),
            "emission": (emission, "channels", "states"),
            "process_cov": (process_cov, "states", "states"),
            "noise_cov": (noise_cov, "channels", "channels"),
            "mean": (mean, "states"),
            "cov": (process_cov if cov is None else cov, "states", "states"),
            "drift": (drift, "states"),
            "offset": (offset, "channels"),
        }
        channels, states = checks.floats("emission", emission, 2).shape
        labels, sizes = Labels(), {"channels": channels, "states": states}
        for name, (value, *axes) in given.items():
            shape = tuple(sizes[axis] for axis in axes)
            value = np.zeros(shape) if value is None and len(shape) == 1 else value
            array = checks.floats(name, labels(name, value, *axes))
            checks.require_shape(name, array, shape, f"emission has shape {(channels, states)}")
            setattr(self, name, array)
        checks.require_covariance("noise_cov", self.noise_cov, definite=True)

    @classmethod
    def of(cls, system: System) -> "Kalman":
        """The twin of a linear system, with each noise white and held over a step.

        The first guess of the states is taken to be exact at the first sample.
        """
        if not isinstance(system, System) or not system._is_linear() or not system._sizes[0]:
            raise checks.InputError(
                "a Kalman twin needs a linear System with states and fixed precisions"
            )
        (states, causes), channels = system._sizes, system.channels
        zeros = jnp.zeros(states), jnp.zeros(causes)
        value = system._evaluate(*zeros, {})
        (g_x, g_v), (f_x, f_v) = jax.jacfwd(lambda x, v: system._evaluate(x, v, {})[:2], (0, 1))(
            *zeros
        )
        top = jnp.broadcast_to(
            jnp.asarray(system.cause_mean, float), system.levels[-1].causes.shape
        )
        above_x, above_v = (jnp.pad(x[channels:], [(0, len(top)), (0, 0)]) for x in (g_x, g_v))
        spread = inverted(jnp.eye(causes) - above_v)  # From each cause's own input to all.
        steady = matmul(spread, jnp.concatenate([value.g[channels:], top]))
        direct, inward = matmul(g_v[:channels], spread), matmul(f_v, spread)
        if not checks.is_traced(direct) and np.any(matmul(abs(direct), abs(inward).T)):
            raise checks.InputError(
                "a cause reaches both the data and a flow, so it has no Kalman twin"
            )

        rates = jnp.concatenate([f_x + matmul(inward, above_x), jnp.eye(states)], axis=1)
        transition, held = jnp.split(
            expm1(jnp.pad(rates, [(0, states), (0, 0)]))[:states], 2, axis=1
        )
        transition += jnp.eye(states)
        noise, cause, flow = map(
            jnp.diag, jnp.split(jnp.exp(-value.log_precisions), [channels, channels + causes])
        )
        drift = matmul(held, value.f + matmul(f_v, steady))
        return cls(
            transition,
            g_x[:channels] + matmul(direct, above_x),
            _sandwich(held, _sandwich(inward, cause) + flow),
            noise + _sandwich(direct, cause),
            mean=system._start()[0],
            cov=jnp.zeros_like(transition),
            drift=drift,
            offset=value.g[:channels] + matmul(g_v[:channels], steady),
        )

    def init(self, key: Key) -> KalmanState:
        return KalmanState(Gaussian(self.mean, self.cov), jnp.zeros((), bool), Spread.of(self.cov))

    def resumed(self, state: KalmanState) -> KalmanState:
        if not isinstance(state, KalmanState) or state.spread is not None:
            return state
        roots = jnp.vectorize(lambda cov: tuple(Spread.of(cov)), signature="(n,n)->(n,n),(n,n)")
        return state._replace(spread=Spread(*roots(state.belief.cov)))

    def _ahead(self, mean: Float[Array, " states"]) -> Float[Array, " states"]:
        return apply(self.transition, mean) + self.drift

    def _error(self, data: Array, mean: Float[Array, " states"]) -> Float[Array, " channels"]:
        return jnp.where(jnp.isnan(data), 0, data) - self.offset - apply(self.emission, mean)

    def step(self, state: KalmanState, observation: Tree) -> tuple[KalmanState, Output]:
        data = jnp.asarray(as_samples(observation).data, self.mean.dtype).reshape(len(self.offset))
        spread = state.spread or Spread.of(state.belief.cov)
        unmoved = spread.plus(Spread.from_root(jnp.zeros_like(self.cov)))
        moved = spread.through(self.transition).plus(Spread.of(self.process_cov))
        mean, prior = select(
            state.started, (self._ahead(state.belief.mean), moved), (state.belief.mean, unmoved)
        )
        noise, error = Spread.of(self.noise_cov), self._error(data, mean)
        change, spread, surprise = observe(prior, self.emission, noise, error, ~jnp.isnan(data))
        belief = Gaussian(mean + change, spread.cov)
        return KalmanState(belief, jnp.ones((), bool), spread), Output(belief, surprise)

    def skip(self, state: KalmanState, observation: Tree) -> tuple[KalmanState, Output]:
        return self.step(state, jnp.full_like(self.offset, jnp.nan))

    def peek(self, state: KalmanState) -> Gaussian:
        return state.belief

    @property
    def composed_size(self) -> int:
        return max(self.emission.shape)

    def all_states(self, state: KalmanState, data: Array, real: Array, seen: Array) -> KalmanState:
        started = state.started | (jnp.cumsum(real) > real.astype(int))
        move = Span.of_move(self.transition, self.drift, self.process_cov)
        stay = jax.tree.map(jnp.zeros_like, move)
        stay = stay._replace(slope=jnp.eye(len(self.mean), dtype=self.mean.dtype))

        def span(sample: Array, moves: Flag, seen: Flag) -> Span:
            values = sample.astype(self.mean.dtype) - self.offset
            read = Span.of_sample(self.emission, self.noise_cov, values, seen & ~jnp.isnan(values))
            return Span.then(select(moves, move, stay), read)

        beliefs = beliefs_before(state.belief, jax.vmap(span)(data, real & started, real & seen))
        return KalmanState(beliefs, started, jax.vmap(Spread.of)(beliefs.cov))

    def agree(self, first: KalmanState, second: KalmanState) -> Flag:
        return agree(first.belief, second.belief)

    def smooth(self, observations: Any) -> Gaussian:
        """The belief at each step given all the observations."""
        observations = as_arrays(observations)
        data = self.prepare(observations, steps_of(observations, 1, None, None))
        smoothed: Gaussian = _smooth(self, data)
        return smoothed

    def prepare(self, observations: Tree, steps: Steps) -> Array:
        if as_samples(observations).causes is not None:
            raise checks.InputError("a Kalman filter takes no causes that vary in time")
        return checked_samples(observations, steps, len(self.offset), 0).data


@eqx.filter_jit
def _smooth(model: Kalman, data: Float[Array, "steps channels"]) -> Gaussian:
    """The two-filter smoother, which inverts no covariance of the states.

    Going back, all later samples are kept as a few rows [slopes, value]. Each is an observation,
    with unit noise, of how far the states are from their filtered mean.
    """
    size, dtype = len(model.mean) + 1, model.mean.dtype
    process, noise = Spread.of(model.process_cov), Spread.of(model.noise_cov)
    unit = Spread.from_root(jnp.eye(size, dtype=dtype))

    def forward(state: KalmanState, sample: Array) -> tuple[KalmanState, Any]:
        after = model.step(state, sample)[0]
        return after, (after.belief.mean, after.spread, model._ahead(state.belief.mean), sample)

    def whitened(slopes: Matrix, values: Array, spread: Spread) -> Matrix:
        return condition(spread, jnp.column_stack([slopes, values]), len(values)).standardised

    def back(later: Matrix, now: Any) -> tuple[Matrix, Gaussian]:
        mean, spread, predicted, sample = now
        change, spread, _ = observe(spread, later[:, :-1], unit, later[:, -1], jnp.ones(size, bool))
        own = whitened(model.emission, model._error(sample, mean), noise.only(~jnp.isnan(sample)))
        rows = Spread.from_root(jnp.concatenate([later, own]).T).square().root.T
        slopes, values = rows[:, :-1], rows[:, -1] + apply(rows[:, :-1], mean - predicted)
        earlier = whitened(
            product(slopes, model.transition), values, process.through(slopes).plus(unit)
        )
        return earlier, Gaussian(mean + change, spread.cov)

    filtered = jax.lax.scan(forward, model.init(jax.random.key(0)), data.astype(dtype))[1]
    return jax.lax.scan(back, jnp.zeros((size, size), dtype), filtered, reverse=True)[1]
