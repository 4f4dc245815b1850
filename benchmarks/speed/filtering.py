"""Generalized filtering: against SPM12, against the Kalman filter, and against plain JAX.

The plain version takes every Jacobian by autodiff and one `expm` a step, in float64, and gives the
same means and covariances. Times are for 2,048 samples of the linear and of the Lorenz model.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures, peak_gb, race
from benchmarks.papers import spm

F = bc.filtering
LENGTH, CHUNK = 2048, 10_000


def plain(model: F.GeneralizedFilter) -> Any:
    """For one level with fixed precisions and a prior mean of 0."""
    system, n, d = model.system, model.order + 1, model.cause_order + 1
    (level,), ny = system.levels, system.channels
    nx, nv, p = len(level.states), len(level.causes), jax.tree.map(jnp.asarray, system.parameters)
    logs = [
        np.full(size, value)
        for size, value in (
            (ny, level.log_precision),
            (nv, system.cause_log_precision),
            (nx, level.flow_log_precision),
        )
    ]
    precision = jnp.kron(
        F.temporal_precision(n - 1, system.smoothness), np.diag(np.exp(np.concatenate(logs)))
    )
    motion = jax.scipy.linalg.block_diag(
        *(np.kron(np.eye(k, k=1), np.eye(m)) for k, m in ((n, ny), (n, nx), (d, nv)))
    )
    first = n * ny

    def errors(a: Any) -> Any:
        y, x = a[:first].reshape(n, ny), a[first : first + n * nx].reshape(n, nx)
        v = jnp.pad(a[first + n * nx :].reshape(d, nv), [(0, n - d), (0, 0)])

        def both(x: Any, v: Any) -> Any:
            return jnp.concatenate(
                [jnp.atleast_1d(level.g(x, v, p)), jnp.zeros(nv), level.f(x, v, p)]
            )

        by_x, by_v = jax.lax.stop_gradient(jax.jacfwd(both, (0, 1))(x[0], v[0]))
        predicted = (x @ by_x.T + v @ by_v.T).at[0].set(both(x[0], v[0]))
        return jnp.concatenate([y, v, jnp.pad(x[1:], [(0, 1), (0, 0)])], axis=1) - predicted

    def step(u: Any, y: Any) -> Any:
        a = jnp.concatenate([y.ravel(), u])
        slopes = jax.jacfwd(lambda a: errors(a).ravel())(a)
        weighted = slopes[:, first:].T @ precision
        flow = (motion @ a).at[first:].add(-weighted @ errors(a).at[-1, -nx:].set(0).ravel())
        rates = motion.at[first:].add(-weighted @ slopes)
        whole = jnp.pad(jnp.column_stack([flow, rates]), [(1, 0), (0, 0)])
        change = jax.scipy.linalg.expm(whole, max_squarings=64)[1 + first :, 0]
        curvature = weighted @ slopes[:, first:]
        ridge = len(u) * jnp.spacing(abs(curvature).sum(axis=1).max())
        return u + change, (u[:nx], jnp.linalg.inv(curvature + ridge * jnp.eye(len(u)))[:nx, :nx])

    start = jnp.zeros(n * nx + d * nv).at[:nx].set(level.states)
    return jax.jit(lambda data: jax.lax.scan(step, start, F.embed(data, n - 1))[1])


def _speed(label: str, name: str, runs: int) -> Figures:
    data = spm.load(name)
    model, series = (
        spm.model_of(name, data["model"]),
        np.resize(data["y"], (LENGTH, len(data["y"][0]))),
    )
    with jax.enable_x64(True):
        baseline = plain(model)
        times = race(
            {"ours": lambda: model.invert(series), "plain": lambda: baseline(series)}, runs
        )
        count = len(data["y"])
        np.testing.assert_allclose(
            model.invert(series).states.mean[:count], baseline(series)[0][:count], atol=1e-4
        )
    return {
        f"speedup_{label}": times["plain"].seconds / times["ours"].seconds,
        f"us_{label}": 1e6 * times["ours"].seconds / LENGTH,
        f"plain_us_{label}": 1e6 * times["plain"].seconds / LENGTH,
        f"compile_seconds_{label}": times["ours"].compile_seconds,
    }


def _against_kalman() -> Figures:
    data = spm.load("linear_known_20_runs")
    model = spm.model_of("linear_known", data["model"])
    twin = F.Kalman.of(model.system)
    readers = {
        "offline": lambda y: model.invert(y).states,
        "causal": lambda y: bc.run(model, y).belief,
        "kalman": lambda y: bc.run(twin, y).belief,
        "smoother": twin.smooth,
    }
    return {
        f"rmse_{name}": np.mean(
            [np.std(np.asarray(read(x["y"]).mean) - x["x_true"], mean=0) for x in data["runs"]]
        )
        for name, read in readers.items()
    }


def _stream(samples: int) -> None:
    data = spm.load("linear_known")
    model, state = spm.model_of("linear_known", data["model"]), None
    for _ in range(samples // CHUNK):
        state = bc.run(model, np.resize(data["y"], (CHUNK, 4)), state=state).state


def measure(seed: int, runs: int = 5) -> Figures:
    errors = {f"{name}_{key}": x for name in spm.NAMES for key, x in spm.errors(name).items()}
    figures = {"max_error_vs_spm": max(x for name, x in errors.items() if not name.endswith("_sd"))}
    figures |= _speed("linear", "linear_known", runs) | _speed("nonlinear", "lorenz", runs)
    figures["peak_gb_100_thousand"], start = peak_gb(_stream, 100_000), time.perf_counter()
    figures |= {
        "peak_gb_million": peak_gb(_stream, 1_000_000),
        "seconds_million": time.perf_counter() - start,
    }
    return figures | _against_kalman() | errors
