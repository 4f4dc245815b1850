"""Table 1 of Cowley et al.: high-order sequences under temporal and spatial noise.

Accuracy is over the last 4,000 of 16,000 steps, with learning on: the share of sequences whose
last symbol's code has the most predicted mini-columns among all 5,010, with ties shared. Settings
that the paper omits were chosen on other seeds. docs/results.md lists those that depart from it,
with the reasons. `bias_gain_` is HTM-PB less HTM-B, paired by the seed of the task and the network.
"""

import sys
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
from scipy.stats import qmc

import bayes_cortex as bc
from benchmarks.measure import Figures, with_interval, workers

S = bc.sequence
STAGE, NOISE_FROM, STEPS, PART, ROOM = 5000, 12_000, 16_000, 1000, 80
CONDITIONS: dict[str, dict[str, Any]] = {
    "no_noise": {},
    **{f"temporal_{n}": {"temporal": n} for n in (1, 2, 3)},
    **{f"spatial_{n}": {"spatial": n / 100} for n in (10, 20, 30, 40, 50)},
}
FITTED_ON = ("temporal_2", "temporal_3")
LATERAL = S.Segments(synapses=40, new=40, decrement=0.04)
SMALL = {"synapses": 16, "new": 16, "activation": 8, "matching": 8}


def build(system: str, encoder: S.Categories, seed: int) -> S.SequenceMemory:
    pooling = partial(S.Region, cells=10, segments=LATERAL, orders=2)
    if system in ("tm", "tp"):
        region = S.Region(segments=LATERAL) if system == "tm" else pooling()
        return S.SequenceMemory(encoder, region, room=ROOM)
    feedback = S.Segments(**SMALL, decrement=0.02, punishment=0.01)
    pooler = S.SpatialPooler(1024, potential=1.0, density=0.05, decrement=0.05)
    regions = [
        pooling(feedback=feedback),
        S.Region(cells=10, segments=S.Segments(**SMALL), pooler=pooler),
    ]
    bias = S.Bias() if system == "pb" else None
    return S.SequenceMemory(encoder, regions, bias=bias, room=ROOM, seed=seed)


def _part(task: Any, steps: slice | np.ndarray) -> S.Stream:
    """Some steps of the task. All conditions get one shape, so that they compile once."""
    columns = task.stream.columns
    if columns is None:
        columns = np.pad(
            np.asarray(task.encoder.codes)[task.symbols], [(0, 0), (0, 40)], constant_values=-1
        )
    assert (columns[:, ROOM:] < 0).all()
    return S.Stream(task.symbols[steps], columns=columns[steps, :ROOM])


def _run(model: S.SequenceMemory, task: Any, start: int, stop: int, state: Any) -> tuple[Any, Any]:
    predicted = []
    for first in range(start, stop, PART):
        trace = bc.run(model, _part(task, slice(first, first + PART)), state=state)
        state = trace.state
        predicted.append(np.asarray(trace.predicted))
    return state, np.concatenate(predicted)


def accuracy(task: Any, predicted: np.ndarray) -> float:
    """`predicted` has the predicted mini-columns after each of the task's last steps."""
    endings = np.flatnonzero(task.endings[-len(predicted) :][1:])
    codes = np.zeros((len(task.encoder.codes), task.encoder.size), np.float32)
    np.put_along_axis(codes, np.asarray(task.encoder.codes), 1, axis=1)
    matches = predicted[endings] @ codes.T
    best = matches == matches.max(axis=1, keepdims=True)
    truth = task.symbols[-len(predicted) :][endings + 1]
    return float(np.mean(best[np.arange(len(truth)), truth] / best.sum(axis=1)))


def _trained(system: str, seed: int) -> tuple[S.SequenceMemory, Any]:
    task = bc.tasks.high_order(STEPS, seed=seed)
    model, state, start = build(system, task.encoder, seed), None, 0
    if len(model.regions) > 1:
        state = S.train(model, _part(task, slice(STAGE)), sample=PART, tolerance=0.1)
        model, start = model.learning(poolers=False), STAGE
    return model, _run(model, task, start, NOISE_FROM, state)[0]


def _one(system: str, seed: int, fitted: S.Bias | None = None) -> Figures:
    model, state = _trained(system, seed)
    tests = [(f"{system}_{name}", model, name) for name in CONDITIONS]
    if fitted is not None:
        tests += [
            (f"fitted_{name}", eqx.tree_at(lambda m: m.bias, model, fitted), name)
            for name in FITTED_ON
        ]
    figures = {}
    for label, tested, name in tests:
        task = bc.tasks.high_order(STEPS, **CONDITIONS[name], seed=seed)
        figures[label] = accuracy(task, _run(tested, task, NOISE_FROM, STEPS, state)[1])
    print(seed, {name: round(value, 3) for name, value in figures.items()}, file=sys.stderr)
    return figures


def _fit(seed: int, rounds: int = 3, points: int = 16) -> S.Bias:
    """Search the hard hierarchy's bias weights, as importance sampling does, with no gradient.

    Each round scores quasi-random points in the weights' logarithms, and moves to the best quarter.
    """
    model, state = _trained("pb", seed)
    tasks = [bc.tasks.high_order(PART, **CONDITIONS[x], noise_from=0, seed=seed) for x in FITTED_ON]

    def score(logs: np.ndarray) -> float:
        tested = eqx.tree_at(lambda m: m.bias, model, S.Bias(*np.exp(logs)))
        return np.mean([accuracy(x, _run(tested, x, 0, PART, state)[1]) for x in tasks])

    centre, spread = np.log(model.bias._weights()), np.ones(4)
    normal = qmc.MultivariateNormalQMC(np.zeros(4), seed=seed)
    for _ in range(rounds):
        best = sorted(centre + spread * normal.random(points), key=score)[-points // 4 :]
        centre, spread = np.mean(best, axis=0), (spread + np.std(best, axis=0)) / 2
    return S.Bias(*np.exp(centre))


def measure(seed: int, runs: int = 10) -> Figures:
    seeds = range(1000 * seed + 1, 1000 * seed + 1 + runs)
    with workers() as pool:
        fitting = pool.submit(_fit, 1000 * seed + 999)
        jobs = [pool.submit(_one, system, each) for system in ("tm", "tp") for each in seeds]
        fitted = fitting.result()
        jobs += [pool.submit(_one, "pb", each, fitted) for each in seeds]
        jobs += [pool.submit(_one, "b", each) for each in seeds]
        results = [job.result() for job in jobs]
    names = dict.fromkeys(name for result in results for name in result)
    values = {
        name: np.array([result[name] for result in results if name in result]) for name in names
    }
    gains = np.mean([values[f"fitted_{name}"] - values[f"pb_{name}"] for name in FITTED_ON], axis=0)
    figures = {name: each.mean() for name, each in values.items()}
    for name in CONDITIONS:
        figures |= with_interval(f"bias_gain_{name}", values[f"pb_{name}"] - values[f"b_{name}"])
    return (
        figures
        | with_interval("fitted_gain", gains)
        | {f"fitted_weight_{name}": value for name, value in vars(fitted).items()}
    )
