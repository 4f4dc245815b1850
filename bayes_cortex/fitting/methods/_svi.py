"""Stochastic variational inference by NumPyro and Optax, on mini-batches of subjects.

The guide is normal in the coordinates of a `Frame`, with a full covariance for the group and for
each subject. So a subject still depends on the group, as it does in the posterior.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import Array, Float, Int
from numpyro.infer import SVI, Trace_ELBO

from bayes_cortex.core._checks import as_generator
from bayes_cortex.core._types import Key
from bayes_cortex.fitting._draws import Draws, Settings
from bayes_cortex.fitting._frame import Frame
from bayes_cortex.fitting._job import Found, Job
from bayes_cortex.fitting._modes import Mode
from bayes_cortex.fitting._problem import Problem

_CHUNK, _STEP_SIZE = 50, 0.03


def _normal(name: str, shape: tuple[int, ...]) -> None:
    unit = jnp.broadcast_to(jnp.eye(shape[-1]), (*shape, shape[-1]))
    mean = numpyro.param(f"{name}_mean", jnp.zeros(shape), event_dim=1)
    root = numpyro.param(
        f"{name}_root", unit, constraint=dist.constraints.lower_cholesky, event_dim=2
    )
    numpyro.sample(name, dist.MultivariateNormal(mean, scale_tril=root))


def _flat(name: str, size: int, rows: tuple[int, ...]) -> Any:
    if not size:
        return jnp.zeros((*rows, 0))
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real_vector, (), (size,)))


def _program(
    problem: Problem,
    frame: Frame,
    blocks: Int[Array, "subjects most"],
    offset: Array,
    how: Settings,
) -> SVI:
    (shared, each), count = frame.sizes(problem), len(blocks)
    size = min(how.batch_size or count, count)

    def guide() -> None:
        if shared:
            _normal("shared", (shared,))
        with numpyro.plate("subjects", count, size):
            if each:
                _normal("own", (count, each))

    def model() -> None:
        top = _flat("shared", shared, ())
        with numpyro.plate("subjects", count, size) as rows:
            points, _, prior, priors = frame.place_some(
                problem, top, _flat("own", each, (size,)), rows
            )
            some = problem.of_subjects(blocks[rows])
            terms = (some.total(points)[1] - offset[blocks[rows].ravel()]) * some.weights
            numpyro.factor("subject", terms.reshape(size, -1).sum(axis=1) + priors)
        numpyro.factor("prior", prior)

    optimiser = optax.adam(optax.cosine_decay_schedule(_STEP_SIZE, how.steps, 0.02))
    return SVI(model, guide, optimiser, Trace_ELBO())


@eqx.filter_jit
def _first_state(inputs: tuple[Any, ...], key: Key) -> Any:
    return _program(*inputs).init(key)


@eqx.filter_jit
def _advance(inputs: tuple[Any, ...], state: Any) -> Any:
    program = _program(*inputs)
    program.init(
        state.rng_key
    )  # This builds its transforms. The state that it returns is not needed.
    state, losses = jax.lax.scan(lambda x, _: program.stable_update(x), state, length=_CHUNK)
    return state, losses, program.get_params(state)


@eqx.filter_jit
def _place(problem: Problem, frame: Frame, positions: Array) -> Any:
    return jax.vmap(lambda position: frame.place(problem, position)[:2])(positions)


def run(problem: Problem, job: Job) -> Found:
    mode = job.maximise(problem, "unconstrained")
    with job.progress("svi", job.settings.steps) as advance:
        return Found(mode, _sample(problem.on(job.mesh), mode, job.settings, job.key, advance))


def _sample(
    problem: Problem, mode: Mode, how: Settings, key: Key, advance: Callable[[int], None]
) -> Draws:
    frame, offset = Frame.around(mode), jnp.asarray(problem.block_terms(mode.points), float)
    inputs = problem, frame, jnp.asarray(problem.blocks_by_subject()), offset, how
    state, losses = _first_state(inputs, key), []
    for _ in range(0, how.steps, _CHUNK):
        state, chunk, found = _advance(inputs, state)
        losses.append(np.asarray(chunk))
        advance(_CHUNK)
    random = as_generator(key)

    def drawn(name: str) -> Float[np.ndarray, "draws coordinates"]:
        mean, root = (np.asarray(found[f"{name}_{part}"]) for part in ("mean", "root"))
        normals = random.normal(size=(how.draws, *mean.shape, 1))
        return np.asarray(mean + (root @ normals)[..., 0]).reshape(how.draws, -1)

    positions = np.hstack([drawn(name) for name in ("shared", "own") if f"{name}_mean" in found])
    placed = _place(problem, frame, jnp.asarray(positions, float))
    points, group = jax.tree.map(lambda leaf: np.asarray(leaf)[None], placed)
    return Draws(points, group, {"loss": np.concatenate(losses)})
