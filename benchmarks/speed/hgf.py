"""Fit the hierarchical Gaussian filter to 100 subjects of 300 choices, beside pyhgf.

Both sides maximise each subject's posterior over two tonic volatilities and beta, from one start,
with three binary levels and the update of the eHGF. pyhgf gets the fastest of four ways whose
estimates agree with ours for nine subjects in ten: BFGS compiled whole, over the subjects at once
or in turn; SciPy's L-BFGS-B on a compiled gradient; and the same on its Rust backend. Times are CPU
times.
"""

import json
import statistics
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist

import bayes_cortex as bc
from benchmarks.measure import ROOT, Figures, UnavailableError

PEER = ROOT / ".venv-pyhgf" / "bin" / "python"
SUBJECTS, TRIALS = 100, 300
CASES = [
    {"volatility": [-3.0, -4.0, -5.0][:walks], "noise": noise, "update": update}
    for noise, walks in [(None, 1), (None, 2), (0.3, 2), (0.3, 3)]
    for update in ("classic", "enhanced")
]
# Of volatility_2, volatility_3 and log beta. The first two priors are the model's own.
START, CENTRE, SD = np.array([[-3.0, -4.0, 1.0], [-3.0, -4.0, 1.0], [2.0, 2.0, 1.0]])
TRAJECTORY_TOLERANCE, ESTIMATE_TOLERANCE = 1e-4, 0.02


def _pyhgf(runs: int, **arrays: Any) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / name for name in ("study.npz", "result.npz")]
        np.savez(files[0], plan=json.dumps({"cases": CASES, "runs": runs}), **arrays)
        subprocess.run([PEER, "-P", Path(__file__).with_name("pyhgf_peer.py"), *files], check=True)
        return dict(np.load(files[1]))


def _trajectory_error(case: dict[str, Any], inputs: np.ndarray, theirs: np.ndarray) -> float:
    """Absolute, or relative for a number above 1."""
    trace, first = bc.run(bc.rivals.HGF(**case), inputs), 1 + (case["noise"] is None)
    ours = [
        [getattr(trace, f"{name}_{level}") for name in ("mean", "precision")]
        for level in range(first, first + len(theirs))
    ]
    return (abs(np.array(ours) - theirs) / np.maximum(abs(theirs), 1)).max()


def measure(seed: int, runs: int = 3) -> Figures:
    if not PEER.exists():
        raise UnavailableError("pyhgf is not installed; run `make pyhgf`")
    random = np.random.default_rng(seed)
    model, response = (
        bc.rivals.HGF(START[:2], update="enhanced"),
        bc.SoftmaxChoice(np.exp(START[2])),
    )
    priors = {
        "volatility_2": None,
        "volatility_3": None,
        "beta": dist.LogNormal(CENTRE[2], SD[2]),
    }
    truth = random.normal([-3, -4, 1.4], [0.7, 0.7, 0.3], (SUBJECTS, 3)).T
    trials = bc.simulate(
        model, bc.tasks.coin(), response=response, subjects=SUBJECTS, trials=TRIALS, hazard=0.03,
        parameters=dict(zip(priors, [*truth[:2], np.exp(truth[2])], strict=True)), seed=seed,
    )  # fmt: skip
    times = []
    for _ in range(runs + 1):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
            fit = bc.fit(
                model,
                trials,
                priors,
                response=response,
                pooling="none",
                starts=1,
                progress_bar=False,
                method="map",
            )
        times.append(time.process_time() - start)
    seconds = statistics.median(times[1:])
    points = np.column_stack([fit.parameters[name] for name in priors])
    points[:, 2] = np.log(points[:, 2])

    frame = trials.to_frame()
    bits, choices = (
        frame[x].to_numpy(float).reshape(SUBJECTS, -1) for x in ("observation", "response")
    )
    numbers = np.repeat(random.normal(0, 0.5, TRIALS // 30), 30) + random.normal(0, 0.3, TRIALS)
    theirs = _pyhgf(
        runs, bits=bits, choices=choices, numbers=numbers, start=START, prior=[CENTRE, SD]
    )
    worst = np.max(
        [
            _trajectory_error(x, numbers if x["noise"] else bits[0], theirs[f"trajectories_{i}"])
            for i, x in enumerate(CASES)
        ]
    )
    assert worst < TRAJECTORY_TOLERANCE, f"the trajectories differ by {worst}"
    ways = [name.removeprefix("points_") for name in theirs if name.startswith("points_")]
    errors = {way: abs(theirs[f"points_{way}"] - points).max(axis=1) for way in ways}
    agreeing = [way for way in ways if (errors[way] < ESTIMATE_TOLERANCE).mean() >= 0.9]
    assert agreeing, "the estimates differ"
    best = min(agreeing, key=lambda way: theirs[f"seconds_{way}"][0])
    peer, first = theirs[f"seconds_{best}"]
    return {
        "speedup": peer / seconds,
        "speedup_with_compilation": min(theirs[f"seconds_{x}"][1] for x in agreeing) / times[0],
        "seconds": seconds,
        "compile_seconds": times[0] - seconds,
        "pyhgf_way": best,
        "pyhgf_seconds": peer,
        "pyhgf_compile_seconds": max(first - peer, 0),
        **{f"pyhgf_{way}_seconds": theirs[f"seconds_{way}"][0] for way in ways},
        **{f"pyhgf_{way}_agreeing": (errors[way] < ESTIMATE_TOLERANCE).sum() for way in ways},
        "worst_trajectory_error": worst,
        "worst_estimate_error": errors[best].max(),
    }
