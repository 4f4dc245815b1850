"""Whose surprise explains reaction times: the sequence memory's, its twin's, or that of counts?

The data are those of audachang/asrt_ana_demo2025july. A subject's log time, on correct trials above
0.1 s, is normal about a line in the trial's number and the model's surprise. The line and the
model's learning settings, from a grid, are fitted to all runs but one, and scored on that one.
A figure is the gain in held-out log-likelihood over the line without surprise.
"""

import numpy as np
import pandas as pd
from scipy import stats

import bayes_cortex as bc
from benchmarks.measure import Figures, data_file

LEAKS = np.geomspace(1e-4, 0.3, 12)


def _held_out(times: np.ndarray, designs: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Each run's log-likelihood, under the best of `designs` [settings, trials, columns]."""
    scores = []
    for held in (runs == run for run in np.unique(runs)):
        errors = np.array([times - x @ np.linalg.lstsq(x[~held], times[~held])[0] for x in designs])
        best = errors[(errors[:, ~held] ** 2).sum(axis=1).argmin()]
        scores.append(stats.norm.logpdf(best[held], 0, best[~held].std()).sum())
    return np.array(scores)


def measure(seed: int) -> Figures:
    table, task = pd.read_csv(data_file("chang-asrt.csv")), bc.Task("symbols", size=4)
    leaks, initials = (x.ravel() for x in np.meshgrid(LEAKS, np.linspace(0.05, 0.55, 6)))
    models = {
        "sequence": (
            task.model("sequence", temperature=0),
            {"leak": leaks, "regions.0.segments.initial": initials},
        ),
        "cloned": (task.model("cloned"), {"leak": LEAKS}),
        "counts": (task.model("counts", order=2), {"leak": LEAKS}),
    }
    gains: dict[str, list[np.ndarray]] = {name: [] for name in models}
    for _, rows in table.groupby("subject"):
        used = ((rows["correct"] == 1) & (rows["rt"] > 0.1)).to_numpy()
        times, runs = np.log(rows["rt"][used].to_numpy()), rows["run"][used].to_numpy()
        line = np.column_stack([np.ones(len(times)), rows["trial"][used]])
        for name, (model, grid) in models.items():
            trace = bc.run_batch(model, [rows["observation"].to_numpy()], parameters=grid, keep=[])
            designs = np.array([np.column_stack([line, x[used]]) for x in np.array(trace.surprise)])
            gains[name].append(_held_out(times, designs, runs) - _held_out(times, line[None], runs))
    figures = {}
    for name, each in gains.items():
        every = np.concatenate(each)
        figures |= {name: every.sum(), f"{name}_se": stats.sem(every) * len(every)}
        figures |= {f"{name}_subject_{at}": x.sum() for at, x in enumerate(each, 1)}
    return figures | {"runs": len(every)}
