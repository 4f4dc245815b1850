"""Timing, memory, data and peers, for every benchmark."""

import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module, util
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
Figures = dict[str, Any]


class UnavailableError(Exception):
    """The benchmark's data or peer is not on this machine."""


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float


def race(entrants: Mapping[str, Callable[[], Any]], runs: int) -> dict[str, Timing]:
    """Median times. The entrants take turns, so that a change in load reaches them all."""
    import jax

    times: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(runs + 1):
        for name, function in entrants.items():
            start = time.perf_counter()
            jax.block_until_ready(function())
            times[name].append(time.perf_counter() - start)
    medians = {name: statistics.median(each[1:]) for name, each in times.items()}
    return {name: Timing(at, max(times[name][0] - at, 0)) for name, at in medians.items()}


def process_seconds(folder: Path, *arguments: str) -> float:
    """The time of a new Python process in `folder`, where it keeps its compilations."""
    names = {"PYTHONPATH": str(ROOT), "BAYES_CORTEX_CACHE": str(folder / "cache")}
    start, line = time.perf_counter(), [sys.executable, "-P", *arguments]
    subprocess.run(line, env=os.environ | names, cwd=folder, capture_output=True, check=True)
    return time.perf_counter() - start


def own_peak_gb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _peak_after(function: Callable[..., Any], *arguments: Any) -> float:
    import jax

    jax.block_until_ready(function(*arguments))
    return own_peak_gb()


def peak_gb(function: Callable[..., Any], *arguments: Any) -> float:
    """The peak resident memory of a new process that calls `function`, imports included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_after, function, *arguments).result()


def data_file(name: str) -> Path:
    folder = Path(os.environ.get("BAYES_CORTEX_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / name).exists():
        raise UnavailableError(f"{name} was not found; set BAYES_CORTEX_DATA to its folder")
    return folder / name


def peer(module: str) -> Any:
    """Import a package of the `peers` extra."""
    if util.find_spec(module.partition(".")[0]) is None:
        raise UnavailableError(f"{module} is not installed; run `make peers`")
    return import_module(module)


def machine_limits() -> tuple[float, float]:
    """Float32 operations a second in a large matrix product, and bytes a second in a large sum."""
    import jax.numpy as jnp

    matrix, vector = jnp.ones((2048, 2048)), jnp.ones(2**26)
    times = race({"product": lambda: matrix @ matrix, "sum": vector.sum}, 5)
    return 2 * 2048**3 / times["product"].seconds, vector.nbytes / times["sum"].seconds


def nearest_neighbour(known: Any, labels: Any, queries: Any) -> Any:
    """The label of each query's nearest known image, in Euclidean distance."""
    import numpy as np

    known, queries = (x.reshape(len(x), -1).astype(np.float32) for x in (known, queries))
    lengths = (known**2).sum(axis=1) / 2
    parts = np.array_split(queries, len(queries) // 500 + 1)
    return labels[np.concatenate([(part @ known.T - lengths).argmax(axis=1) for part in parts])]


def _take_a_core(cores: Any) -> None:
    core = cores.get()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})


def workers() -> ProcessPoolExecutor:
    """One process on each core, up to eight, for long runs whose steps are too small to share."""
    context = multiprocessing.get_context("spawn")
    known = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    cores, free = sorted(known)[:8], context.Queue()
    for core in cores:
        free.put(core)
    return ProcessPoolExecutor(len(cores), context, _take_a_core, (free,))


def with_interval(name: str, values: Any) -> Figures:
    """The mean of independent values, and its 95 % interval."""
    import numpy as np
    from scipy import stats

    mean = np.mean(values)
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else np.nan
    return {name: mean, f"{name}_lower": mean - half, f"{name}_upper": mean + half}


def timed(function: Callable[[], Any]) -> tuple[Any, Timing]:
    """For work that is too slow to repeat: its result, and its time with compilation set apart."""
    import jax

    compiling = []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            compiling.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    seconds = time.perf_counter() - start
    jax.monitoring.unregister_event_duration_listener(listen)
    return result, Timing(seconds - sum(compiling), sum(compiling))
