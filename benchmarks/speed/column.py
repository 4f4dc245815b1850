"""The hard column beside a NumPy version that works on sparse index sets.

Both have the same synapses, and run 1,000 episodes of 10 touches over 100 objects, with an object
swapped into every fourth episode. Both read out the held points and the active objects each step.
"""

from typing import Any

import jax
import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures, peak_gb, race

EPISODES, STEPS = 1000, 10


class _Index:
    """For each cell, the codes that hold it, padded with one code too many."""

    def __init__(self, codes: np.ndarray, cells: int) -> None:
        order = np.argsort(codes, axis=None)
        ordered = codes.ravel()[order]
        rank = np.arange(codes.size) - np.searchsorted(ordered, ordered)
        self.size, self.users = len(codes), np.full((cells, rank.max() + 1), len(codes))
        self.users[ordered, rank] = order // codes.shape[1]

    def counts(self, active: np.ndarray) -> np.ndarray:
        return np.bincount(self.users[active].ravel(), minlength=self.size + 1)[:-1]


class SparseColumn:
    """Algorithm 5.1 for one column. It visits only the synapses of active cells."""

    def __init__(self, column: bc.column.Column) -> None:
        sizes, wiring = column.sizes, jax.tree.map(lambda x: np.asarray(x, np.intp), column._wiring)
        self.sizes, self.least = (
            sizes,
            {k: float(v) for k, v in column.thresholds.to_dict().items()},
        )
        self.lattices, self.features = wiring.lattices[0], wiring.feature_codes[0]
        self.locations = wiring.location_codes[0] + np.arange(sizes.modules) * sizes.side**2
        self.sensory, self.outputs = wiring.sensory_codes[0], wiring.output_codes[0]
        bits = wiring.feedforward[0] >> np.arange(sizes.cells)[:, None] & 1
        self.forward = list(map(np.flatnonzero, bits.reshape(-1, sizes.output_cells)))
        self.from_location = _Index(self.locations, sizes.modules * sizes.side**2)
        self.from_sensory = _Index(self.sensory, sizes.minicolumns * sizes.cells)

    def _move(self, cells: np.ndarray, movement: np.ndarray) -> np.ndarray:
        side = self.sizes.side
        module, phase = np.divmod(cells, side**2)
        shift = (self.lattices @ movement)[module]
        return (module * side + (phase // side + shift[:, 0]) % side) * side + (
            phase + shift[:, 1]
        ) % side

    def _sense(self, moved: np.ndarray, feature: int) -> tuple[np.ndarray, int]:
        layer = np.zeros((self.sizes.minicolumns, self.sizes.cells), bool)
        layer.flat[self.sensory[self.from_location.counts(moved) >= self.least["prediction"]]] = (
            True
        )
        minicolumns = self.features[feature]
        predicted = layer[minicolumns]
        bursts = ~predicted.any(axis=1)
        rows, cells = np.nonzero(predicted | bursts[:, None])
        return minicolumns[rows] * self.sizes.cells + cells, np.count_nonzero(bursts)

    def run(self, features: np.ndarray, movements: np.ndarray) -> tuple[list[Any], list[Any]]:
        least, sizes = self.least, self.sizes
        location, before = np.zeros(0, int), np.ones(sizes.output_cells, bool)
        held, active = [], []
        for feature, movement in zip(features, movements, strict=True):
            moved = self._move(location, movement)
            sensory, bursts = self._sense(moved, feature)
            targets = [self.forward[cell] for cell in sensory.tolist()]
            reached = np.concatenate(targets)
            excited = np.bincount(reached, minlength=sizes.output_cells) >= least["feedforward"]
            lateral = np.zeros(sizes.output_cells, bool)
            lateral[self.outputs[excited[self.outputs].sum(axis=1) >= least["lateral"]]] = True
            surprised = bursts >= least["bursting"] * sizes.active_minicolumns - 1e-3
            output, before = excited & lateral if surprised else excited & lateral & before, lateral

            starts = np.cumsum([0, *map(len, targets[:-1])])
            sensory = sensory[np.add.reduceat(output[reached], starts) >= least["feedback"]]
            driven = self.from_sensory.counts(sensory) >= least["location"]
            layer = np.zeros(sizes.modules * sizes.side**2, bool)
            layer[self.locations[driven]] = True
            location = np.flatnonzero(layer) if driven.any() else moved
            held.append(self.from_location.counts(location) == sizes.modules)
            active.append(output[self.outputs].sum(axis=1) >= least["recognition"])
        return held, active


def _work(count: int, seed: int) -> tuple[bc.column.Column, bc.column.Touches]:
    objects = bc.tasks.objects(count, seed=seed)
    plain, swapped = (
        bc.tasks.touches(objects, episodes=EPISODES, steps=STEPS, swap_at=at, seed=seed).touches
        for at in (None, STEPS // 2)
    )
    for whole, part in zip(jax.tree.leaves(plain), jax.tree.leaves(swapped), strict=True):
        whole[::4] = part[::4]
    return bc.column.Column(objects, thresholds=bc.column.Thresholds(), seed=seed), plain


def _run(count: int, seed: int) -> Any:
    return bc.run_batch(*_work(count, seed))


def measure(seed: int, runs: int = 5) -> Figures:
    column, touches = _work(100, seed)
    baseline = SparseColumn(column)

    def by_sets() -> Any:
        return list(map(baseline.run, touches.features, touches.movements))

    times = race({"ours": lambda: bc.run_batch(column, touches), "numpy": by_sets}, runs)
    trace, (held, active) = bc.run_batch(column, touches), zip(*by_sets(), strict=True)
    held = np.array(held)
    np.testing.assert_array_equal(trace.belief.probs > 0, held | ~held.any(-1, keepdims=True))
    np.testing.assert_array_equal(trace.active, active)
    return {
        "speedup": times["numpy"].seconds / times["ours"].seconds,
        "us_per_touch": 1e6 * times["ours"].seconds / (EPISODES * STEPS),
        "numpy_us_per_touch": 1e6 * times["numpy"].seconds / (EPISODES * STEPS),
        "compile_seconds": times["ours"].compile_seconds,
        "peak_gb": peak_gb(_run, 100, seed),
        "peak_gb_1000_objects": peak_gb(_run, 1000, seed),
    }
