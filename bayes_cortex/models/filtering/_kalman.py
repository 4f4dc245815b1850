"""The Kalman filter and smoother: the exact twin of a linear system."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Gaussian
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Key, Numbers, Scalar, Tree
from bayes_cortex.core._weights import matmul
from bayes_cortex.engine._run import run
from bayes_cortex.models.filtering._operators import expm1
from bayes_cortex.models.filtering._samples import as_samples, checked_samples
from bayes_cortex.models.filtering._system import System

Matrix = Float[Array, "rows columns"]


class KalmanState(NamedTuple):
    belief: Gaussian
    started: Flag


def _sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    product = matmul(matmul(outer, inner), outer.T)
    return (product + product.T) / 2


def _seen(forecast: Gaussian, data: Array) -> tuple[Array, Matrix]:
    """The error and its covariance, with each missing channel made independent and errorless."""
    present = ~jnp.isnan(data)
    cov = jnp.where(
        present[:, None] & present[None], forecast.cov, jnp.eye(len(data), dtype=data.dtype)
    )
    return jnp.where(present, jnp.where(present, data, 0) - forecast.mean, 0), cov


def gaussian_surprise(forecast: Gaussian, data: Float[Array, " channels"]) -> Scalar:
    """-log of the density of the channels that are not NaN."""
    error, cov = _seen(forecast, data)
    constant = (~jnp.isnan(data)).sum().astype(data.dtype) * math.log(2 * math.pi)
    return (matmul(error, jnp.linalg.solve(cov, error)) + jnp.linalg.slogdet(cov)[1] + constant) / 2  # type: ignore[no-any-return]


class Kalman(Updater):
    """The exact filter for x' = transition x + drift + noise, and y = emission x + offset + noise.

    Observations are [steps, channels], with NaN where a sample is missing.

    Args:
        transition: [states, states].
        emission: [channels, states].
        process_cov: Of the noise in the states.
        noise_cov: Of the noise in the data.
        mean: Of the states at the first observation. The default is 0.
        cov: Likewise. The default is `process_cov`.
        drift: 0 by default, as is `offset`.
    """

    transition: Matrix
    emission: Matrix
    process_cov: Matrix
    noise_cov: Matrix
    mean: Float[Array, " states"]
    cov: Matrix
    drift: Float[Array, " states"]
    offset: Float[Array, " channels"]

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
        channels, states = checks.floats("emission", emission, 2).shape
        given = {
            "transition": (transition, (states, states)),
            "emission": (emission, (channels, states)),
            "process_cov": (process_cov, (states, states)),
            "noise_cov": (noise_cov, (channels, channels)),
            "mean": (mean, (states,)),
            "cov": (process_cov if cov is None else cov, (states, states)),
            "drift": (drift, (states,)),
            "offset": (offset, (channels,)),
        }
        for name, (value, shape) in given.items():
            array = checks.floats(
                name, np.zeros(shape) if value is None and len(shape) == 1 else value
            )
            checks.require_shape(name, array, shape, f"emission has shape {(channels, states)}")
            setattr(self, name, array)
            if not checks.is_traced(array):
                checks.require(name, array, np.isfinite(array), "must be finite")
                if name.endswith("cov"):
                    _require_covariance(name, np.asarray(array), strict=name == "noise_cov")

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
        spread = jnp.linalg.inv(jnp.eye(causes) - above_v)  # From each cause's own input to all.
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
        return KalmanState(Gaussian(self.mean, self.cov), jnp.zeros((), bool))

    def _ahead(self, belief: Gaussian) -> Gaussian:
        mean = matmul(self.transition, belief.mean) + self.drift
        return Gaussian(mean, _sandwich(self.transition, belief.cov) + self.process_cov)

    def step(self, state: KalmanState, observation: Tree) -> tuple[KalmanState, Output]:
        data = jnp.asarray(as_samples(observation).data, self.mean.dtype).reshape(len(self.offset))
        prior = select(state.started, self._ahead(state.belief), state.belief)
        forecast = Gaussian(
            matmul(self.emission, prior.mean) + self.offset,
            _sandwich(self.emission, prior.cov) + self.noise_cov,
        )
        error, cov = _seen(forecast, data)
        emission = jnp.where(jnp.isnan(data)[:, None], 0, self.emission)
        gain = jnp.linalg.solve(cov, matmul(emission, prior.cov)).T
        kept = jnp.eye(len(self.mean), dtype=gain.dtype) - matmul(gain, emission)
        # Joseph's form keeps the covariance positive semidefinite.
        belief = Gaussian(
            prior.mean + matmul(gain, error),
            _sandwich(kept, prior.cov) + _sandwich(gain, self.noise_cov),
        )
        return KalmanState(belief, jnp.ones((), bool)), Output(
            belief, gaussian_surprise(forecast, data)
        )

    def skip(self, state: KalmanState, observation: Tree) -> tuple[KalmanState, Output]:
        return self.step(state, jnp.full_like(self.offset, jnp.nan))

    def peek(self, state: KalmanState) -> Gaussian:
        return state.belief

    def smooth(self, observations: Any) -> Gaussian:
        """The belief at each step given all the observations (Rauch, Tung and Striebel)."""
        smoothed: Gaussian = _smooth(self, run(self, observations).belief)
        return smoothed

    def _prepare(self, observations: Tree, steps: Steps) -> Array:
        if as_samples(observations).causes is not None:
            raise checks.InputError("a Kalman filter takes no causes that vary in time")
        return checked_samples(observations, steps, len(self.offset), 0).data


@eqx.filter_jit
def _smooth(model: Kalman, filtered: Gaussian) -> Gaussian:
    def back(later: Gaussian, now: Gaussian) -> tuple[Gaussian, Gaussian]:
        ahead = model._ahead(now)
        gain = matmul(
            matmul(now.cov, model.transition.T), jnp.linalg.pinv(ahead.cov, hermitian=True)
        )
        belief = Gaussian(
            now.mean + matmul(gain, later.mean - ahead.mean),
            now.cov + _sandwich(gain, later.cov - ahead.cov),
        )
        return belief, belief

    last = jax.tree.map(lambda leaf: leaf[-1], filtered)
    return jax.lax.scan(back, model._ahead(last), filtered, reverse=True)[1]


def _require_covariance(name: str, matrix: np.ndarray, strict: bool) -> None:
    tolerance, least = 1e-5 * abs(matrix).max(), np.linalg.eigvalsh(matrix.astype(float)).min()
    if abs(matrix - matrix.T).max() > tolerance or (least <= 0 if strict else least < -tolerance):
        kind = "definite" if strict else "semidefinite"
        raise checks.InputError(f"{name} must be symmetric and positive {kind}")
