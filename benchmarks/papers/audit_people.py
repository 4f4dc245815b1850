"""The audit on simulated people, whose weights are 0.8 and 1.4 or whose gamma is 0.2.

A study has 30 people with 4 blocks of 30 trials. For each kind of noise the figures are the mean
error over the studies, the largest error, and the share of 95 % intervals that hold the truth.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_cortex as bc
from benchmarks.measure import Figures

PEOPLE, BLOCKS, TRIALS = 30, 4, 30
TRUTH = {"prior_weight": 0.8, "evidence_weight": 1.4, "implied_gamma": 0.2}


class Case(NamedTuple):
    """SDs of the noise that is `carried`, and of that in the `report` or on the `slider` alone."""

    coin: bool = False
    hazard: float = 0.0
    carried: float = 0.0
    report: float = 0.0
    slider: float = 0.0
    steps: int = 0


CASES = {
    "report": Case(report=0.5),
    "carried": Case(carried=0.5),
    "both_hazard": Case(hazard=0.1, carried=0.4, report=0.4),
    "slider": Case(slider=0.1),
    "both_rounded": Case(carried=0.4, report=0.4, steps=20),
    "two_scales": Case(carried=0.4, slider=0.05),
    "mean_report": Case(coin=True, hazard=0.05, slider=0.08),
    "mean_carried": Case(coin=True, hazard=0.05, carried=1.5),
}


def _study(case: Case, world: bc.World, mixes: bool, random: np.random.Generator) -> pd.DataFrame:
    values, emission = np.asarray(world.values, float), np.asarray(world.emission, float)
    size, states = PEOPLE * BLOCKS, len(values)
    state, belief = random.integers(states, size=size), np.full((size, states), 1 / states)
    rows = []
    for trial in range(TRIALS):
        state = np.where(
            random.random(size) < case.hazard, random.integers(states, size=size), state
        )
        seen = (random.random(size) < emission[state, 1]).astype(int)
        prior, likelihood = (1 - case.hazard) * belief + case.hazard / states, emission.T[seen]
        if mixes:
            posterior, bare = (
                x / x.sum(1, keepdims=True) for x in (prior * likelihood, likelihood)
            )
            logs = np.log(posterior + TRUTH["implied_gamma"] * (bare - posterior))
        else:
            logs = np.log(prior ** TRUTH["prior_weight"] * likelihood ** TRUTH["evidence_weight"])
        belief = special.softmax(logs + random.normal(0, case.carried, (size, 1)) * values, axis=1)
        said = special.expit(special.logit(belief @ values) + random.normal(0, case.report, size))
        said = (said + random.normal(0, case.slider, size)).clip(0, 1)
        said = np.round(said * case.steps) / case.steps if case.steps else said
        subject, block = np.divmod(np.arange(size), BLOCKS)
        rows.append(np.column_stack([subject, block, np.full(size, trial), seen, said]))
    columns = ["subject", "block", "trial", "observation", "response"]
    return pd.DataFrame(np.concatenate(rows), columns=columns)


def measure(seed: int, runs: int = 10) -> Figures:
    figures: dict[str, Any] = {}
    for index, (label, case) in enumerate(CASES.items()):
        world = bc.tasks.coin(points=10) if case.coin else bc.tasks.urn(0.7)
        model, random = bc.Bayes(world, case.hazard), np.random.default_rng([seed, index])
        audits = {
            mixes: [bc.audit(_study(case, world, mixes, random), model) for _ in range(runs)]
            for mixes in (False, True)
        }
        covered, own = [], []
        for name, truth in TRUTH.items():
            found = audits[name == "implied_gamma"]
            group = pd.concat([each.summary().reindex([name]) for each in found])
            people = pd.concat([each.by_subject() for each in found])
            errors = group["estimate"].to_numpy() - truth
            figures[f"{label}_{name}_bias"] = errors.mean()
            figures[f"{label}_{name}_worst"] = abs(errors).max()
            covered.append((group["lower"] <= truth) & (truth <= group["upper"]))
            own.append((people[f"{name}_lower"] <= truth) & (truth <= people[f"{name}_upper"]))
        figures[f"{label}_coverage"] = np.mean(covered)
        figures[f"{label}_subject_coverage"] = np.mean(own)
    return figures
