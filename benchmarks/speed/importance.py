"""Importance sampling beside NUTS: its speed, its accuracy, its calibration and its scaling.

Times are CPU times of a new process, compilation included. For speed, on the data of Foucault and
Meyniel (2024), NUTS takes 4 short chains, and its time is scaled to the number of draws that an
effective size of 400 needs. For accuracy, on simulated studies, it takes long ones.
"""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import expit

import bayes_cortex as bc
from benchmarks.measure import Figures, data_file, own_peak_gb

WARMUP, DRAWS, SHORT, ENOUGH = 300, 1000, 150, 400
COIN = bc.Task("coin", low=0.1, high=0.9, points=40)
NUMBERS, BANDIT = bc.Task("gaussian", noise=10, low=0, high=300), bc.Task("bandit", size=3)
THRESHOLD = dist.LogNormal(0.2, 0.3)
# A task, a model, a response, and the priors from which subjects are drawn.
CASES: dict[str, tuple[bc.Task, Any, Any, dict[str, Any]]] = {
    "coin": (COIN, COIN.model("bayes"), bc.GaussianReport(0.1), {"hazard": dist.Beta(2, 12)}),
    "gaussian": (
        NUMBERS,
        NUMBERS.model("kalman"),
        bc.GaussianReport(8.0),
        {"drift": dist.LogNormal(2, 0.5), "sigma": dist.LogNormal(2, 0.3)},
    ),
    "bandit": (
        BANDIT,
        BANDIT.model("rescorla-wagner", loss_rate=True),
        BANDIT.response(autocorrelated=True),
        {
            "rate": dist.Beta(4, 6),
            "loss_rate": dist.Beta(4, 6),
            "beta": dist.LogNormal(1.2, 0.4),
            "stickiness": dist.Normal(0.3, 0.4),
        },
    ),
    "hard": (
        COIN,
        COIN.model("surprise-reset", temperature=0),
        bc.GaussianReport(0.1),
        {"threshold": THRESHOLD},
    ),
}


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _fit(model: Any, trials: Any, free: Any, method: str, seed: int, **options: Any) -> bc.Fit:
    options = {"pooling": "partial", "warmup": WARMUP, "progress_bar": False} | options
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
        return bc.fit(model, trials, free, method=method, seed=seed, **options)


def _foucault(method: str, seed: int) -> tuple[pd.DataFrame, float]:
    trials, response = bc.read_trials(data_file("foucault-2024.csv")), bc.GaussianReport(rho=0.5)
    options = {"warmup": SHORT, "draws": SHORT} if method == "nuts" else {}
    fit = _fit(COIN.model("overreaction"), trials, None, method, seed, response=response, **options)
    return fit.summary(), time.process_time()


def _errors(name: str, found: pd.DataFrame, exact: pd.DataFrame) -> Figures:
    gaps = (found[["estimate", "sd"]].to_numpy() - exact[["estimate", "sd"]].to_numpy()).T
    mean, sd = abs(gaps / exact["sd"].to_numpy()).max(axis=1)
    return {f"error_of_means_{name}": mean, f"error_of_sds_{name}": sd}


def speed(seed: int) -> Figures:
    (found, ours), (exact, theirs) = (_alone(_foucault, x, seed) for x in ("importance", "nuts"))
    sizes = found["ess_bulk"].min(), exact["ess_bulk"].min()
    assert sizes[0] >= ENOUGH, "importance sampling fell short of the effective size"
    needed = theirs * (1 + ENOUGH / sizes[1]) / 2
    return {
        "speedup_vs_nuts": needed / ours,
        "speedup_as_run": theirs / ours,
        "seconds_importance": ours,
        "seconds_nuts": theirs,
        "least_ess_importance": sizes[0],
        "least_ess_nuts": sizes[1],
        "gamma_group": found.loc["gamma_group", "estimate"],
        "gamma_group_nuts": exact.loc["gamma_group", "estimate"],
    }


def accuracy(seed: int) -> Figures:
    figures = {}
    for name in ("coin", "gaussian", "bandit"):
        task, model, response, priors = CASES[name]
        keys = jax.random.split(jax.random.key(seed), len(priors))
        values = {x: priors[x].sample(key, (16,)) for x, key in zip(priors, keys, strict=True)}
        design = {"subjects": 16, "blocks": 3, "trials": 60, "hazard": 0.05, "seed": seed}
        trials = bc.simulate(model, task, response=response, parameters=values, **design)
        found, exact = (
            _fit(model, trials, priors, x, seed, response=response, draws=draws, target_accept=0.9)
            for x, draws in (("importance", DRAWS), ("nuts", 2 * DRAWS))
        )
        figures |= _errors(name, found.summary(), exact.summary())
    return figures


def _pooled_coverage(seed: int, studies: int) -> Figures:
    """A hard model, with the group drawn from its prior and eight subjects from the group."""
    _, model, response, priors = CASES["hard"]
    random, covered = np.random.default_rng(seed), []
    for study in random.integers(2**31, size=studies):
        middle, spread = random.normal(THRESHOLD.loc, THRESHOLD.scale), abs(random.normal())
        own = np.exp(random.normal(middle, spread, 8))
        options = {"response": response, "parameters": {"threshold": own}, "seed": study}
        trials = bc.simulate(model, COIN, subjects=8, trials=60, hazard=0.05, **options)
        table = _fit(model, trials, priors, "importance", study, response=response).summary(0.9)
        table = table.loc[["threshold_group", "threshold_spread", "threshold"]]
        truth = [np.exp(middle), spread, *own]
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
    return {
        "coverage_hard_pooled": np.mean(covered),
        "coverage_hard_pooled_group": np.mean(np.array(covered)[:, :2]),
    }


def calibration(seed: int, studies: int) -> Figures:
    figures = {}
    for at, (name, (task, model, response, priors)) in enumerate(CASES.items()):
        options = {"studies": studies, "hazard": 0.05, "seed": seed + at, "progress_bar": False}
        table = bc.recover(model, task, priors, response=response, **options).summary()
        figures[f"coverage_{name}"] = table["coverage"].mean()
    figures |= _pooled_coverage(seed, studies // 5)
    return {
        "coverage": np.mean([figures[f"coverage_{x}"] for x in (*CASES, "hard_pooled")])
    } | figures


def _sized(subjects: int, seed: int) -> tuple[float, float]:
    model, random = COIN.model("overreaction"), np.random.default_rng(seed)
    values = {"gamma": expit(random.normal(-2.5, 0.8, subjects))}
    values["sigma"] = random.lognormal(-2.2, 0.3, subjects)
    design = {"subjects": subjects, "blocks": 4, "trials": 75, "hazard": 0.05, "seed": seed}
    trials, start = bc.simulate(model, parameters=values, **design), time.process_time()
    _fit(model, trials, None, "importance", seed)
    return time.process_time() - start, own_peak_gb()


def scaling(seed: int) -> Figures:
    (few, _), (many, memory) = (_alone(_sized, subjects, seed) for subjects in (96, 960))
    return {"time_ratio_10x": many / few, "seconds_960_subjects": many, "peak_gb": memory}


def measure(seed: int, runs: int = 500) -> Figures:
    figures = speed(seed) | accuracy(seed) | calibration(seed, runs) | scaling(seed)
    worst = max(value for name, value in figures.items() if name.startswith("error_of"))
    return {"worst_error_in_sd": worst} | figures
