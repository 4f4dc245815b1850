"""Anomalies in the streams of the Numenta Anomaly Benchmark (Lavin and Ahmad 2015).

Every file gets the model of `bayes-cortex run --model sequence`, which has no setting and never
reads ahead. The score is the standard profile's, at the best single threshold.
"""

import json
from typing import Any

import numpy as np
import pandas as pd

import bayes_cortex as bc
from benchmarks.measure import Figures, data_file

FALSE_ALARM = 0.11


def _worth(position: Any) -> Any:
    return np.where(position > 3, -1, 2 / (1 + np.exp(5 * np.minimum(position, 4))) - 1)


def flags(times: Any, windows: list[list[str]]) -> tuple[np.ndarray, np.ndarray]:
    """What a flag at each row is worth, and its window or -1. Probation rows are worth nothing."""
    times, rows = pd.to_datetime(times).to_numpy(), np.arange(len(times))
    worth, owner = np.full(len(rows), -FALSE_ALARM), np.full(len(rows), -1)
    for number, (start, end) in enumerate(np.array(windows, "datetime64[us]").reshape(-1, 2)):
        inside = np.flatnonzero((times >= start) & (times <= end))
        last, width = inside[-1], len(inside)
        worth[inside], owner[inside] = _worth(-(last - inside + 1) / width) / _worth(-1.0), number
        worth[last + 1 :] = FALSE_ALARM * _worth((rows[last + 1 :] - last) / (width - 1))
    probation = int(min(0.15 * len(rows), 750))
    worth[:probation], owner[:probation] = 0, -1
    return worth, owner


def sums(streams: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> tuple[pd.Series, int]:
    """The total at each threshold, from (anomaly, worth, window) by file; and the windows."""
    changes, windows = [], 0
    for anomaly, worth, owner in streams:
        change = worth.copy()
        for number in np.unique(owner[owner >= 0]):
            rows = np.flatnonzero(owner == number)
            rows = rows[np.argsort(-anomaly[rows], kind="stable")]
            change[rows] = np.diff(np.maximum.accumulate(worth[rows]), prepend=-1)
            windows += 1
        changes.append(pd.Series(change, anomaly))
    return pd.concat(changes).groupby(level=0).sum()[::-1].cumsum() - windows, windows


def score(streams: list[Any]) -> tuple[float, float]:
    totals, windows = sums(streams)
    return max(100 * (totals.max() + windows) / (2 * windows), 0), totals.idxmax()


def measure(seed: int) -> Figures:
    windows, streams = json.loads(data_file("nab/windows.json").read_text()), []
    for name, labelled in sorted(windows.items()):
        table = pd.read_csv(data_file(f"nab/{name}"))
        anomaly = bc.sequence.detect(table["value"])["anomaly"].to_numpy()
        streams.append((anomaly, *flags(table["timestamp"], labelled)))
    best, threshold = score(streams)
    return {
        "score": best,
        "threshold": threshold,
        "files": len(streams),
        "score_development_half": score(streams[::2])[0],
        "score_other_half": score(streams[1::2])[0],
    }
