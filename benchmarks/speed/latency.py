"""The time of a step in one long sequence, of a short call, and of starting up."""

import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures, process_seconds, race

LONG, SHORT, CALLS = 200_000, 20, 500
COMMANDS = {
    "import": "-c import\tbayes_cortex",
    "help": "-m bayes_cortex --help",
    "run": "-m bayes_cortex run study.csv --task coin --model bayes --out beliefs.csv",
    "fit": "-m bayes_cortex fit study.csv --task coin --model overreaction",
}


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


def _starts(seed: int) -> Figures:
    study = bc.simulate(bc.Bayes(bc.tasks.coin()), subjects=10, blocks=2, trials=50, seed=seed)
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        study.to_frame().to_csv(Path(folder, "study.csv"), index=False)
        for name, line in COMMANDS.items():
            cold, *warm = (process_seconds(Path(folder), *line.split(" ")) for _ in range(4))
            figures[f"seconds_{name}_cold"] = cold
            figures[f"seconds_{name}_warm"] = statistics.median(warm)
    return figures


def _parallel(seed: int) -> Figures:
    """The associative scan's speed over the loop's, on the default device."""
    figures = {}
    for name, (model, observations) in composable(seed).items():
        ways = {str(x): partial(bc.run, model, observations, parallel=x) for x in (True, False)}
        times = race(ways, 3)
        figures[f"parallel_over_loop_{name}"] = times["False"].seconds / times["True"].seconds
    return figures


def measure(seed: int, runs: int = 5) -> Figures:
    return _calls(seed, runs) | _starts(seed) | _parallel(seed)
