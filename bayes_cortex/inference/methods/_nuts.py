"""NumPyro's No-U-Turn sampler, in coordinates where the posterior is close to a unit normal.

The chains advance a few steps at a time, and not by `numpyro.infer.MCMC`, so that a long run shows
its progress and can be interrupted, and so that a second fit compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float
from numpyro import infer

from bayes_cortex.core._checks import InputError, as_generator
from bayes_cortex.core._types import Key, Scalar
from bayes_cortex.engine._devices import gathered
from bayes_cortex.engine._threads import threads
from bayes_cortex.inference import _arviz
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._diagnostics import EFFECTIVE_DRAWS, Wording, of_information, some
from bayes_cortex.inference._method import Method, Posterior, Scores, stage
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._preconditioner import Position, Preconditioner, Table
from bayes_cortex.inference._summary import Statistics, by_quantity

_CHUNK = 25
_START_RANGE = 2.0
_DENSE_LIMIT = 20
_R_HAT, _UNMIXED = 1.01, 1.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class NUTS(Method):
    """So many `chains`, each of `warmup` steps and then `draws`, begun around the mode."""

    chains: int = 4
    warmup: int = 300
    draws: int = 1000
    target_accept: float = 0.8

    leaves_out: ClassVar[tuple[str, ...]] = ("block",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.target_accept < 1:
            raise InputError(f"target_accept is {self.target_accept}, but must lie between 0 and 1")

    @property
    def count(self) -> int:
        return self.chains * (self.warmup + self.draws)

    def run(self, target: LogDensity, key: Key, label: str | None = None) -> Posterior:
        """Devices share the chains if there are enough of them, and else the blocks."""
        mode, mesh = self.mode(target, key, label), target.likelihood.mesh
        if mesh is not None and self.chains >= mesh.size:
            target = target.on(None)
        else:
            mesh = None
        with stage(label, "nuts", self.count) as advance:
            return Posterior(self, mode, *_sample(target, mode, self, key, advance, mesh))

    def warnings(self, target: LogDensity, posterior: Posterior, words: Wording) -> Iterator[str]:
        diverging, summary = posterior.diagnostics["diverging"], words.summary()
        if diverging.any():
            yield (
                f"{diverging.sum()} of {diverging.size} draws diverged, so the posterior may be "
                "biased. Raise target_accept, or use tighter priors."
            )
        pairs = zip(summary["parameter"], summary["subject"], strict=True)
        names = np.array([name if who is None else f"{name} of {who}" for name, who in pairs])
        if (bad := summary["r_hat"] > _R_HAT).any():
            yield (
                f"The chains disagree about {some(names[bad])} (R-hat up to "
                f"{summary['r_hat'].max():.3f}, above {_R_HAT}). Take more warmup and draws."
            )
        if (bad := ~(summary["ess_bulk"] >= EFFECTIVE_DRAWS)).any():
            yield (
                f"There are fewer than {EFFECTIVE_DRAWS} effective draws of {some(names[bad])}, "
                "so the intervals are rough. Take more draws."
            )
        yield from of_information(target, posterior.mode, words)

    def failure(self, posterior: Posterior) -> str:
        flat = posterior.points.reshape(*posterior.points.shape[:2], -1)
        is_unmixed = (_arviz.convergence(flat)["r_hat"] > _UNMIXED).any()
        has_failed = is_unmixed or posterior.diagnostics["diverging"].any()
        return "The chains diverged or did not mix" if has_failed else ""

    def columns(
        self, posterior: Posterior, draws: Mapping[str, np.ndarray], own: Callable[[str], bool]
    ) -> Statistics:
        return by_quantity(_arviz.convergence, draws)

    def sample_stats(self, posterior: Posterior) -> dict[str, Float[np.ndarray, "chains draws"]]:
        return {
            **posterior.diagnostics,
            "tree_depth": np.frexp(posterior.diagnostics["n_steps"])[1],
        }

    def leave_out(
        self, target: LogDensity, posterior: Posterior, unit: str, key: Key
    ) -> tuple[Scores, str]:
        """By Pareto-smoothed importance sampling."""
        terms = self.block_terms(target, posterior)[..., target.likelihood.sizes > 0]
        scores, shapes, limit = _arviz.loo(terms)
        if not (bad := int((~(shapes <= limit)).sum())):
            return scores, ""
        return scores, (
            f"PSIS-LOO is unreliable for {bad} of {len(scores)} blocks (Pareto k above "
            f"{limit:.2f}). Compare by kfold instead."
        )


def _kernel(potential: Callable[[Position], Scalar], size: int, target_accept: float) -> infer.NUTS:
    return infer.NUTS(
        potential_fn=potential,
        step_size=0.5,
        dense_mass=size <= _DENSE_LIMIT,
        target_accept_prob=target_accept,
    )


def _potential(
    target: LogDensity, preconditioner: Preconditioner, offset: Array
) -> Callable[[Position], Scalar]:
    def potential(position: Position) -> Scalar:
        points, _, density = preconditioner.place(target, position)
        # Measured from the mode block by block, the sum stays small enough for float32.
        return -(density + ((target.total(points)[1] - offset) * target.weights).sum())

    return jax.jit(potential)  # The kernel's `init` and `sample` then share one trace.


@eqx.filter_jit
def _place(target: LogDensity, preconditioner: Preconditioner, position: Position) -> Table:
    return preconditioner.place(target, position)[0]


@eqx.filter_jit
def _first_state(
    target: LogDensity,
    preconditioner: Preconditioner,
    position: Position,
    known: tuple[Scalar, Table],
    key: Key,
    options: NUTS,
) -> Any:
    """Start a chain from a known likelihood and gradient, which saves compiling the likelihood."""

    def potential(position: Position) -> Scalar:
        points, _, density = preconditioner.place(target, position)
        return known[0] + (known[1] * (points - jax.lax.stop_gradient(points))).sum() - density

    kernel = _kernel(potential, len(position), options.target_accept)
    state = kernel.init(key, options.warmup, position)
    # Weak types would make the second chunk compile anew.
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, state)


@eqx.filter_jit
def _advance(
    target: LogDensity, preconditioner: Preconditioner, offset: Array, state: Any, options: NUTS
) -> Any:
    kernel = _kernel(
        _potential(target, preconditioner, offset), len(state.z), options.target_accept
    )
    # `init` also builds the kernel's functions. The state that it returns is not needed.
    kernel.init(state.rng_key, options.warmup, state.z)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, (*preconditioner.place(target, state.z)[:2], statistics)

    return jax.lax.scan(step, state, length=_CHUNK)


@eqx.filter_jit
def _advance_all(
    mesh: Mesh, inputs: tuple[LogDensity, Preconditioner, Array], states: Any, options: NUTS
) -> Any:
    """Each device takes its share of the chains, in turn."""
    return gathered(mesh, partial(jax.lax.map, lambda x: _advance(*inputs, x, options)), states)


def _sample(
    target: LogDensity,
    mode: Mode,
    options: NUTS,
    key: Key,
    advance: Callable[[int], None],
    mesh: Mesh | None = None,
) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray]]:
    """Run the chains, each from up to two standard errors off the mode, and split over `mesh`."""
    preconditioner, at_mode = Preconditioner.around(mode), target.block_terms(mode.points)
    offset = jnp.asarray(at_mode, float)
    shared, each = preconditioner.sizes(target)
    size = shared + each * target.rows

    def start(start_key: Key, chain_key: Key) -> Any:
        position = jnp.asarray(as_generator(start_key).uniform(-_START_RANGE, _START_RANGE, size))
        values, gradient = target.neg_log_likelihood(
            np.asarray(_place(target, preconditioner, position))
        )
        total = values.sum() + at_mode @ np.asarray(target.weights)
        known = jnp.asarray(total, float), jnp.asarray(gradient, float)
        return _first_state(target, preconditioner, position, known, chain_key, options)

    def move(state: Any) -> Any:
        state, chunk = _advance(target, preconditioner, offset, state, options)
        return state, jax.device_get(chunk)

    states: Any = [start(*keys) for keys in jax.random.split(key, (options.chains, 2))]
    length, rounds = options.warmup + options.draws, []
    if mesh is not None:
        states = jax.tree.map(lambda *chains: jnp.stack(chains), *states)
    # Programs that each need every device must not overlap.
    with threads(options.chains if target.likelihood.mesh is None else 1) as in_parallel:
        for done in range(0, length, _CHUNK):
            if mesh is not None:
                states, chunk = _advance_all(
                    mesh, (target, preconditioner, offset), states, options
                )
                rounds.append(jax.device_get(chunk))
            else:  # The first round compiles, which should happen once.
                states, chunks = zip(*(in_parallel if done else map)(move, states), strict=True)
                rounds.append(jax.tree.map(lambda *chains: np.stack(chains), *chunks))
            advance(options.chains * min(_CHUNK, length - done))
    points, group, statistics = jax.tree.map(
        lambda *parts: np.concatenate(parts, axis=1)[:, options.warmup : length], *rounds
    )
    return points, group, statistics
