"""Recovering a temporal memory's learning settings, and running many of them at once.

The memory is `--model sequence`. Each simulated subject sees 400 symbols of an alternating
sequence, and responds more slowly the more surprised it is. The fit is of the hard machine, by
importance sampling, with the response's parameters known.
"""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.special import softmax

import bayes_cortex as bc
from bayes_cortex.core._parameters import parameters, replace, with_parameters
from benchmarks.measure import Figures, race
from benchmarks.papers.sources import alternating

RULE, SETS, STEPS = "regions.0.segments.", 256, 400
PRIORS = {"increment": dist.Uniform(0.02, 0.15), "punishment": dist.Uniform(0.002, 0.06)}
TASK = bc.Task("symbols", size=4)


def recovery(model: Any, seed: int, subjects: int) -> Figures:
    response = with_parameters(TASK.response("rt"), {"rt_slope": 0.1, "rt_sigma": 0.1})
    free, shown = {RULE + name: x for name, x in PRIORS.items()}, alternating(seed, STEPS)[None]
    options = {"response": response, "fixed": set(parameters(response)), "progress_bar": False}
    table = bc.recover(model, shown, free, studies=subjects, seed=seed, **options).summary()
    found = table.droplevel("model")[["correlation", "coverage"]].stack()
    figures = {f"{kind}_{name.removeprefix(RULE)}": x for (name, kind), x in found.items()}
    return {"min_correlation": table["correlation"].min()} | figures


def ceiling(model: Any, seed: int, steps: int) -> Figures:
    """The least correlation that the data allow, from weighing a plain sample of the prior."""
    random, shown = np.random.default_rng(seed), alternating(seed, steps)[None]
    values = {RULE + x: random.uniform(p.low, p.high, 2048) for x, p in PRIORS.items()}
    means = np.asarray(bc.run_batch(model, shown, parameters=values, keep=[]).surprise, float)
    people, others = np.split(means, [400])
    times = people + random.normal(size=people.shape)  # The slope equals the noise's SD.
    weights = softmax(times @ others.T - (others**2).sum(axis=1) / 2, axis=1)
    found = (np.corrcoef(weights @ x[400:], x[:400])[0, 1] for x in values.values())
    return {f"ceiling_{steps}_trials": min(found)}


def batching(model: Any, seed: int) -> Figures:
    random, shown = np.random.default_rng(seed), alternating(seed, STEPS)
    values = {RULE + x: random.uniform(p.low, p.high, SETS).astype("f4") for x, p in PRIORS.items()}
    each = [replace(model, {x: float(row[at]) for x, row in values.items()}) for at in range(SETS)]
    first, compiled = bc.run(each[0], shown, keep=[]), []

    def listen(event: str, duration: float, **details: Any) -> None:
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def in_turn() -> list[Any]:
        return [bc.run(x, shown, keep=[]).surprise for x in each]

    def at_once() -> Any:
        return bc.run_batch(model, shown[None], parameters=values, keep=[]).surprise

    jax.monitoring.register_event_duration_secs_listener(listen)
    alone = in_turn()
    jax.monitoring.unregister_event_duration_listener(listen)
    np.testing.assert_allclose(at_once(), np.stack(alone), atol=1e-4)
    assert not np.allclose(first.surprise, alone[1]), "the settings changed nothing"
    times = race({"in_turn": in_turn, "at_once": at_once}, 3)
    return {
        "compilations_per_value": len(compiled) / SETS,
        "batch_speedup": times["in_turn"].seconds / times["at_once"].seconds,
    } | {f"microseconds_{name}": 1e6 * x.seconds / SETS / STEPS for name, x in times.items()}


def measure(seed: int, runs: int = 30) -> Figures:
    model = with_parameters(TASK.model("sequence", temperature=0), {RULE + "initial": 0.21})
    limits = ceiling(model, seed, STEPS) | ceiling(model, seed, 2 * STEPS)
    return recovery(model, seed, runs) | limits | batching(model, seed)
