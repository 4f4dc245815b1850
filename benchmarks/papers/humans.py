"""The models on five studies of people, ranked on held-out blocks.

Data: Foucault and Meyniel (2024), on probabilities and on positions; Tavoni, Doi, Pizzica,
Balasubramanian and Gold (2022); hBayesDM (Ahn, Haines and Zhang 2017); and
audachang/asrt_ana_demo2025july. Each model is built from the study's task as the command line
builds it, and all share one response. Posteriors are partially pooled, by importance sampling.
"""

import time
import warnings
from functools import partial
from typing import Any, NamedTuple

import bayes_cortex as bc
from benchmarks.measure import Figures, data_file, workers

PAPERS = ("overreaction", "bayes", "surprise-reset", "delta", "bcpnn", "node")


class Study(NamedTuple):
    """`rivals` join the papers' models. Errors are AR(1) in reports, and choices are sticky."""

    file: str
    setup: dict[str, Any]
    rivals: tuple[str, ...]
    autocorrelated: bool = True
    order: int | None = None
    formula: str | None = None


STUDIES = {
    "reversal": Study(
        "hbayesdm-reversal.csv", {"task": "bandit"}, ("rescorla-wagner", "kalman", "hgf")
    ),
    "asrt": Study(
        "chang-asrt.csv",
        {"task": "symbols", "min_rt": 0.1, "rt_where": {"correct": 1}},
        ("counts",),
        autocorrelated=False,
        order=2,
        formula="rt ~ trial",
    ),
    "foucault": Study(
        "foucault-2024.csv", {"task": "coin", "low": 0.1, "high": 0.9}, ("filter", "hgf")
    ),
    "tavoni": Study(
        "tavoni-2022.csv", {"task": "urn", "validity": "p_match"}, ("filter", "grether")
    ),
    "magnitude": Study(
        "foucault-2024-magnitude.csv",
        {"task": "gaussian", "low": 0.0, "high": 1.0, "points": 40, "noise": 1 / 30},
        ("kalman", "reduced-bayes"),
    ),
}


def rank(seed: int, label: str) -> Figures:
    warnings.simplefilter("ignore", bc.FitWarning)
    study, start = STUDIES[label], time.process_time()
    task = bc.workflows.read_task(data_file(study.file), **study.setup)
    response = task.response(autocorrelated=True) if study.autocorrelated else task.response()
    options = {"method": "importance", "pooling": "partial", "formula": study.formula, "seed": seed}
    fits = {
        name: bc.fit(task.model(name, order=study.order), task, response=response, **options)
        for name in (*PAPERS, *study.rivals)
    }
    figures = {f"{label}_seconds": time.process_time() - start}
    for name, row in bc.compare(fits, seed=seed).drop(columns=["method", "se"]).iterrows():
        summary = fits[name].summary()
        groups = summary[summary.index.str.endswith("_group")]["estimate"].to_dict()
        failed = any("sampling failed" in text for text in fits[name].warnings)
        own = row.to_dict() | groups | {"parameters": len(groups), "sampling_failed": failed}
        figures |= {f"{label}_{name}_{key}": value for key, value in own.items()}
    return figures | {f"{label}_seconds_with_scores": time.process_time() - start}


def measure(seed: int) -> Figures:
    for study in STUDIES.values():
        data_file(study.file)
    with workers() as pool:
        return {
            key: x for part in pool.map(partial(rank, seed), STUDIES) for key, x in part.items()
        }
