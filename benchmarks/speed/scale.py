"""Batch inference in each family on JAX's default device, a long stream, and two devices.

Operations a step are XLA's count, with a loop inside the step counted once. Bytes are the input,
the output, and the state read and written; a sequence memory's state is left out, as it touches
little of it. `share` is the larger fraction of the limits, which are a large float32 product and a
large sum.
"""

import multiprocessing
import os
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bayes_cortex as bc
from bayes_cortex.core._limits import bytes_of
from bayes_cortex.core._steps import Steps
from bayes_cortex.engine._scan import Batch
from benchmarks.measure import Figures, machine_limits, own_peak_gb, peak_gb, race

STREAM, CHUNK = 100_000_000, 100_000


def _pendulum(x: Any, v: Any, p: Any) -> Any:
    return jnp.stack([x[1], v[0] - jnp.sin(x[0]) - x[1] / 4]) / 4


def families(seed: int) -> dict[str, tuple[bc.Updater, int, Any]]:
    """A model, a usual batch size, and a function from a size to observations."""
    random, objects = np.random.default_rng(seed), bc.tasks.objects(100, seed=seed)
    tree = bc.hierarchy.DynamicNetwork(bc.tasks.hierarchical_world(3, noise=0.1, seed=seed))
    level = bc.filtering.Level(lambda x, v, p: x[0], _pendulum, states=[0, 0], causes=[0])
    swing = bc.filtering.GeneralizedFilter(bc.filtering.System(level), order=4, float64=False)
    touches, wave = partial(bc.tasks.touches, objects, seed=seed), np.sin(np.arange(200) / 5)
    column = bc.column.Column(objects, thresholds=bc.column.Thresholds(), seed=seed)
    return {
        "updating": (
            bc.SurpriseReset(bc.tasks.coin(), 1.0),
            100,
            lambda n: random.integers(2, size=(n, 200)),
        ),
        "hierarchy": (tree, 20, lambda n: random.integers(20, size=(n, 20, 4))),
        "column": (column, 20, lambda n: touches(episodes=n).touches),
        "sequence": (bc.sequence.Detector(), 1, lambda n: random.normal(wave, 0.05, (n, 200))),
        "bcpnn": (bc.BCPNN(0.05, 16, order=2), 20, lambda n: random.integers(16, size=(n, 200))),
        "filtering": (swing, 4, lambda n: random.normal(wave[:50], 0.1, (n, 50))),
    }


def _cost(model: bc.Updater, observations: Any) -> tuple[float, float]:
    shape = jax.tree.leaves(observations)[0].shape[:2]
    batch, prepared = Batch(model, {}), model.prepare(observations, Steps(shape))
    states = jax.jit(Batch.init)(batch, jax.random.split(jax.random.key(0), shape[0]))
    offer = jax.jit(Batch.shortcut)(batch, states, prepared)
    states, now = (
        offer[0] if offer and offer[1] else states,
        jax.tree.map(lambda x: x[:, 0], prepared),
    )
    step, size = jax.vmap(type(model).step, (None, 0, 0)), shape[0]
    if batch.in_turn:
        (states, now), step, size = jax.tree.map(lambda x: x[0], (states, now)), type(model).step, 1
    cost = jax.jit(step, donate_argnums=1).lower(model, states, now).compile().cost_analysis()
    after, output = jax.eval_shape(step, model, states, now)
    moved = bytes_of((now, output)) + 2 * bytes_of(after) * (not batch.in_turn)
    return cost["flops"] / size, moved / size


def _stream(seed: int) -> None:
    random, model = np.random.default_rng(seed), bc.Overreaction(bc.tasks.coin(points=8), 0.1)
    chunks = (random.integers(2, size=CHUNK) for _ in range(STREAM // CHUNK))
    assert sum(map(len, bc.stream(model, chunks, keep="belief.mean"))) == STREAM


def prepare(count: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    jax.config.update("jax_num_cpu_devices", count)


def _on_devices(count: int, seed: int) -> float:
    model = bc.SurpriseReset(bc.tasks.coin(), 1.0)
    symbols = np.random.default_rng(seed).integers(2, size=(512, 4000), dtype=np.int32)
    start = time.perf_counter()
    jax.block_until_ready(bc.run_batch(model, symbols, keep="belief.mean", devices=count))
    return time.perf_counter() - start


def _two_devices(seed: int) -> float:
    """Each CPU device gets a core. The two processes take turns."""
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, prepare, (1,)) as one,
        ProcessPoolExecutor(1, context, prepare, (2,)) as two,
    ):
        times = [
            [pool.submit(_on_devices, n, seed).result() for n, pool in ((1, one), (2, two))]
            for _ in range(10)
        ]
    return statistics.median(first / second for first, second in times[1:])


def family(model: bc.Updater, usual: int, observe: Any, runs: int, limits: Any) -> Figures:
    batches = {factor: observe(factor * usual) for factor in (1, 10, 100)}
    times = race(
        {n: partial(bc.run_batch, model, x, keep="belief") for n, x in batches.items()}, runs
    )
    steps = np.prod(jax.tree.leaves(batches[1])[0].shape[:2])
    rates, cost = {n: n * steps / x.seconds for n, x in times.items()}, _cost(model, batches[10])
    return {f"steps_per_second_{n}x": rate for n, rate in rates.items()} | {
        "time_ratio_10x": max(times[10 * n].seconds / times[n].seconds for n in (1, 10)),
        "operations": cost[0],
        "bytes": cost[1],
        "share": max(rates.values()) * max(np.divide(cost, limits)),
    }


def measure(seed: int, runs: int = 5) -> Figures:
    limits, start = machine_limits(), time.perf_counter()
    figures = {
        "device": jax.devices()[0].device_kind,
        "gflops": limits[0] / 1e9,
        "gb_per_second": limits[1] / 1e9,
    }
    if jax.default_backend() == "cpu":
        figures |= {
            "peak_gb": peak_gb(_stream, seed),
            "stream_seconds": time.perf_counter() - start,
        }
        figures["two_device_speedup"] = _two_devices(seed)
    else:  # A second process cannot share an accelerator.
        _stream(seed)
        figures |= {"peak_gb": own_peak_gb(), "stream_seconds": time.perf_counter() - start}
        if jax.local_device_count() > 1:
            one, two = (min(_on_devices(n, seed) for _ in range(4)) for n in (1, 2))
            figures["two_device_speedup"] = one / two
    for name, work in families(seed).items():
        figures |= {f"{name}_{key}": x for key, x in family(*work, runs, limits).items()}
    worst = max(x for name, x in figures.items() if name.endswith("time_ratio_10x"))
    return {"worst_time_ratio_10x": worst} | figures
