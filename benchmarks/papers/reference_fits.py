"""Pooled maximum-likelihood fits from the command line, beside float64 reference values.

Data: Foucault and Meyniel (2024); Tavoni, Doi, Pizzica, Balasubramanian and Gold (2022); hBayesDM
(Ahn, Haines and Zhang 2017); and audachang/asrt_ana_demo2025july.
"""

import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.measure import Figures, data_file

TASKS = {
    "foucault": (
        "foucault-2024.csv",
        "--task coin --low 0.1 --high 0.9 --response report --no-autocorrelated",
    ),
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


class Study(NamedTuple):
    """`measured` columns are multiplied by `unit` for the second fit. `flags` take the unit."""

    file: str
    measured: list[str]
    unit: float
    flags: Callable[[float], str]
    fits: dict[str, tuple[str, dict[str, float], float]]  # Flags, parameters and log-likelihood.


STUDIES = {
    "magnitude": Study(
        "foucault-2024-magnitude.csv", ["observation", "response"], 300.0,
        lambda unit: f"--task gaussian --noise {unit / 30} --low 0 --high {unit} "
        "--no-autocorrelated",
        {
            model: (f"--model {model}", {name: value, "sigma": sigma}, log_likelihood)
            for model, name, value, sigma, log_likelihood in [
                ("bayes", "hazard", 0.28945, 0.06345, 57828.2),
                ("delta", "rate", 0.84158, 0.06454, 57089.4),
                ("kalman", "drift", 0.06961, 0.06458, 57064.1),
                ("overreaction", "gamma", 0.67836, 0.06461, 57044.0),
            ]
        },
    ),
    "reversal": Study(
        "hbayesdm-reversal.csv", ["outcome"], 0.001, lambda unit: "--task bandit --start 0",
        {"pooled": ("--model rescorla-wagner", {"rate": 0.69942, "beta": 0.14871}, -425.44)},
    ),
    "asrt": Study(
        "chang-asrt.csv", ["rt"], 1000.0,
        lambda unit: f"--task symbols --model counts --order 2 --fix leak=0 --min-rt {0.1 * unit} "
        "--rt-where correct=1 --formula rt~trial",
        {
            "s1_baseline": ("--where subject=s1 --fix rt_slope=0", {}, 1503.57),
            "s2_baseline": ("--where subject=s2 --fix rt_slope=0", {}, 1431.77),
            "s3_baseline": ("--where subject=s3 --fix rt_slope=0", {}, 1835.99),
            "s1": ("--where subject=s1", {"rt_slope": 0.0153}, 1507.07),
            "s2": ("--where subject=s2", {"rt_slope": 0.0099}, 1433.17),
            "s3": ("--where subject=s3", {"rt_slope": 0.0278}, 1843.58),
        },
    ),
}  # fmt: skip
# The power of the data's unit that a parameter has.
POWERS = {"sigma": 1, "drift": 1, "beta": -1}


def _command(file: Path, flags: str) -> Any:
    command = [sys.executable, "-m", "bayes_cortex", "fit", str(file), *flags.split()]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def other_studies(seed: int, rescaled: bool) -> Figures:
    """Figures are converted back to the unit of the original file."""
    figures: Figures = {}
    errors, gaps = [], []
    for data, study in STUDIES.items():
        unit, table = study.unit if rescaled else 1.0, pd.read_csv(data_file(study.file))
        table[study.measured] *= unit
        has_density = bool({"response", "rt"} & set(study.measured))
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(file := Path(folder) / study.file, index=False)
            for label, (flags, parameters, log_likelihood) in study.fits.items():
                fit = _command(
                    file, f"{study.flags(unit)} {flags} --method mle --seed {seed} --json"
                )
                found = {x: fit["parameters"][x] / unit ** POWERS.get(x, 0) for x in parameters}
                errors += [abs(found[name] / value - 1) for name, value in parameters.items()]
                shift = has_density * fit["trials"] * math.log(unit)
                found["log_likelihood"] = fit["log_likelihood"] + shift
                gaps.append(abs(found["log_likelihood"] - log_likelihood))
                figures |= {f"{data}_{label}_{name}": value for name, value in found.items()}
    figures["other_worst_relative_error"] = max(errors)
    figures["other_worst_log_likelihood_error"] = max(gaps)
    return {"rescaled_" * rescaled + name: value for name, value in figures.items()}


def _fit(data: str, model: str, pooling: str, seed: int) -> Any:
    file, task = TASKS[data]
    flags = f"{task} --model {model} --method mle --pooling {pooling} --seed {seed} --json"
    return _command(data_file(file), flags)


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
        **other_studies(seed, rescaled=False),
        **other_studies(seed, rescaled=True),
    }
