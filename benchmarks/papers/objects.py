"""Recognition by touch, beside the ideal observer (Lewis et al. 2019; Hawkins et al. 2017).

An object is recognised at a sensation if it is then the only one that the readout holds. Each
figure pools several sets of objects, each with its own column. The column has the default
thresholds. `paper_` marks the paper's, and `exact_` those for touches without noise.
`sparse_` has the paper's thresholds with a sample of 5 cells, the low end of its range of 5 to 8.
`_stopped` figures score the first object that is recognised, where Algorithm 3.2 stops.
"""

from typing import Any

import jax
import numpy as np

import bayes_cortex as bc
from bayes_cortex.models.column._readout import only
from bayes_cortex.models.column._tables import tabulate
from benchmarks.measure import Figures, with_interval

C = bc.column
EPISODES, STEPS, NOISE = 500, 10, 0.1
# Pools of 5,000 features and 5,000 locations, as in Hawkins, Ahmad and Cui (2017).
POOLS: dict[str, Any] = {"features": 5000, "grid": (25, 20, 10)}


def _ideal(twin: C.Twin, touches: C.Touches) -> np.ndarray:
    """The objects that remain possible, [episodes, steps, objects]."""
    trace = bc.run_batch(bc.Bayes(twin.world), twin.evidence(touches))
    return np.asarray(twin.by_object(trace.belief).probs > 0)


def _needed(right: Any) -> float:
    """The mean number of sensations to recognition, counting a failure as one more than all."""
    return float(np.pad(right, [(0, 0), (0, 1)], constant_values=True).argmax(axis=1).mean() + 1)


def _stopped(recognised: Any, truth: Any) -> float:
    """The share of episodes whose first verdict is right. No verdict counts as wrong."""
    first = np.argmax(recognised >= 0, axis=1, keepdims=True)
    return float(np.take_along_axis(np.asarray(recognised == truth), first, axis=1).mean())


def _columns(objects: C.Objects, columns: int, seed: int) -> dict[str, C.Column]:
    """The same synapses under each set of thresholds."""
    paper = C.Column(objects, columns=columns, thresholds=C.Thresholds(), seed=seed)
    sizes = paper.sizes
    return {
        "": paper.replace(**sizes.thresholds(columns).to_dict()),
        "exact_": paper.replace(**sizes.thresholds(columns, noise=0).to_dict()),
        "paper_": paper,
    }


def _cut(column: C.Column, touches: C.Touches) -> np.ndarray:
    """Each column's active objects, when it hears only its own output cells."""
    lateral, active = (column.thresholds.lateral - 1) % column.sizes.active_output_cells + 1, []
    for at in range(column.columns):
        wiring = jax.tree.map(lambda x, at=at: np.asarray(x)[at : at + 1], column._wiring)
        alone = column._changed(_wiring=wiring, _tables=tabulate(wiring, column.sizes))
        active.append(bc.run_batch(alone.replace(lateral=lateral), touches[:, :, at]).active)
    return np.array(active)


def _savings(column: C.Column, touches: C.Touches, voted: Any, truth: Any) -> Figures:
    """The share of sensations that the connections between columns save, under two readouts.

    `voting_saving` counts an object as active if it is so in every column, as the verdicts `voted`
    do. `settling_saving` does if it is so in any, and so waits until no column holds another.
    """
    cut, figures = _cut(column, touches), {}
    settled = bc.run_batch(column.replace(votes=0.01), touches).recognised
    for name, joined, apart in ("voting", voted, cut.all(0)), ("settling", settled, cut.any(0)):
        figures[f"{name}_saving"] = 1 - _needed(joined == truth) / _needed(only(apart) == truth)
    return figures


def _one_set(seed: int) -> Figures:
    objects = bc.tasks.objects(100, seed=seed)
    twin, figures = C.Twin(objects), {}
    for columns in range(1, 5):
        episodes = EPISODES if columns in (1, 3) else 100
        touches, truth, _ = bc.tasks.touches(
            objects, episodes=episodes, sensors=columns, seed=seed + 1
        )
        each = [touches] if columns == 1 else [touches[:, :, c] for c in range(columns)]
        right = {"ideal": np.all([_ideal(twin, one) for one in each], axis=0).sum(axis=-1) == 1}
        models = _columns(objects, columns, seed)
        if columns == 1:
            models["sparse_"] = C.Column(
                objects, sizes=C.Sizes(sample=5), thresholds=C.Thresholds(), seed=seed
            )
        for name, column in models.items():
            trace = bc.run_batch(column, touches)
            right[f"{name}location"] = np.asarray(trace.located) == truth
            right[f"{name}output"] = np.asarray(trace.recognised) == truth
            if columns == 1:
                noisy = bc.run_batch(column, column.corrupt(touches, NOISE, seed))
                figures[f"{name}output_noisy"] = (noisy.recognised == truth)[:, -1].mean()
                figures[f"{name}output_stopped"] = _stopped(trace.recognised, truth)
                figures[f"{name}output_noisy_stopped"] = _stopped(noisy.recognised, truth)
            if columns == 3:
                savings = _savings(column, touches, trace.recognised, truth)
                figures |= {name + key: x for key, x in savings.items()}
        if columns > 1:
            unanimous = models["paper_"].replace(lateral=18 + 40 * (columns - 1))
            found = np.asarray(bc.run_batch(unanimous, touches).recognised)
            right["unanimous_output"] = found == truth
        for name, flags in right.items():
            figures[f"{name}_sensations_{columns}_columns"] = _needed(flags)
            if columns == 1:
                figures |= {f"{name}_{n}": flags[:, n - 1].mean() for n in (2, 3, 4, STEPS)}
        for policy in ("random", "information") if columns == 1 else ():
            run = C.explore(models[""], twin, policy=policy, episodes=200, steps=6, seed=seed)
            figures[f"{policy}_policy_sensations"] = _needed(run.trace.located == run.objects)
    return figures


def _capacity(seed: int) -> Figures:
    figures: Figures = {}
    for count in (100, 200, 400, 600, 800, 1200, 1600):
        objects = bc.tasks.objects(count, **POOLS, seed=seed)
        touches, truth, _ = bc.tasks.touches(objects, episodes=400, steps=STEPS, seed=seed + 1)
        for name, column in _columns(objects, 1, seed).items():
            trace = bc.run_batch(column, touches, keep=["located", "recognised"])
            accuracies = {
                "": (trace.located == truth)[:, -1].mean().item(),
                "_output": (trace.recognised == truth)[:, -1].mean().item(),
                "_output_stopped": _stopped(trace.recognised, truth),
            }
            for suffix, accuracy in accuracies.items():
                figures[f"{name}accuracy{suffix}_{count}"] = accuracy
                held = figures.setdefault(f"{name}capacity{suffix}", 0)
                figures[f"{name}capacity{suffix}"] = count if accuracy >= 0.95 else held
    return figures


def measure(seed: int, runs: int = 8) -> Figures:
    sets = [_one_set(1000 * seed + 2 * run) for run in range(runs)]
    figures = {name: np.mean([each[name] for each in sets]) for name in sets[0]}
    saving = 1 - figures["information_policy_sensations"] / figures["random_policy_sensations"]
    headline = {f"recognised_{n}": figures[f"location_{n}"] for n in (2, 3, 4)}
    for name in [x for x in figures if x.endswith("_saving")]:
        headline |= with_interval(name, [each[name] for each in sets])
    headline["output_recognised"] = figures[f"output_{STEPS}"]
    return headline | {"policy_saving": saving} | _capacity(seed) | figures
