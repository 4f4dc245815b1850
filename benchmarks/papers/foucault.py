"""Four updaters on the 96 subjects of Foucault and Meyniel (2024), ranked on held-out blocks."""

import time
from typing import Any

import bayes_cortex as bc
from benchmarks.measure import Figures, data_file, own_peak_gb

WORLD = bc.tasks.coin(0.1, 0.9, 40)
MODELS = {
    "overreaction": bc.Overreaction(WORLD, gamma=0.1),
    "bayes": bc.Bayes(WORLD, hazard=0.1),
    "surprise_reset": bc.SurpriseReset(WORLD, threshold=1.0, temperature=0.25),
    "delta": bc.DeltaRule(rate=0.1),
}


def fit(name: str, **options: Any) -> bc.Fit:
    # A third of the reports repeat the one before, so errors are far from independent.
    trials, response = bc.read_trials(data_file("foucault-2024.csv")), bc.GaussianReport(rho=0.5)
    result = bc.fit(MODELS[name], trials, response=response, pooling="partial", **options)
    print(result, flush=True)
    return result


def measure(seed: int) -> Figures:
    start = time.perf_counter()
    fits = {name: fit(name, method="map", seed=seed) for name in MODELS}
    figures: Figures = {}
    for name, row in bc.compare(fits, folds=5, seed=seed).drop(columns="method").iterrows():
        own = fits[name].summary().iloc[0][["estimate", "lower", "upper"]].to_dict() | row.to_dict()
        figures |= {f"{name}_{key}": value for key, value in own.items()}
    return figures | {"seconds": time.perf_counter() - start, "peak_gb": own_peak_gb()}
