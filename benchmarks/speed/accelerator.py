"""Each family on JAX's default devices and on one CPU device: the difference, and the speeds.

`BAYES_CORTEX_VIRTUAL_DEVICES=4` splits the CPU into that many devices, to try this without an
accelerator. A difference is relative to the largest value, over beliefs and surprises.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures, race
from benchmarks.speed.latency import composable
from benchmarks.speed.scale import families

TOLERANCE = 1e-3


def _difference(trace: bc.Trace, expected: bc.Trace) -> float:
    def values(trace: bc.Trace) -> list[np.ndarray]:
        belief = getattr(trace.belief, "probs", trace.belief.mean)
        return [
            np.nan_to_num(np.asarray(x), nan=np.inf, posinf=-1) for x in (belief, trace.surprise)
        ]

    pairs = zip(values(trace), values(expected), strict=True)
    return float(np.max([abs(found - wanted).max() / abs(wanted).max() for found, wanted in pairs]))


def compared(name: str, call: Callable[..., bc.Trace], steps: int, runs: int, **ways: Any) -> Any:
    """`ways` are the options of `call` for the default devices. It runs without them on the CPU."""

    def on_cpu() -> bc.Trace:
        with jax.default_device(jax.devices("cpu")[0]):
            return call()

    entrants = {"cpu": on_cpu} | {way: partial(call, **x) for way, x in ways.items()}
    figures = {f"{name}_{way}_difference": _difference(entrants[way](), on_cpu()) for way in ways}
    times = race(entrants, runs).items()
    return figures | {f"{name}_{way}_steps_per_second": steps / x.seconds for way, x in times}


def _call(run: Callable[..., bc.Trace], model: bc.Updater, data: Any) -> Callable[..., bc.Trace]:
    """Host arrays go to whichever device is the default."""
    return partial(run, jax.device_get(model), jax.device_get(data), keep="belief")


def measure(seed: int, runs: int = 3) -> Figures:
    if count := os.environ.get("BAYES_CORTEX_VIRTUAL_DEVICES"):
        jax.config.update("jax_num_cpu_devices", int(count))
    figures = {"devices": f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"}
    for name, (model, usual, observe) in families(seed).items():
        data = observe(8 * usual)
        steps, call = np.prod(jax.tree.leaves(data)[0].shape[:2]), _call(bc.run_batch, model, data)
        figures |= compared(name, call, steps, runs, devices={"devices": "all"})
    for name, (model, data) in composable(seed).items():
        ways = {"loop": {"parallel": False}, "parallel": {"parallel": True}}
        call = partial(_call(bc.run, model, data), parallel=False)
        figures |= compared(f"long_{name}", call, len(data), runs, **ways)
    differences = {name: x for name, x in figures.items() if name.endswith("difference")}
    unlike = [name for name, x in differences.items() if not float(x) <= TOLERANCE]
    return figures | {"unlike_the_cpu": ", ".join(unlike) or "none"}
