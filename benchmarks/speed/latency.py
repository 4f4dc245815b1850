"""The time of a step in one long sequence, and of a short call."""

from functools import partial
from typing import Any

import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures, race

LONG, SHORT, CALLS = 200_000, 20, 500


def composable(seed: int, steps: int = 50_000) -> dict[str, tuple[bc.Updater, Any]]:
    """The models that can be parallel in time, each with a sequence."""
    random = np.random.default_rng(seed)
    kalman = bc.filtering.Kalman([[0.9, 0.2], [0, 0.9]], [[1, 0]], 0.1 * np.eye(2), [[1.0]])
    return {
        "bayes": (bc.Bayes(bc.tasks.coin(points=8), 0.05), random.integers(2, size=steps)),
        "kalman": (kalman, random.normal(size=(steps, 1))),
    }


def _calls(seed: int, runs: int) -> Figures:
    random, coin = np.random.default_rng(seed), bc.tasks.coin(low=0.1, high=0.9, points=40)
    flips, positions = random.integers(2, size=LONG), random.normal(size=(LONG, 1)).cumsum(axis=0)
    overreaction, reset = bc.Overreaction(coin, gamma=0.1), bc.SurpriseReset(coin, threshold=1.0)
    kalman = bc.filtering.Kalman([[1, 1], [0, 0.9]], [[1, 0]], 0.1 * np.eye(2), [[1.0]])
    long = {
        "overreaction": partial(bc.run, overreaction, flips),
        "surprise_reset": partial(bc.run, reset, flips),
        "kalman": partial(bc.run, kalman, positions),
    }
    figures = {f"ns_{name}": 1e9 * x.seconds / LONG for name, x in race(long, runs).items()}
    short = race({"call": partial(bc.run, overreaction, flips[:SHORT])}, CALLS)["call"]
    return figures | {"us_short_call": 1e6 * short.seconds}


def _parallel(seed: int) -> Figures:
    """The associative scan's speed over the loop's, on the default device."""
    figures = {}
    for name, (model, observations) in composable(seed).items():
        ways = {str(x): partial(bc.run, model, observations, parallel=x) for x in (True, False)}
        times = race(ways, 3)
        figures[f"parallel_over_loop_{name}"] = times["False"].seconds / times["True"].seconds
    return figures


def measure(seed: int, runs: int = 5) -> Figures:
    return _calls(seed, runs) | _parallel(seed)
