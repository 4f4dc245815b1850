"""The column against Definition 5.1 of Kawakami (2025), and thresholds fitted by gradient.

Episodes have 12 touches, and another object is swapped in at the seventh. Objects have 10 points
on a 4 x 4 grid, and 10 features. Agreement is the share of steps at which the column holds exactly
the (object, location) pairs that Definition 5.1 allows. The column has the paper's thresholds.
"""

import math

import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures

C = bc.column
STEPS, SWAP, BELOW_CAPACITY, NOISE = 12, 6, 20, 0.2


def _audit(count: int, seed: int, confusion: float = 0.0, noise: float = 0.0) -> bc.Audit:
    objects = bc.tasks.objects(count, seed=seed)
    column, twin = C.Column(objects, thresholds=C.Thresholds(), seed=seed), C.Twin(objects)
    options = {"episodes": 100, "steps": STEPS, "swap_at": SWAP, "seed": seed + 1}
    touches = bc.tasks.touches(objects, noise=confusion, **options).touches
    exact = bc.run_batch(bc.SurpriseReset(twin.world, math.inf), twin.evidence(touches))
    return bc.audit(bc.run_batch(column, column.corrupt(touches, noise, seed)), exact)


def _agreement(name: str, audits: list[bc.Audit]) -> Figures:
    precision, recall = (
        np.concatenate([getattr(a, x) for a in audits]) for x in ("precision", "recall")
    )
    same = (precision == 1) & (recall == 1)
    return {
        f"agreement_{name}": same.mean(),
        f"before_swap_{name}": same[:, :SWAP].mean(),
        f"after_swap_{name}": same[:, SWAP:].mean(),
        f"precision_{name}": precision.mean(),
        f"recall_{name}": recall.mean(),
    }


def _fitting(seed: int) -> Figures:
    """Accuracy is the share of episodes whose sixth touch leaves only the true object."""
    objects = bc.tasks.objects(50, seed=seed)
    column = C.Column(objects, thresholds=C.Thresholds(), seed=seed)
    train, test = (bc.tasks.touches(objects, episodes=1000, steps=6, seed=seed + n) for n in (1, 2))
    fitted = C.fit_thresholds(column, column.corrupt(train.touches, NOISE, seed + 1), train.objects)
    held_out = column.corrupt(test.touches, NOISE, seed + 2)
    figures = {}
    for name, model in {"paper": column, "fitted": fitted}.items():
        for suffix, touches in {"": held_out, "_without_noise": test.touches}.items():
            right = bc.run_batch(model, touches).located == test.objects
            figures[f"{name}_accuracy{suffix}"] = right[:, -1].mean()
    changed = list(fitted.thresholds.to_dict().items())[:5]
    return figures | {f"fitted_{name}": float(value) for name, value in changed}


def measure(seed: int, runs: int = 5) -> Figures:
    seeds, figures = [1000 * seed + 2 * run for run in range(runs)], {}
    for count in (10, BELOW_CAPACITY, 50, 100, 200):
        figures |= _agreement(f"{count}_objects", [_audit(count, each) for each in seeds])
    for kind in ("confusion", "noise"):
        for share in (0.05, 0.1, 0.2):
            audits = [_audit(BELOW_CAPACITY, each, **{kind: share}) for each in seeds]
            figures |= _agreement(f"{kind}_{share}", audits)
    headline = {"support_agreement": figures[f"agreement_{BELOW_CAPACITY}_objects"]}
    return headline | _fitting(seed) | figures
