"""The audit on simulated people, whose weights are 0.8 and 1.4 or whose gamma is 0.2.

A study has 30 people with 4 blocks of 30 trials. For each kind of noise the figures are the mean
error over the studies, the largest error, and the share of 95 % intervals that hold the truth,
with their median width.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_cortex as bc
from benchmarks.measure import Figures

PEOPLE, BLOCKS, TRIALS = 30, 4, 30
TRUTH = {"prior_weight": 0.8, "evidence_weight": 1.4, "implied_gamma": 0.2}


class Case(NamedTuple):
    """SDs of the noise that is `carried`, and of that in the `report` or on the `slider` alone.

    Attributes:
        scattered: The SD of carried noise that is each state's own.
        rho: The correlation of the slider's successive errors.
        hidden: If the audit is not told the hazard, what people share: "nothing", the "changes"
            or the "sequences".
    """

    task: str = "urn"
    hazard: float = 0.0
    carried: float = 0.0
    report: float = 0.0
    slider: float = 0.0
    steps: int = 0
    scattered: float = 0.0
    rho: float = 0.0
    hidden: str = ""


TASKS: dict[str, dict[str, Any]] = {
    "urn": {"validity": 0.7},
    "coin": {"points": 10},
    "gaussian": {"noise": 0.1, "low": 0, "high": 1, "points": 20},
}
CASES = {
    "report": Case(report=0.5),
    "carried": Case(carried=0.5),
    "both_hazard": Case(hazard=0.1, carried=0.4, report=0.4),
    "slider": Case(slider=0.1),
    "both_rounded": Case(carried=0.4, report=0.4, steps=20),
    "two_scales": Case(carried=0.4, slider=0.05),
    "mean_report": Case("coin", 0.05, slider=0.08),
    "mean_carried": Case("coin", 0.05, carried=1.5),
    "mean_scattered": Case("coin", 0.05, scattered=0.6, slider=0.02),
    "mean_sluggish": Case("coin", 0.05, slider=0.05, rho=0.7),
    "number_carried": Case("gaussian", 0.1, carried=6, slider=0.02),
    "hazard_own": Case("coin", 0.05, slider=0.05, hidden="nothing"),
    "hazard_changes": Case("coin", 0.05, slider=0.05, hidden="changes"),
    "hazard_sequences": Case("coin", 0.05, slider=0.05, hidden="sequences"),
}


def _study(case: Case, world: Any, mixes: bool, random: np.random.Generator) -> pd.DataFrame:
    values = np.asarray(world.values, float)
    size, states = PEOPLE * BLOCKS, len(values)
    subject, block = np.divmod(np.arange(size), BLOCKS)
    state, belief = random.integers(states, size=size), np.full((size, states), 1 / states)
    rows, slip = [], 0.0
    for trial in range(TRIALS):
        state = np.where(
            random.random(size) < case.hazard, random.integers(states, size=size), state
        )
        if case.hidden in ("changes", "sequences"):
            state = state[block]
        if case.task == "gaussian":
            seen = random.normal(values[state], world.noise)
            likelihood = stats.norm.pdf(seen[:, None], values, float(world.noise))
        else:
            emission = np.asarray(world.emission, float)
            seen = (random.random(size) < emission[state, 1]).astype(int)
            seen = seen[block] if case.hidden == "sequences" else seen
            likelihood = emission.T[seen]
        prior = (1 - case.hazard) * belief + case.hazard / states
        if mixes:
            posterior, bare = (
                x / x.sum(1, keepdims=True) for x in (prior * likelihood, likelihood)
            )
            logs = np.log(posterior + TRUTH["implied_gamma"] * (bare - posterior))
        else:
            logs = np.log(prior ** TRUTH["prior_weight"] * likelihood ** TRUTH["evidence_weight"])
        if case.scattered:
            logs += random.normal(0, case.scattered, logs.shape)
        belief = special.softmax(logs + random.normal(0, case.carried, (size, 1)) * values, axis=1)
        said = special.expit(special.logit(belief @ values) + random.normal(0, case.report, size))
        rho = case.rho if trial else 0
        slip = rho * slip + np.sqrt(1 - rho**2) * random.normal(0, case.slider, size)
        said = (said + slip).clip(0, 1)
        said = np.round(said * case.steps) / case.steps if case.steps else said
        rows.append(np.column_stack([subject, block, np.full(size, trial), seen, said]))
    columns = ["subject", "block", "trial", "observation", "response"]
    return pd.DataFrame(np.concatenate(rows), columns=columns)


def _audits(case: Case, mixes: bool, runs: int, random: np.random.Generator) -> Iterator[bc.Audit]:
    """A study whose observations leave the hazard too open is refused, and is left out."""
    world = bc.Task(case.task, **TASKS[case.task]).world
    for _ in range(runs):
        task = bc.Task(case.task, _study(case, world, mixes, random), **TASKS[case.task])
        if not case.hidden:
            yield bc.audit(task, task.model("bayes", hazard=case.hazard))
            continue
        with contextlib.suppress(bc.InputError):
            yield bc.audit(task)


def measure(seed: int, runs: int = 10) -> Figures:
    figures: dict[str, Any] = {}
    for index, (label, case) in enumerate(CASES.items()):
        random = np.random.default_rng([seed, index])
        audits = {x: list(_audits(case, x, runs, random)) for x in (False, True)}
        figures[f"{label}_refused"] = 2 * runs - sum(map(len, audits.values()))
        covered, own = [], []
        for name, truth in TRUTH.items():
            found = audits[name == "implied_gamma"]
            group = pd.concat([each.summary().reindex([name]) for each in found])
            people = pd.concat([each.by_subject() for each in found])
            errors = group["estimate"].to_numpy() - truth
            figures[f"{label}_{name}_bias"] = errors.mean()
            figures[f"{label}_{name}_worst"] = abs(errors).max()
            figures[f"{label}_{name}_width"] = (group["upper"] - group["lower"]).median()
            covered.append((group["lower"] <= truth) & (truth <= group["upper"]))
            own.append((people[f"{name}_lower"] <= truth) & (truth <= people[f"{name}_upper"]))
        figures[f"{label}_coverage"] = np.concatenate(covered).mean()
        figures[f"{label}_subject_coverage"] = np.concatenate(own).mean()
    return figures
