"""The likelihood of five models, beside a scan of each that is written by hand.

Values are those that importance sampling asks for: 1,024 sets of parameters for each of 32
subjects, on all cores. Gradients are those that a search for modes asks for: one set for each of
512 subjects. Every subject has 200 trials. The plain scan runs on one core, and gets the fastest of
its ways: two widths of batch, forward or reverse mode, and vectors of either length.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import bayes_cortex as bc
from bayes_cortex.engine._jit import WIDE_VECTORS
from bayes_cortex.engine._threads import threads
from bayes_cortex.fitting._free import space_of
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference.importance._students import students
from bayes_cortex.inference.importance._targets import TEAM, Blocks
from bayes_cortex.inference.importance._teams import Team
from bayes_cortex.study._lay_out import study_of
from benchmarks.measure import Figures
from benchmarks.speed import plain_scans

TRIALS, SETS, FEW, MANY = 200, 1024, 32, 512
MODELS = ("rescorla-wagner", "hgf", "overreaction", "bcpnn", "node")
Entrants = tuple[Callable[[], Any], list[Callable[[], Any]]]


def _study(name: str, subjects: int, random: np.random.Generator) -> tuple[LogDensity, np.ndarray]:
    data = random.integers(2, size=(subjects, TRIALS, 2)).astype(np.float32)
    kind, columns, settings = "bandit", ["choice", "outcome"], {}
    response: Any = bc.SoftmaxChoice()
    if name == "overreaction":
        kind, columns, settings = "coin", ["observation", "response"], {"low": 0.1, "high": 0.9}
        response, data[..., 1] = bc.GaussianReport(), random.random((subjects, TRIALS))
    table = pd.DataFrame(data.reshape(-1, 2), columns=columns)
    task = bc.Task(kind, table.assign(subject=np.repeat(range(subjects), TRIALS)), **settings)
    study = study_of(task.model(name), task.trials, response)
    space, start = space_of(study, None, (), None)
    starts = np.tile(start, (subjects, 1))
    return LogDensity(study, space, None, starts, jnp.ones(subjects), "none"), data


def _compiled(function: Callable[..., Any], *arrays: Any) -> list[Callable[[], Any]]:
    arrays = jax.device_put(arrays)
    return [partial(jax.jit(function, compiler_options=x), *arrays) for x in (None, WIDE_VECTORS)]


def _values(name: str, random: np.random.Generator, parallel: Any) -> Entrants:
    (density, data), plain = _study(name, FEW, random), getattr(plain_scans, name.replace("-", "_"))
    size = density.space.size
    points = random.normal(density.start[:, None], 0.5, (FEW, SETS, size)).astype(np.float32)
    terms = [next(Blocks(density).target(np.arange(FEW)))]
    first, jobs = students(np.zeros((FEW, 2, size)), np.eye(size), 8), []
    for rows in np.arange(FEW).reshape(-1, TEAM):
        team: Any = Team(rows, TEAM, first, terms, SETS)
        team.sample.drawn.reshape(TEAM, 8, SETS)[:, :size] = points[rows].mT
        team.sample.summary[:, :2] = 1, -1
        jobs += [partial(call, jax.device_put(team.sample)) for call in team.calls]

    def theirs(width: int, points: Any, data: Any) -> Any:
        def subject(own: Any) -> Any:
            values = density.space.constrain(own[0].reshape(-1, width, size))
            return jax.lax.map(lambda x: plain(x, own[1]), values).ravel()

        return jax.lax.map(subject, (points, data))

    def ours() -> Any:
        return np.concatenate([x for x, _ in parallel(lambda job: job(), jobs)])

    return ours, [x for n in (256, SETS) for x in _compiled(partial(theirs, n), points, data)]


def _gradients(name: str, random: np.random.Generator) -> Entrants:
    (density, data), plain = (
        _study(name, MANY, random),
        getattr(plain_scans, name.replace("-", "_")),
    )
    points, loss = random.normal(density.start, 0.5).astype(np.float32), density.neg_log_likelihood

    def each(points: Any, data: Any) -> Any:
        return -plain(density.space.constrain(points), data)

    def reverse(points: Any, data: Any) -> Any:
        values, pull_back = jax.vjp(lambda x: each(x, data), points)
        return values, pull_back(jnp.ones_like(values))[0]

    def forward(points: Any, data: Any) -> Any:
        def along(axis: Any) -> Any:
            return jax.jvp(
                lambda x: each(x, data), (points,), (jnp.broadcast_to(axis, points.shape),)
            )

        return jax.vmap(along, out_axes=(None, 1))(jnp.eye(points.shape[1]))

    ways = [
        x for way in (reverse, forward) for x in _compiled(way, points, np.moveaxis(data, 0, -1))
    ]
    return partial(loss.parts, jax.device_put(points)), ways


def _race(name: str, entrants: Entrants, steps: int, runs: int) -> Figures:
    every = entrants[0], *entrants[1]
    ours, *others = (jax.tree.leaves(call()) for call in every)
    for found, expected in (pair for other in others for pair in zip(ours, other, strict=True)):
        np.testing.assert_allclose(found, expected, 2e-3, 2e-3 * np.abs(expected).mean())
    times: list[list[tuple[float, float]]] = [[] for _ in every]
    for _ in range(runs):
        for own, call in zip(times, every, strict=True):
            wall, cpu = time.perf_counter(), time.process_time()
            jax.block_until_ready(call())
            own.append((time.perf_counter() - wall, time.process_time() - cpu))
    (wall, cpu), *rest = ([statistics.median(x) for x in zip(*own, strict=True)] for own in times)
    return {
        f"{name}_speedup": min(rest)[0] / wall,
        f"{name}_cpu_speedup": min(rest)[1] / cpu,
        f"{name}_ns": 1e9 * wall / steps,
        f"{name}_plain_ns": 1e9 * min(rest)[0] / steps,
    }


def measure(seed: int, runs: int = 9) -> Figures:
    random, figures = np.random.default_rng(seed), {}
    with threads() as parallel:
        for name in MODELS:
            figures |= _race(
                f"{name}_value", _values(name, random, parallel), FEW * SETS * TRIALS, runs
            )
            figures |= _race(f"{name}_gradient", _gradients(name, random), MANY * TRIALS, 3 * runs)
    ratios = (x for name, x in figures.items() if name.endswith("speedup") and "cpu" not in name)
    return {"speedup": min(ratios)} | figures
