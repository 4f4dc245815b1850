"""A pooled posterior of 80 people's 200 choices from a new process, beside Stan.

Stan runs one chain of 500 + 500, and its compilation is not counted. Our time is everything: the
imports, reading the file, compiling, the fit and its summary. Set `CMDSTAN` to CmdStan's folder.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.measure import ROOT, Figures, UnavailableError

SUBJECTS, TRIALS = 80, 200
OURS = """
import sys, time
import numpyro.distributions as dist
import bayes_cortex as bc

task = bc.Task("bandit", bc.read_trials("study.csv", task="bandit"))
priors = {"rate": dist.Uniform(), "beta": dist.LogNormal(1, 1)}
for seed in range(int(sys.argv[1]), int(sys.argv[1]) + int(sys.argv[2])):
    start = time.perf_counter()
    table = bc.fit(task.model("rescorla-wagner"), task, priors, seed=seed).summary()
print(time.perf_counter() - start)
table.to_csv("ours.csv")
"""


def study(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Choices and outcomes. The better arm changes every 40 trials."""
    random, everyone = np.random.default_rng(seed), np.arange(SUBJECTS)
    rate, beta = expit(random.normal(-1, 0.7, SUBJECTS)), random.lognormal(1.2, 0.4, SUBJECTS)
    values, (choices, outcomes) = np.full((SUBJECTS, 2), 0.5), np.zeros((2, SUBJECTS, TRIALS), int)
    for trial in range(TRIALS):
        choices[:, trial] = random.random(SUBJECTS) < expit(beta * (values[:, 1] - values[:, 0]))
        chosen = choices[:, trial]
        outcomes[:, trial] = random.random(SUBJECTS) < np.where(
            chosen == trial // 40 % 2, 0.75, 0.25
        )
        values[everyone, chosen] += rate * (outcomes[:, trial] - values[everyone, chosen])
    return choices, outcomes


def as_table(choices: np.ndarray, outcomes: np.ndarray) -> pd.DataFrame:
    subject = np.repeat(range(SUBJECTS), TRIALS)
    return pd.DataFrame(
        {"choice": choices.ravel(), "outcome": outcomes.ravel(), "subject": subject}
    )


def _timed(folder: Path, *line: Any) -> tuple[float, float, str]:
    """The wall time and the CPU time of a process, and what it printed."""
    start, before = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    names = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        list(map(str, line)), cwd=folder, env=names, capture_output=True, check=True
    )
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return time.perf_counter() - start, cpu, done.stdout.decode()


def measure(seed: int) -> Figures:
    from numpyro.diagnostics import effective_sample_size

    if "CMDSTAN" not in os.environ:
        raise UnavailableError(
            "install CmdStan, as from conda-forge, and set CMDSTAN to its folder"
        )
    choices, outcomes = study(seed)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(Path(__file__).with_name("rescorla_wagner.stan"), folder / "model.stan")
        data = {"choice": choices.tolist(), "outcome": outcomes.tolist()}
        (folder / "data.json").write_text(
            json.dumps(data | {"subjects": SUBJECTS, "trials": TRIALS})
        )
        as_table(choices, outcomes).to_csv(folder / "study.csv", index=False)
        options = "STAN_CPP_OPTIMS=true", "STAN_NO_RANGE_CHECKS=true", "STANCFLAGS=--O1"
        build = _timed(Path(os.environ["CMDSTAN"]), "make", *options, folder / "model")
        sampling = ["sample", "num_warmup=500", "num_samples=500", "data", "file=data.json"]
        stan = _timed(folder, folder / "model", *sampling, "random", f"seed={seed}")
        ours, again = (_timed(folder, sys.executable, "-P", "-c", OURS, seed, n) for n in (1, 3))
        found, draws = (
            pd.read_csv(folder / "ours.csv"),
            pd.read_csv(folder / "output.csv", comment="#"),
        )
    own = (f"{name}.{subject + 1}" for name in ("rate", "beta") for subject in range(SUBJECTS))
    draws = draws[["rate_group", "spread.1", "beta_group", "spread.2", *own]]
    errors = (found["estimate"].to_numpy() - draws.mean()) / draws.std()
    return {
        "speedup": stan[0] / ours[0],
        "cpu_speedup": stan[1] / ours[1],
        "warm_speedup": stan[0] / float(again[2]),
        "worst_error_in_sd": errors.abs().max(),
        "seconds": ours[0],
        "warm_seconds": float(again[2]),
        "stan_seconds": stan[0],
        "stan_compile_seconds": build[0],
        "least_ess": found["ess_bulk"].min(),
        "stan_least_ess": effective_sample_size(draws.to_numpy()[None]).min(),
    }
