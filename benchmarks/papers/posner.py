"""The Posner cuing task and biased competition in HTM-PB (Cowley et al.).

The headline, `cells_`, is the number of steps from the stimulus until the top region's active cells
are those of its last step, and stay so. Figures without that prefix ask the same of the
mini-columns, from the start of the trial, five steps before the stimulus. The test has 40 fresh
trials, with learning off. There are two ways to take the bias away. `flat_` figures are for the
same synapses, when only a cell's activity counts. `unbiased_` networks are built and trained as
HTM-B. `cue_alone_` is the competition's measure a step before the stimuli: what the arrow gives.

Both regions are `steady`, which is our choice; `unsteady_` figures are without it. They have the
paper's 10 cells a mini-column, so `ten_cells_` repeats the headline.
"""

import sys
import warnings
from functools import partial
from itertools import combinations, product
from typing import Any

import equinox as eqx
import numpy as np

import bayes_cortex as bc
from bayes_cortex.tasks._posner import CUE_STEPS, NOISE_STEPS, STIMULUS_STEPS
from benchmarks.measure import Figures, with_interval, workers

S = bc.sequence
KINDS, TRIAL = ("valid", "neutral", "invalid"), CUE_STEPS + STIMULUS_STEPS + NOISE_STEPS
SLOW = {"increment": 0.01, "decrement": 0.002, "punishment": 0.0004}
TRIALS, SAMPLE = 200, 40
LEFT, RIGHT = np.s_[3:11, 5:13], np.s_[3:11, -13:-5]
CONTRASTS = {
    "invalid_minus_valid": ("invalid", "valid"),
    "cued_minus_other": ("cued_side", "other_side"),
}
SLOWLY = {"increment": 0.01, "decrement": 0.01}
POOLERS = [
    S.SpatialPooler((14, 56), 0.04, field=4, decrement=0.03, boost=3),
    S.SpatialPooler(392, 0.04, potential=1.0, density=0.05, boost=0.5, youth=2400, **SLOWLY),
]


def trained(seed: int, biased: bool = True, steady: bool = True) -> tuple[S.SequenceMemory, Any]:
    def rule(threshold: int) -> S.Segments:
        sizes = {"synapses": 2 * threshold, "new": 2 * threshold}
        return S.Segments(**sizes, activation=threshold, matching=threshold, **SLOW)

    region = partial(S.Region, cells=10, form="published", steady=steady)
    regions = [
        region(orders=2, segments=rule(8), pooler=POOLERS[0], feedback=rule(5)),
        region(segments=rule(5), pooler=POOLERS[1]),
    ]
    bias = S.Bias() if biased else None
    model = S.SequenceMemory(S.Patterns((14, 56)), regions, bias=bias, seed=seed)
    images = bc.tasks.posner(TRIALS, seed=seed).images
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Noise never settles.
        state = S.train(model, images, sample=SAMPLE * TRIAL, passes=2)
    return model.learning(False), bc.run(model.learning(poolers=False), images, state=state).state


def _times(trace: bc.Trace, task: Any) -> Figures:
    views = {
        "": (trace.columns[1], 0),
        "cells_": (np.hstack([trace.columns[1], trace.cells[1]]), CUE_STEPS),
    }
    figures = {}
    for prefix, (codes, start) in views.items():
        shown = np.asarray(codes).reshape(len(task.kinds), TRIAL, -1)[
            :, start : TRIAL - NOISE_STEPS
        ]
        unsettled = (shown != shown[:, -1:]).any(axis=2)
        times = (unsettled * np.arange(1, shown.shape[1] + 1)).max(axis=1)
        figures |= {prefix + kind: times[task.kinds == kind].mean() for kind in KINDS}
    return figures


def competition(model: S.SequenceMemory, state: Any, seed: int) -> np.ndarray:
    """Show both stimuli after each arrow, and trace the top code down to the pixels.

    Returns images [2, 2, 14, 56]: at the stimuli's first step and the one before, for the left
    arrow and the right.
    """
    task = bc.tasks.posner(SAMPLE, seed=seed)
    images = task.images.reshape(SAMPLE, TRIAL, 14, 56).copy()
    shown = images[:, CUE_STEPS : CUE_STEPS + STIMULUS_STEPS]
    shown[..., :14] = np.maximum(shown[..., :14], shown[..., :-15:-1])
    shown[..., :-15:-1] = shown[..., :14]
    top = np.asarray(bc.run(model, images.reshape(-1, 14, 56), state=state).columns[1])
    lower, upper = (
        np.asarray(learned.permanences >= region.pooler.connected, float)
        for learned, region in zip(state.poolers, model.regions, strict=True)
    )
    pictures = []
    for step, cue in product((CUE_STEPS, CUE_STEPS - 1), (-1, 1)):
        active = top[step::TRIAL][task.cues == cue]
        pixels = lower @ upper[:, active[active >= 0]].reshape(784, -1).sum(axis=1)
        pictures.append(pixels / pixels.max())
    return np.reshape(pictures, (2, 2, 14, 56))


def _tells_apart(trace: bc.Trace, task: Any) -> bool:
    """Whether the settled top mini-columns differ by side, and are more alike within a side."""
    settled = np.asarray(trace.columns[1])[TRIAL - NOISE_STEPS - 1 :: TRIAL]
    left, right = ([set(x) - {-1} for x in settled[task.sides == side]] for side in (-1, 1))

    def shared(pairs: Any) -> float:
        return np.mean([len(a & b) / len(a | b) for a, b in pairs])

    within = min(shared(combinations(side, 2)) for side in (left, right))
    return not any(x in right for x in left) and within > shared(product(left, right)) + 0.1


def _test(model: S.SequenceMemory, state: Any, seed: int) -> Figures:
    tests = (bc.tasks.posner(SAMPLE, seed=seed + 500 * n) for n in range(1, 100))
    task = next(each for each in tests if set(each.kinds) == set(KINDS))
    trace = bc.run(model, task.images, state=state)
    figures = _times(trace, task) | {"sides_told_apart": _tells_apart(trace, task)}
    pictures = competition(model, state, seed + 500)
    for prefix, (left, right) in zip(("", "cue_alone_"), pictures, strict=True):
        figures[f"{prefix}cued_side"] = (left[LEFT].mean() + right[RIGHT].mean()) / 2
        figures[f"{prefix}other_side"] = (right[LEFT].mean() + left[RIGHT].mean()) / 2
    return figures


def _one(seed: int, **options: Any) -> Figures:
    model, state = trained(seed, **options)
    figures = _test(model, state, seed)
    if not options:
        flat = eqx.tree_at(lambda m: m.bias, model, S.Bias(sequence=0, feedback=0, duration=0))
        figures |= {f"flat_{name}": x for name, x in _test(flat, state, seed).items()}
    print(seed, {name: round(float(x), 2) for name, x in figures.items()}, file=sys.stderr)
    return figures


def _many(seed: int, runs: int, **options: Any) -> Figures:
    seeds = range(1000 * seed + 1, 1000 * seed + 1 + runs)
    with workers() as pool:
        results = list(pool.map(partial(_one, **options), seeds))
    values = {name: np.array([each[name] for each in results]) for name in results[0]}
    figures = {name: each.mean() for name, each in values.items()}
    for contrast, (first, second) in CONTRASTS.items():
        for prefix in (name.removesuffix(first) for name in values if name.endswith(first)):
            difference = values[prefix + first] - values[prefix + second]
            figures |= with_interval(prefix + contrast, difference)
    return figures


def measure(seed: int, runs: int = 30) -> Figures:
    ours = _many(seed, runs)
    ways = {
        "": ours,
        "ten_cells_": ours,
        "unbiased_": _many(seed, runs, biased=False),
        "unsteady_": _many(seed, runs, steady=False),
    }
    return {prefix + name: x for prefix, figures in ways.items() for name, x in figures.items()}
