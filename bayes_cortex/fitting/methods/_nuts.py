"""NumPyro's No-U-Turn sampler, in coordinates where the posterior is close to a unit normal."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array
from numpyro.infer import NUTS
from numpyro.infer.util import ParamInfo

from bayes_cortex.core._checks import as_generator
from bayes_cortex.core._types import Key, Scalar
from bayes_cortex.engine._devices import gathered
from bayes_cortex.engine._threads import threads
from bayes_cortex.fitting._draws import Draws, Settings
from bayes_cortex.fitting._frame import Frame, Position, Table
from bayes_cortex.fitting._job import Found, Job
from bayes_cortex.fitting._modes import Mode
from bayes_cortex.fitting._problem import Problem

_CHUNK = 25
_START_RANGE = 2.0
_DENSE_LIMIT = 20


def _kernel(potential: Callable[[Position], Scalar], size: int, target_accept: float) -> NUTS:
    return NUTS(
        potential_fn=potential,
        step_size=0.5,
        dense_mass=size <= _DENSE_LIMIT,
        target_accept_prob=target_accept,
    )


def _potential(problem: Problem, frame: Frame, offset: Array) -> Callable[[Position], Scalar]:
    def potential(position: Position) -> Scalar:
        points, _, density = frame.place(problem, position)
        # Measured from the mode block by block, the sum stays small enough for float32.
        return -(density + ((problem.total(points)[1] - offset) * problem.weights).sum())

    return potential


@eqx.filter_jit
def _place(problem: Problem, frame: Frame, position: Position) -> Table:
    return frame.place(problem, position)[0]


@eqx.filter_jit
def _first_state(
    problem: Problem,
    frame: Frame,
    position: Position,
    misfit: tuple[Scalar, Table],
    key: Key,
    settings: Settings,
) -> Any:
    """Start a chain from a known misfit and gradient, which saves compiling the likelihood."""

    def potential(position: Position) -> Scalar:
        points, _, density = frame.place(problem, position)
        return misfit[0] + (misfit[1] * (points - jax.lax.stop_gradient(points))).sum() - density

    kernel = _kernel(potential, len(position), settings.target_accept)
    state = kernel.init(key, settings.warmup, position)
    # Weak types would make the second chunk compile anew.
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, state)


@eqx.filter_jit
def _advance(problem: Problem, frame: Frame, offset: Array, state: Any, settings: Settings) -> Any:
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


@eqx.filter_jit
def _advance_all(
    mesh: Mesh, inputs: tuple[Problem, Frame, Array], states: Any, settings: Settings
) -> Any:
    """Each device takes its share of the chains, in turn."""
    return gathered(mesh, partial(jax.lax.map, lambda x: _advance(*inputs, x, settings)), states)


def run(problem: Problem, job: Job) -> Found:
    """Devices share the chains if there are enough of them, and else the blocks."""
    mode, how = job.maximise(problem, "unconstrained"), job.settings
    chains = job.mesh if job.mesh is not None and how.chains >= job.mesh.size else None
    problem = problem.on(job.mesh) if chains is None else problem
    with job.progress("nuts", how.chains * (how.warmup + how.draws)) as advance:
        return Found(mode, _sample(problem, mode, how, job.key, advance, chains))


def _sample(
    problem: Problem,
    mode: Mode,
    settings: Settings,
    key: Key,
    advance: Callable[[int], None],
    mesh: Mesh | None = None,
) -> Draws:
    """Run the chains, each from up to two standard errors off the mode, and split over `mesh`."""
    frame, at_mode = Frame.around(mode), problem.block_terms(mode.points)
    offset = jnp.asarray(at_mode, float)
    shared, each = frame.sizes(problem)
    size = shared + each * problem.rows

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
    if mesh is not None:
        states = jax.tree.map(lambda *chains: jnp.stack(chains), *states)
    # Programs that each need every device must not overlap.
    with threads(settings.chains if not problem.is_split else 1) as in_parallel:
        for done in range(0, length, _CHUNK):
            if mesh is not None:
                states, chunk = _advance_all(mesh, (problem, frame, offset), states, settings)
                rounds.append(jax.device_get(chunk))
            else:  # The first round compiles, which should happen once.
                states, chunks = zip(*(in_parallel if done else map)(move, states), strict=True)
                rounds.append(jax.tree.map(lambda *chains: np.stack(chains), *chunks))
            advance(settings.chains * min(_CHUNK, length - done))
    points, group, statistics = jax.tree.map(
        lambda *parts: np.concatenate(parts, axis=1)[:, settings.warmup : length], *rounds
    )
    return Draws(points, group, statistics)
