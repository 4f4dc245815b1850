"""Each public job through the command line and through Python, on a small study and a large one.

A command is *cold* with no compilations kept, and *warm* with those of its last run. A Python call
is cold as the first in its process, imports included, and warm as the second.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import expit

import bayes_cortex as bc
from benchmarks.measure import ROOT, Figures, process_seconds

SIZES = {"small": (6, 2, 50), "large": (120, 4, 100)}
FIT = "bc.fit(task.model('{}'), task)"
JOBS = {
    "inspect": ("", "bc.workflows.inspect('study.csv')"),
    "run": ("--model bayes --out out.csv", "bc.run_batch(task.model('bayes'), flips).to_frame()"),
    "fit": ("--model overreaction", FIT.format("overreaction") + ".summary()"),
    "compare": (
        "--model bayes --model delta --out out",
        f"bc.compare({{'a': {FIT.format('bayes')}, 'b': {FIT.format('delta')}}})",
    ),
    "audit": ("--hazard 0.05", "bc.audit(task, hazard=0.05)"),
}
PROGRAM = """
import time
times = [time.perf_counter()]
import bayes_cortex as bc
for _ in range(2):
    task = bc.Task("coin", bc.read_trials("study.csv"))
    flips = task.trials.to_frame()["observation"].to_numpy().reshape(-1, {trials})
    {call}
    times.append(time.perf_counter())
print(times[1] - times[0], times[2] - times[1])
"""


def _python_seconds(folder: Path, call: str, trials: int) -> list[float]:
    program = f"import sys; sys.path.insert(0, {str(ROOT)!r})" + PROGRAM.format(
        call=call, trials=trials
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, capture_output=True, check=True
    )
    return [float(x) for x in done.stdout.split()[-2:]]


def measure(seed: int) -> Figures:
    random, model, figures = np.random.default_rng(seed), bc.Overreaction(bc.tasks.coin(), 0.1), {}
    for size, (subjects, blocks, trials) in SIZES.items():
        shape = {"subjects": subjects, "blocks": blocks, "trials": trials}
        own = {"gamma": expit(random.normal(-2, 0.7, subjects))}
        table = bc.simulate(model, parameters=own, hazard=0.05, seed=seed, **shape).to_frame()
        table["response"] = table["response"].clip(0.01, 0.99)
        for job, (flags, call) in JOBS.items():
            with tempfile.TemporaryDirectory() as name:
                table.to_csv((folder := Path(name)) / "study.csv", index=False)
                line = f"-m bayes_cortex {job} study.csv --task coin {flags}".split()
                times = [process_seconds(folder, *line) for _ in range(2)]
                times += _python_seconds(folder, call, trials)
            ways = "command_cold", "command_warm", "python_cold", "python_warm"
            figures |= {f"{job}_{size}_{x}": y for x, y in zip(ways, times, strict=True)}
    return figures
