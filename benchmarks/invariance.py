"""How far estimates move with the unit, the start, the order of rows, labels, and saving.

Each figure is the largest change in an estimate or in its standard error, in standard errors, over
the methods. Draws have Monte Carlo error of about 0.05. Last, the optimiser is set beside SciPy's
L-BFGS-B on 48 subjects, which that must take one at a time or as one joint problem.
"""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import bayes_cortex as bc
from bayes_cortex.inference._lbfgs import minimise
from bayes_cortex.inference._list import METHODS
from bayes_cortex.inference._objective import on_host
from benchmarks.measure import Figures

UNITS, STARTS = (1e-4, 1e-2, 1e2, 1e4), (1e-3, 1e3)
FREE = ["process_cov", "noise_cov", "mean"]


def walk(seed: int, unit: float = 1.0) -> pd.DataFrame:
    """Three subjects watch random walks that start at 20."""
    random = np.random.default_rng(seed)
    seen = 20 + random.normal(0, 0.5, (6, 40)).cumsum(axis=1) + random.normal(size=(6, 40))
    block, trial = np.indices(seen.shape).reshape(2, -1)
    columns = {"subject": block // 2, "block": block, "trial": trial}
    return pd.DataFrame(columns | {"observation": unit * seen.ravel()})


def estimates(table: pd.DataFrame, method: str, unit: float = 1.0, start: float = 1.0) -> Any:
    """Estimates and standard errors in the original unit, and the warnings."""
    model = bc.filtering.Kalman([[1.0]], [[1.0]], [[start]], [[start]], cov=[[unit**2]])
    fit = bc.fit(model, table, FREE, method=method, progress_bar=False, pooling="complete")
    values = fit.summary()[["estimate", "sd"]].to_numpy()
    return values / unit ** np.array([[2], [2], [1]]), fit


def gap(first: np.ndarray, second: np.ndarray) -> float:
    return float((abs(first - second) / second[:, 1:]).max())


def _optimisers(seed: int) -> Figures:
    model, random = bc.Overreaction(bc.tasks.coin(0.1, 0.9, 20), 0.1), np.random.default_rng(seed)
    values = {"gamma": random.beta(2, 8, 48), "sigma": random.lognormal(-2.3, 0.5, 48)}
    trials = bc.simulate(model, parameters=values, subjects=48, blocks=2, hazard=0.05, seed=seed)
    options: dict[str, Any] = {"method": "mle", "pooling": "none", "starts": 1}
    fit, calls = bc.fit(model, trials, response=bc.GaussianReport(), **options), []

    def misfit(points: np.ndarray) -> Any:
        calls.append(None)
        return fit._target.neg_log_likelihood(points.reshape(48, 2))

    def joint(flat: np.ndarray) -> Any:
        values, slopes = misfit(flat)
        return values.sum(), slopes.ravel()

    ours, count = minimise(on_host(misfit), fit._target.start)[1], len(calls)
    found = optimize.minimize(joint, fit._target.start.ravel(), jac=True, method="L-BFGS-B")
    theirs = len(calls) - count
    return {
        "evaluations": count,
        "evaluations_scipy": theirs,
        "scipy_short_by": found.fun - ours.sum(),
    }


def measure(seed: int) -> Figures:
    warnings.simplefilter("ignore", bc.FitWarning)
    gaps: dict[str, list[float]] = {x: [] for x in ("unit", "start", "order_and_labels", "saving")}
    table, differing = walk(seed), 0
    renamed = table.assign(subject=table["subject"].map(dict(enumerate("zéa")))).sample(
        frac=1, random_state=seed
    )
    for method in METHODS:
        usual, fit = estimates(table, method)
        others = {
            "unit": [estimates(walk(seed, x), method, x) for x in UNITS],
            "start": [estimates(table, method, start=x) for x in STARTS],
            "order_and_labels": [estimates(renamed, method)],
        }
        for name, found in others.items():
            gaps[name] += [gap(values, usual) for values, _ in found]
            differing += sum(len(other.warnings) != len(fit.warnings) for _, other in found)
        with tempfile.TemporaryDirectory() as folder:
            bc.save(Path(folder, "fit"), fit)
            loaded = bc.load(Path(folder, "fit")).summary()[["estimate", "sd"]].to_numpy()
        gaps["saving"].append(gap(loaded, usual))
    figures = {f"worst_by_{name}": max(values) for name, values in gaps.items()}
    return figures | {"fits_with_other_warnings": differing} | _optimisers(seed)
