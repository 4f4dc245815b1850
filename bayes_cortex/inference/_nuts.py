"""NumPyro's No-U-Turn sampler, in coordinates where the posterior is close to a unit normal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer import NUTS
from numpyro.infer.util import ParamInfo

from bayes_cortex.core._checks import as_generator
from bayes_cortex.core._threads import threads
from bayes_cortex.core._types import Key, Scalar
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._problem import Problem

Position = Float[Array, " coordinates"]
Table = Float[Array, "rows size"]

_CHUNK = 25
_START_RANGE = 2.0
_DENSE_LIMIT = 20


class Settings(NamedTuple):
    chains: int
    warmup: int
    draws: int
    target_accept: float


class Draws(NamedTuple):
    """Each array begins [chains, draws]."""

    points: Float[np.ndarray, "chains draws rows size"]
    group: Float[np.ndarray, "chains draws two_sizes"] | None
    statistics: dict[str, np.ndarray]
    settings: Settings


class _Frame(eqx.Module):
    """A change of variables, taken from a mode. It alters the sampler's speed, not its target.

    Under partial pooling a subject is placed relative to its approximate conditional given the
    group. That is the centred form for a subject with much data and the non-centred form for one
    with little, so neither has a funnel.
    """

    centre: Table
    scale: Table
    slope: Table
    information: Table

    @classmethod
    def around(cls, mode: Mode) -> "_Frame":
        top = mode.group or mode
        variance = np.diagonal(top.covariance, axis1=1, axis2=2)
        information = np.diagonal(mode.information, axis1=1, axis2=2)
        slope = information * mode.points - mode.gradient
        parts = top.points, np.sqrt(np.minimum(variance, 2)), slope, information
        return cls(*(jnp.asarray(part, float) for part in parts))

    def place(self, problem: Problem, position: Position) -> tuple[Table, Array | None, Scalar]:
        """Return the points, the group, and the log prior density of `position`."""
        own, rest = jnp.split(position, [self.centre.size])
        top = self.centre + self.scale * own.reshape(self.centre.shape)
        if problem.pooling != "partial":
            return (
                top,
                None,
                jax.vmap(lambda point: problem.space.log_prior(point, True))(top).sum(),
            )
        mean, log_spread = jnp.split(top, 2, axis=1)
        spread = jnp.exp(log_spread)
        shrink = 1 / (1 + spread**2 * self.information)
        pull = shrink * spread * (self.slope - self.information * mean)
        standard = pull + jnp.sqrt(shrink) * rest.reshape(self.slope.shape)
        density = (jnp.log(shrink) - standard**2).sum() / 2 + problem.log_hyperprior(top[0], True)
        return mean + spread * standard, top[0], density


def _kernel(potential: Callable[[Position], Scalar], size: int, target_accept: float) -> NUTS:
    return NUTS(
        potential_fn=potential,
        step_size=0.5,
        dense_mass=size <= _DENSE_LIMIT,
        target_accept_prob=target_accept,
    )


def _potential(problem: Problem, frame: _Frame, offset: Array) -> Callable[[Position], Scalar]:
    def potential(position: Position) -> Scalar:
        points, _, density = frame.place(problem, position)
        # Measured from the mode block by block, the sum stays small enough for float32.
        return -(density + ((problem.total(points)[1] - offset) * problem.weights).sum())

    return potential


@eqx.filter_jit
def _place(problem: Problem, frame: _Frame, position: Position) -> Table:
    return frame.place(problem, position)[0]


@eqx.filter_jit
def _first_state(
    problem: Problem,
    frame: _Frame,
    position: Position,
    misfit: tuple[Scalar, Table],
    key: Key,
    settings: Settings,
) -> Any:
    """Start a chain from a known misfit and gradient, which saves compiling the likelihood."""

    def potential(position: Position) -> Scalar:
        points, _, density = frame.place(problem, position)
        return misfit[0] + jnp.vdot(misfit[1], points - jax.lax.stop_gradient(points)) - density

    kernel = _kernel(potential, len(position), settings.target_accept)
    state = kernel.init(key, settings.warmup, position)
    # Weak types would make the second chunk compile anew.
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, state)


@eqx.filter_jit
def _advance(problem: Problem, frame: _Frame, offset: Array, state: Any, settings: Settings) -> Any:
    kernel = _kernel(_potential(problem, frame, offset), len(state.z), settings.target_accept)
    # `init` also builds the kernel's functions. The state that it returns is not needed.
    kernel.init(
        state.rng_key, settings.warmup, ParamInfo(state.z, state.potential_energy, state.z_grad)
    )

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, (*frame.place(problem, state.z)[:2], statistics)

    return jax.lax.scan(step, state, length=_CHUNK)


def sample(
    problem: Problem,
    mode: Mode,
    settings: Settings,
    key: Key,
    advance: Callable[[int], None] = lambda amount: None,
) -> Draws:
    """Run the chains, each from up to two standard errors off the mode."""
    frame, at_mode = _Frame.around(mode), problem.block_terms(mode.points)
    offset = jnp.asarray(at_mode, float)
    size = frame.centre.size + (0 if mode.group is None else frame.slope.size)

    def start(start_key: Key, chain_key: Key) -> Any:
        position = jnp.asarray(as_generator(start_key).uniform(-_START_RANGE, _START_RANGE, size))
        misfit, gradient = problem.misfit(np.asarray(_place(problem, frame, position)))
        total = misfit.sum() + at_mode @ np.asarray(problem.weights)
        known = jnp.asarray(total, float), jnp.asarray(gradient, float)
        return _first_state(problem, frame, position, known, chain_key, settings)

    def move(state: Any) -> Any:
        state, chunk = _advance(problem, frame, offset, state, settings)
        return state, jax.device_get(chunk)

    states: Any = [start(*keys) for keys in jax.random.split(key, (settings.chains, 2))]
    length, rounds = settings.warmup + settings.draws, []
    with threads(settings.chains) as in_parallel:
        for done in range(0, length, _CHUNK):
            # The first round compiles, which should happen once.
            states, chunks = zip(*(in_parallel if done else map)(move, states), strict=True)
            rounds.append(jax.tree.map(lambda *chains: np.stack(chains), *chunks))
            advance(settings.chains * min(_CHUNK, length - done))
    points, group, statistics = jax.tree.map(
        lambda *parts: np.concatenate(parts, axis=1)[:, settings.warmup : length], *rounds
    )
    return Draws(points, group, statistics, settings)
