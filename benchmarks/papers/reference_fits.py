"""Pooled maximum-likelihood fits from the command line, beside float64 reference values.

Data: Foucault and Meyniel (2024), and Tavoni, Doi, Pizzica, Balasubramanian and Gold (2022).
"""

import json
import subprocess
import sys
from typing import Any

import pandas as pd

from benchmarks.measure import Figures, data_file

TASKS = {
    "foucault": ("foucault-2024.csv", "--task coin --low 0.1 --high 0.9 --response report"),
    "tavoni": ("tavoni-2022.csv", "--task urn --validity p_match --response choice"),
}
REFERENCE = {
    ("foucault", "overreaction"): ({"gamma": 0.06028, "sigma": 0.12681}, 69779.5),
    ("foucault", "bayes"): ({"hazard": 0.05121, "sigma": 0.12759}, 69120.2),
    ("foucault", "delta"): ({"rate": 0.10095, "sigma": 0.13860}, 60179.1),
    ("tavoni", "overreaction"): ({"gamma": 0.4092, "beta": 3.0501}, -22738.1),
    ("tavoni", "bayes"): ({"hazard": 0.2056, "beta": 2.7928}, -23024.3),
    ("tavoni", "delta"): ({"rate": 0.4809, "beta": 2.7016}, -23523.0),
}


def _fit(data: str, model: str, pooling: str, seed: int) -> Any:
    file, task = TASKS[data]
    flags = f"{task} --model {model} --method mle --pooling {pooling} --seed {seed} --json"
    command = [sys.executable, "-m", "bayes_cortex", "fit", str(data_file(file)), *flags.split()]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def measure(seed: int) -> Figures:
    figures: Figures = {}
    errors, gaps = [], []
    for (data, model), (parameters, log_likelihood) in REFERENCE.items():
        fit = _fit(data, model, "complete", seed)
        found = fit["parameters"] | {"log_likelihood": fit["log_likelihood"]}
        figures |= {f"{data}_{model}_{name}": value for name, value in found.items()}
        errors += [abs(found[name] / value - 1) for name, value in parameters.items()]
        gaps.append(abs(found["log_likelihood"] - log_likelihood))
    published = pd.read_csv(data_file("foucault-2024-delta-rates.csv"), index_col="subject")["rate"]
    rates = pd.Series(_fit("foucault", "delta", "none", seed)["parameters"]["rate"])
    return figures | {
        "worst_relative_error": max(errors),
        "worst_log_likelihood_error": max(gaps),
        "worst_delta_rate_error": (rates - published).abs().max(skipna=False),
    }
