"""Whether `bc.fit` can be trusted with no option but the task and the model.

Each study has 20 simulated people who differ in every parameter, in two groups that are drawn
alike. Errors in their reports carry over from trial to trial. The figures are the share of 95 %
intervals that cover the group's true medians and spreads, or a subject's true values, and the share
of studies in which a formula finds a difference between the groups. `plain` is that share for one
parameter set, independent errors and intervals from the curvature alone, which shows that these
studies can deceive.
"""

import dataclasses
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_cortex as bc
from benchmarks.measure import Figures

SUBJECTS, RUNS = 20, 40
SCALES = {"logit": special.expit, "log": np.exp, "correlation": lambda x: np.tanh(x / 2)}
RHO = "correlation", 1.7, 0.5


class Case(NamedTuple):
    """`people` has each parameter's scale, and its mean and standard deviation on that scale."""

    task: str
    flags: dict[str, float]
    model: str
    blocks: int
    people: dict[str, tuple[str, float, float]]


CASES = {
    "coin": Case(
        "coin", {"points": 12}, "overreaction", 3,
        {"gamma": ("logit", -1.6, 0.7), "sigma": ("log", -2.6, 0.3), "rho": RHO},
    ),
    "gaussian": Case(
        "gaussian", {"noise": 15, "low": 100, "high": 400}, "delta", 2,
        {"rate": ("logit", 0.0, 0.6), "sigma": ("log", 2.7, 0.4), "rho": RHO},
    ),
    "bandit": Case(
        "bandit", {}, "rescorla-wagner", 3,
        {"rate": ("logit", -0.8, 0.6), "beta": ("log", 0.8, 0.4)},
    ),
}  # fmt: skip


def study(case: Case, random: np.random.Generator) -> tuple[bc.Task, dict[str, np.ndarray]]:
    design = bc.Task(case.task, **case.flags)
    own = {
        name: SCALES[scale](random.normal(mean, sd, SUBJECTS))
        for name, (scale, mean, sd) in case.people.items()
    }
    sizes = {"subjects": SUBJECTS, "blocks": case.blocks, "trials": 40, "hazard": 0.05}
    seed = int(random.integers(2**31))
    table = bc.simulate(design.model(case.model), design, parameters=own, seed=seed, **sizes)
    table = table.to_frame()
    table["group"] = np.where(pd.factorize(table["subject"])[0] % 2, "a", "b")
    return bc.Task(case.task, table, **case.flags), own


def covers(rows: Any, truth: Any) -> Any:
    return np.mean((rows["lower"] <= truth) & (truth <= rows["upper"]))


def outcomes(case: Case, random: np.random.Generator) -> dict[str, float]:
    task, own = study(case, random)
    model, formula = task.model(case.model), f"{next(iter(case.people))} ~ group"

    def differs(fit: bc.Fit) -> float:
        return 1 - covers(fit.contrasts(), 0)

    usual, contrast = (bc.fit(model, task, formula=x, progress_bar=False) for x in (None, formula))
    options: dict[str, Any] = {"formula": formula, "method": "mle", "progress_bar": False}
    plain = bc.fit(model, task, response=task.response(autocorrelated=False), **options)
    table = usual.summary()
    group = {f"{name}_group": SCALES[scale](mean) for name, (scale, mean, _) in case.people.items()}
    group |= {f"{name}_spread": sd for name, (*_, sd) in case.people.items()}
    return {
        "coverage": np.mean([covers(table.loc[x], y) for x, y in group.items()]),
        "subject_coverage": np.mean([covers(table.loc[x], y) for x, y in own.items()]),
        "false_differences": differs(contrast),
        "false_differences_mle": differs(bc.fit(model, task, **options)),
        "false_differences_plain": differs(dataclasses.replace(plain, _sandwich=None)),
        "warned": np.mean([bool(x.warnings) for x in (usual, contrast)]),
        "by_nuts": np.mean([x.method == "nuts" for x in (usual, contrast)]),
    }


def measure(seed: int, runs: int = RUNS) -> Figures:
    warnings.simplefilter("ignore", bc.FitWarning)
    random, found = np.random.default_rng(seed), defaultdict(list)
    for name, case in CASES.items():
        for _ in range(runs):
            for figure, value in outcomes(case, random).items():
                found[figure].append(value)
                found[f"{name}_{figure}"].append(value)
    return {"studies": runs * len(CASES)} | {x: float(np.mean(y)) for x, y in found.items()}
