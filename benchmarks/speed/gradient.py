"""Value and gradient of a per-subject likelihood the size of Foucault and Meyniel's study.

Eq. 5.4 with 40 states; 96 subjects of 15 blocks of 75 trials; a gamma and a sigma for each. Ours
is the function that `bc.fit` hands to its optimiser. The baseline is the plain way to write it: a
log-space `vmap` of `scan`, in reverse mode.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bayes_cortex as bc
from bayes_cortex.fitting._free import space_of
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.study._lay_out import study_of
from benchmarks.measure import Figures, peak_gb, race

SUBJECTS, BLOCKS, TRIALS = 96, 15, 75


def _work(subjects: int, seed: int) -> tuple[bc.Overreaction, bc.Trials, np.ndarray]:
    model = bc.Overreaction(bc.tasks.coin(0.1, 0.9, 40), gamma=0.06)
    trials = bc.simulate(
        model, subjects=subjects, blocks=BLOCKS, trials=TRIALS, hazard=0.05, seed=seed
    )
    return model, trials, np.random.default_rng(seed).normal([-2.5, -2], [1, 0.3], (subjects, 2))


def _ours(model: bc.Overreaction, trials: bc.Trials, points: np.ndarray) -> Callable[[], Any]:
    study = study_of(model, trials, bc.GaussianReport())
    space, _ = space_of(study, None, (), None)
    target = LogDensity(study, space, None, points, jnp.ones(len(study.subject)), "none")
    return partial(target.neg_log_likelihood, points)


def _plain(model: bc.Overreaction, trials: bc.Trials, points: np.ndarray) -> Callable[[], Any]:
    world, frame = model.world, trials.to_frame()
    table = jnp.log(world.emission.T)
    data = [
        jnp.asarray(frame[name].to_numpy().reshape(-1, TRIALS))
        for name in ("observation", "response")
    ]

    def block(point: jax.Array, observations: jax.Array, responses: jax.Array) -> jax.Array:
        gamma, sigma = jax.nn.sigmoid(point[0]), jnp.exp(point[1])

        def step(belief: jax.Array, symbol: jax.Array) -> tuple[jax.Array, jax.Array]:
            belief = jnp.logaddexp(
                jnp.log1p(-gamma) + jax.nn.log_softmax(belief + table[symbol]),
                jnp.log(gamma) + jax.nn.log_softmax(table[symbol]),
            )
            return belief, jnp.exp(belief) @ world.values

        means = jax.lax.scan(step, jnp.log(world.prior), observations)[1]
        return jax.scipy.stats.norm.logpdf(responses, means, sigma).sum()

    @jax.jit
    @jax.value_and_grad
    def misfit(points: jax.Array, *data: jax.Array) -> jax.Array:
        return -jax.vmap(block)(jnp.repeat(points, BLOCKS, axis=0), *data).sum()

    at = jnp.asarray(points)
    return lambda: misfit(at, *data)


def _alone(subjects: int, seed: int) -> Any:
    return _ours(*_work(subjects, seed))()


def measure(seed: int, runs: int = 25) -> Figures:
    work = _work(SUBJECTS, seed)
    ours, plain = _ours(*work), _plain(*work)
    times = race(
        {"ours": ours, "plain": plain, "tenfold": _ours(*_work(10 * SUBJECTS, seed))}, runs
    )
    (values, gradient), expected = ours(), plain()
    np.testing.assert_allclose(values.sum(), expected[0], rtol=1e-5)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-3, atol=1e-2)
    return {
        "speedup": times["plain"].seconds / times["ours"].seconds,
        "ms": 1e3 * times["ours"].seconds,
        "baseline_ms": 1e3 * times["plain"].seconds,
        "time_ratio_10x": times["tenfold"].seconds / times["ours"].seconds,
        "compile_seconds": times["ours"].compile_seconds,
        "peak_gb": peak_gb(_alone, SUBJECTS, seed),
        "peak_gb_10x": peak_gb(_alone, 10 * SUBJECTS, seed),
    }
