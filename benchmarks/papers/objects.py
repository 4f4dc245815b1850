"""Recognition by touch, beside the ideal observer (Lewis et al. 2019; Hawkins et al. 2017).

An object is recognised at a sensation if it is then the only one that the readout holds. Each
figure pools several sets of objects, each with its own column.
"""

from typing import Any

import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures

C = bc.column
EPISODES, STEPS = 500, 10
# Pools of 5,000 features and 5,000 locations, as in Hawkins, Ahmad and Cui (2017).
POOLS: dict[str, Any] = {"features": 5000, "grid": (25, 20, 10)}


def _ideal(twin: C.Twin, touches: C.Touches) -> np.ndarray:
    """The objects that remain possible, [episodes, steps, objects]."""
    trace = bc.run_batch(bc.Bayes(twin.world), twin.evidence(touches))
    return np.asarray(twin.by_object(trace.belief).probs > 0)


def _needed(right: Any) -> float:
    """The mean number of sensations to recognition, counting a failure as one more than all."""
    return float(np.pad(right, [(0, 0), (0, 1)], constant_values=True).argmax(axis=1).mean() + 1)


def _one_set(seed: int) -> Figures:
    objects = bc.tasks.objects(100, seed=seed)
    twin, figures = C.Twin(objects), {}
    for columns in range(1, 5):
        column = C.Column(objects, columns=columns, seed=seed)
        touches, truth, _ = bc.tasks.touches(
            objects, episodes=EPISODES if columns == 1 else 100, sensors=columns, seed=seed + 1
        )
        each = [touches] if columns == 1 else [touches[:, :, c] for c in range(columns)]
        trace = bc.run_batch(column, touches)
        right = {
            "location": np.asarray(trace.located) == truth,
            "output": np.asarray(trace.recognised) == truth,
            "ideal": np.all([_ideal(twin, one) for one in each], axis=0).sum(axis=-1) == 1,
        }
        if columns > 1:
            unanimous = column.replace(lateral=18 + 40 * (columns - 1))
            right["unanimous_output"] = (
                np.asarray(bc.run_batch(unanimous, touches).recognised) == truth
            )
        for name, flags in right.items():
            figures[f"{name}_sensations_{columns}_columns"] = _needed(flags)
            if columns == 1:
                figures |= {f"{name}_{n}": flags[:, n - 1].mean() for n in (2, 3, 4, STEPS)}
        if columns == 1:
            for policy in ("random", "information"):
                run = C.explore(column, twin, policy=policy, episodes=200, steps=6, seed=seed)
                figures[f"{policy}_policy_sensations"] = _needed(run.trace.located == run.objects)
    return figures


def _capacity(seed: int) -> Figures:
    figures: Figures = {"capacity": 0, "capacity_output": 0}
    for count in (100, 200, 400, 600, 800, 1200, 1600):
        objects = bc.tasks.objects(count, **POOLS, seed=seed)
        touches, truth, _ = bc.tasks.touches(objects, episodes=400, steps=STEPS, seed=seed + 1)
        trace = bc.run_batch(C.Column(objects, seed=seed), touches)
        for suffix, found in (("", trace.located), ("_output", trace.recognised)):
            figures[f"accuracy{suffix}_{count}"] = accuracy = (found == truth)[:, -1].mean().item()
            if accuracy >= 0.95:
                figures[f"capacity{suffix}"] = count
    return figures


def measure(seed: int, runs: int = 8) -> Figures:
    sets = [_one_set(1000 * seed + 2 * run) for run in range(runs)]
    figures = {name: np.mean([each[name] for each in sets]) for name in sets[0]}
    better = max(("location", "output"), key=lambda name: figures[f"{name}_3"])
    saving = 1 - figures["information_policy_sensations"] / figures["random_policy_sensations"]
    headline = {f"recognised_{n}": figures[f"{better}_{n}"] for n in (2, 3, 4)}
    return headline | {"policy_saving": saving} | _capacity(seed) | figures
