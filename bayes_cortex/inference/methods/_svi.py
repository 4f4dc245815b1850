"""Stochastic variational inference by NumPyro and Optax, on mini-batches of subjects.

The guide is normal in a `Preconditioner`'s coordinates, with a full covariance for the group and
for each subject. So a subject still depends on the group, as it does in the posterior.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import Array, Float, Int
from numpyro import infer

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Key
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._diagnostics import Wording, of_information
from bayes_cortex.inference._method import Method, Posterior, stage
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._preconditioner import Preconditioner

_CHUNK, _STEP_SIZE = 50, 0.03


@dataclasses.dataclass(frozen=True, kw_only=True)
class SVI(Method):
    """So many `steps` of Adam, each on `batch_size` subjects or on all; and then `draws`."""

    steps: int = 1000
    batch_size: int | None = None
    draws: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_size is not None:
            checks.count("batch_size", self.batch_size)

    @property
    def count(self) -> int:
        return self.draws

    def run(self, target: LogDensity, key: Key, label: str | None = None) -> Posterior:
        mode = self.mode(target, key, label)
        with stage(label, "svi", self.steps) as advance:
            return Posterior(self, mode, *_sample(target, mode, self, key, advance))

    def warnings(self, target: LogDensity, posterior: Posterior, words: Wording) -> Iterator[str]:
        yield from _of_losses(posterior.diagnostics["loss"])
        yield from of_information(target, posterior.mode, words)

    def failure(self, posterior: Posterior) -> str:
        is_unsettled = any(_of_losses(posterior.diagnostics["loss"]))
        return "The optimiser did not converge" if is_unsettled else ""


def _of_losses(losses: Float[np.ndarray, " steps"]) -> Iterator[str]:
    """Compare the last two quarters of the steps."""
    before, last = np.array_split(losses, 4)[2:]
    if not np.isfinite(last).all():
        yield "The variational loss is not finite at some steps. Use tighter priors, or nuts."
    elif before.mean() - last.mean() > 1 + 3 * np.sqrt((before.var() + last.var()) / len(last)):
        yield "The variational loss is still falling. Take more steps."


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
    target: LogDensity,
    preconditioner: Preconditioner,
    blocks: Int[Array, "subjects most"],
    offset: Array,
    options: SVI,
) -> infer.SVI:
    (shared, each), count = preconditioner.sizes(target), len(blocks)
    size = min(options.batch_size or count, count)

    def guide() -> None:
        if shared:
            _normal("shared", (shared,))
        with numpyro.plate("subjects", count, size):
            if each:
                _normal("own", (count, each))

    def model() -> None:
        top = _flat("shared", shared, ())
        with numpyro.plate("subjects", count, size) as rows:
            points, _, prior, priors = preconditioner.place_some(
                target, top, _flat("own", each, (size,)), rows
            )
            some = target.of_subjects(blocks[rows])
            terms = (some.total(points)[1] - offset[blocks[rows].ravel()]) * some.weights
            numpyro.factor("subject", terms.reshape(size, -1).sum(axis=1) + priors)
        numpyro.factor("prior", prior)

    optimiser = optax.adam(optax.cosine_decay_schedule(_STEP_SIZE, options.steps, 0.02))
    return infer.SVI(model, guide, optimiser, infer.Trace_ELBO())


@eqx.filter_jit
def _first_state(inputs: tuple[Any, ...], key: Key) -> Any:
    return _program(*inputs).init(key)


@eqx.filter_jit
def _advance(inputs: tuple[Any, ...], state: Any) -> Any:
    program = _program(*inputs)
    program.init(state.rng_key)  # This builds its transforms. Its state is not needed.
    state, losses = jax.lax.scan(lambda x, _: program.stable_update(x), state, length=_CHUNK)
    return state, losses, program.get_params(state)


@eqx.filter_jit
def _place(target: LogDensity, preconditioner: Preconditioner, positions: Array) -> Any:
    return jax.vmap(lambda position: preconditioner.place(target, position)[:2])(positions)


def _sample(
    target: LogDensity, mode: Mode, options: SVI, key: Key, advance: Callable[[int], None]
) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray]]:
    preconditioner, offset = (
        Preconditioner.around(mode),
        jnp.asarray(target.block_terms(mode.points), float),
    )
    inputs = target, preconditioner, jnp.asarray(target.blocks_by_subject()), offset, options
    state, losses = _first_state(inputs, key), []
    for _ in range(0, options.steps, _CHUNK):
        state, chunk, found = _advance(inputs, state)
        losses.append(np.asarray(chunk))
        advance(_CHUNK)
    random = checks.as_generator(key)

    def drawn(name: str) -> Float[np.ndarray, "draws coordinates"]:
        mean, root = (np.asarray(found[f"{name}_{part}"]) for part in ("mean", "root"))
        normals = random.normal(size=(options.draws, *mean.shape, 1))
        return np.asarray(mean + (root @ normals)[..., 0]).reshape(options.draws, -1)

    positions = np.hstack([drawn(name) for name in ("shared", "own") if f"{name}_mean" in found])
    placed = _place(target, preconditioner, jnp.asarray(positions, float))
    points, group = jax.tree.map(lambda leaf: np.asarray(leaf)[None], placed)
    return points, group, {"loss": np.concatenate(losses)}
