"""Each family, four machines' gradients and a pooled fit, on JAX's default devices and on a CPU.

`BAYES_CORTEX_VIRTUAL_DEVICES=4` splits the CPU into that many devices, to try this without an
accelerator. A difference is relative to the largest value, or for the fit in posterior standard
deviations. On an accelerator each of the four machines also gets a batch that fills it.
"""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures, race
from benchmarks.speed.latency import composable
from benchmarks.speed.scale import families
from benchmarks.speed.stan import as_table, study

TOLERANCE, FIT_TOLERANCE, FULL = 1e-3, 0.3, 1024
Result = list[np.ndarray]


def _of_trace(trace: bc.Trace) -> list[Any]:
    return [getattr(trace.belief, "probs", trace.belief.mean), trace.surprise]


def _relative(found: Result, expected: Result) -> float:
    def plain(x: Any) -> np.ndarray:
        return np.nan_to_num(np.asarray(x), nan=np.inf, posinf=-1)

    pairs = zip(map(plain, found), map(plain, expected), strict=True)
    return float(np.max([abs(x - y).max() / abs(y).max() for x, y in pairs]))


def compared(
    name: str, call: Callable[..., Result], runs: int, ways: dict[str, Any], gap: Any = _relative
) -> Figures:
    """`ways` are the options of `call` for the default devices. It runs without them on the CPU."""

    def on_cpu() -> Result:
        with jax.default_device(jax.devices("cpu")[0]):
            return call()

    entrants = {"cpu": on_cpu} | {way: partial(call, **x) for way, x in ways.items()}
    figures = {f"{name}_{way}_seconds": x.seconds for way, x in race(entrants, runs).items()}
    return figures | {f"{name}_{x}_difference": gap(entrants[x](), on_cpu()) for x in ways}


def _call(run: Callable[..., bc.Trace], model: bc.Updater, data: Any) -> Callable[..., Result]:
    """Host arrays go to whichever device is the default."""
    call = partial(run, jax.device_get(model), jax.device_get(data), keep="belief")
    return lambda **options: _of_trace(call(**options))


def _gradient(model: bc.Updater, name: str, data: Any) -> Callable[[], Result]:
    model, data = jax.device_get((model, data))

    def surprise(value: Any) -> Any:
        return bc.run_batch(model, data, parameters={name: value}, keep=[]).surprise.mean()

    both, start = (
        jax.jit(jax.value_and_grad(surprise)),
        np.asarray(bc.parameters(model)[name].value),
    )
    return lambda: list(both(start))


def _machines(seed: int) -> dict[str, tuple[bc.Updater, str, Any]]:
    """Each with a parameter to differentiate by, and a function from a size to observations."""
    random, coin = np.random.default_rng(seed), bc.tasks.coin()
    follower = bc.filtering.tracker()

    def symbols(count: int) -> Any:
        return lambda size: random.integers(count, size=(size, 200))

    return {
        "node": (bc.hierarchy.Tracker(0.1, 0.3, 8), "switch", symbols(8)),
        "definition_5_1": (bc.SurpriseReset(coin, 1.0, 0.25), "threshold", symbols(2)),
        "bcpnn_rule": (bc.BCPNN(0.05, 4), "rate", symbols(4)),
        "filter": (
            follower,
            next(x for x, y in bc.parameters(follower).items() if y.free),
            symbols(2),
        ),
    }


def _pooled(seed: int) -> Callable[..., Result]:
    table = as_table(*study(seed))

    def fit() -> Result:
        task = bc.Task("bandit", table)
        with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
            found = bc.fit(task.model("rescorla-wagner"), task, method="importance", seed=seed)
        return list(found.summary()[["estimate", "sd"]].to_numpy().T)

    return fit


def measure(seed: int, runs: int = 3) -> Figures:
    if count := os.environ.get("BAYES_CORTEX_VIRTUAL_DEVICES"):
        jax.config.update("jax_num_cpu_devices", int(count))
    figures = {"devices": f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"}
    for name, (model, usual, observe) in families(seed).items():
        call = _call(bc.run_batch, model, observe(8 * usual))
        figures |= compared(name, call, runs, {"devices": {"devices": "all"}})
    for name, (model, data) in composable(seed).items():
        ways = {"loop": {"parallel": False}, "parallel": {"parallel": True}}
        call = partial(_call(bc.run, model, data), parallel=False)
        figures |= compared(f"long_{name}", call, runs, ways)
    for name, (model, parameter, observe) in _machines(seed).items():
        call = _gradient(model, parameter, observe(64))
        figures |= compared(f"{name}_gradient", call, runs, {"default": {}})
        full = jax.device_put(observe(64 * (2 if jax.default_backend() == "cpu" else FULL)))
        seconds = race({"full": partial(bc.run_batch, model, full, keep=[])}, runs)["full"].seconds
        figures[f"{name}_full_steps_per_second"] = full.size / seconds
    in_sds = compared(
        "fit", _pooled(seed), 1, {"default": {}}, lambda x, y: (abs(x[0] - y[0]) / y[1]).max()
    )
    differences = {name: x for name, x in figures.items() if name.endswith("difference")}
    unlike = [name for name, x in differences.items() if not float(x) <= TOLERANCE]
    unlike += [] if in_sds["fit_default_difference"] <= FIT_TOLERANCE else ["fit"]
    return figures | in_sds | {"unlike_the_cpu": ", ".join(unlike) or "none"}
