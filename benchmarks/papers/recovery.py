"""Parameter recovery for each family, rival and response, and which models can be told apart.

Every study has parameters drawn from the priors, and a fit by importance sampling. Reports have
noise of 0.05 unless it is fitted. `coverage` is over all parameters; each one's own is beside it.
"""

from typing import Any

import numpy as np
import numpyro.distributions as dist

import bayes_cortex as bc
from bayes_cortex.core._parameters import parameters
from benchmarks.measure import Figures, workers

WORLD, RATE = bc.tasks.coin(0.1, 0.9, 20), dist.Beta(2, 8)
COIN = {"design": WORLD, "blocks": 2, "trials": 75, "hazard": 0.05}
TRACKERS = {
    "updating": (bc.Overreaction(WORLD, 0.2), {"gamma": RATE}),
    "hierarchy": (bc.hierarchy.Tracker(), {"switch": RATE, "noise": dist.Beta(8, 3)}),
    "bcpnn": (bc.BCPNN(0.2), {"rate": RATE}),
    "filtering": (
        bc.filtering.tracker(),
        {"system.parameters.log_precision": dist.Normal(-2, 0.5)},
    ),
}
RIVALS = TRACKERS | {
    "bayes": (bc.Bayes(WORLD, 0.2), {"hazard": RATE}),
    "reset": (bc.SurpriseReset(WORLD, 1.0, 0.25), {"threshold": dist.LogNormal(0.2, 0.3)}),
    "delta": (bc.DeltaRule(0.2), {"rate": RATE}),
}
COINS, URNS = bc.Task("coin", low=0.1, high=0.9, points=20), bc.Task("urn", validity=0.7)
NUMBERS = bc.Task("gaussian", noise=0.05, low=0, high=1)
SYMBOLS, BANDIT = bc.Task("symbols", size=4), bc.Task("bandit", size=2)
SHARE, WEIGHT, BETA = dist.Beta(2, 3), dist.LogNormal(0, 0.4), dist.LogNormal(1.5, 0.6)
REPORT, DELTA = bc.GaussianReport(0.05), COINS.model("delta", rate=0.3)
# A task, a model, a response, and the priors. Other parameters are held.
OTHERS: dict[str, tuple[bc.Task, Any, Any, dict[str, Any]]] = {
    "kalman": (NUMBERS, NUMBERS.model("kalman"), REPORT, {"drift": dist.LogNormal(-3.5, 0.7)}),
    "reduced-bayes": (NUMBERS, NUMBERS.model("reduced-bayes"), REPORT, {"hazard": SHARE}),
    "counts": (COINS, COINS.model("counts"), REPORT, {"leak": RATE}),
    "hgf": (COINS, COINS.model("hgf", levels=2), REPORT, {"volatility_2": dist.Normal(-3, 1)}),
    "grether": (
        URNS,
        URNS.model("grether"),
        REPORT,
        {"prior_weight": dist.Uniform(0.2, 1), "evidence_weight": WEIGHT},
    ),
    "rescorla-wagner": (
        BANDIT,
        BANDIT.model("rescorla-wagner"),
        BANDIT.response(),
        {"rate": dist.Beta(1, 3), "beta": BETA},
    ),
    "report": (
        COINS,
        DELTA,
        COINS.response(gain=True, autocorrelated=True),
        {"gain": dist.Normal(1, 0.2), "offset": dist.Normal(0, 0.1), "rho": SHARE},
    ),
    "slider": (
        COINS,
        DELTA,
        COINS.response(log_odds=True, stay=True, autocorrelated=False),
        {"sigma": dist.LogNormal(-1, 0.4), "stay": SHARE},
    ),
    "student": (COINS, DELTA, bc.GaussianReport(0.05, df=4.0), {"df": dist.LogNormal(1.2, 0.5)}),
    "choice": (
        COINS,
        DELTA,
        bc.SoftmaxChoice(8.0, lapse=0.1, stickiness=0.0, bias=0.0),
        {"lapse": dist.Beta(1, 6), "stickiness": dist.Normal(), "bias": dist.Normal()},
    ),
    "bonus": (
        BANDIT,
        BANDIT.model("kalman", drift=0),
        bc.SoftmaxChoice(4.0, bonus=0.0),
        {"bonus": dist.Normal()},
    ),
    "rt": (
        SYMBOLS,
        SYMBOLS.model("counts"),
        SYMBOLS.response("rt"),
        {
            "rt_intercept": dist.Normal(-1, 0.3),
            "rt_slope": dist.Normal(0.1, 0.1),
            "rt_sigma": dist.LogNormal(-1.5, 0.3),
        },
    ),
}


def _column(seed: int) -> tuple[Any, Any, Any, Any]:
    """The threshold at which a sensory cell is predicted, from the share that bursts."""
    objects = bc.tasks.objects(4, points=4, grid=(3, 3), features=4, seed=seed)
    sizes = bc.column.Sizes(modules=8, side=6, minicolumns=60, cells=4, output_cells=128)
    column = bc.column.Column(
        objects, sizes=sizes, thresholds=bc.column.Thresholds(), temperature=1.0, seed=seed
    )
    touches = bc.tasks.touches(objects, episodes=3, steps=8, swap_at=4, seed=seed).touches
    prior = {"thresholds.prediction": dist.Uniform(3.0, 8.0)}
    return column, prior, touches, "bursting"


def _sequence(seed: int) -> tuple[Any, Any, Any, Any]:
    """The softness of the segments' thresholds, from the share of mini-columns that burst."""
    rule = bc.sequence.Segments(slots=4, synapses=8, new=8, activation=5, matching=5)
    memory = bc.sequence.SequenceMemory(
        bc.sequence.Categories(5, 60, 8, seed=seed),
        bc.sequence.Region(cells=2, segments=rule),
        backoff=False,
    )
    model = bc.sequence.Relaxed(memory, bc.run(memory, np.arange(100) % 5).state)
    shown = np.cumsum(np.random.default_rng(seed).choice([1, 1, 1, 2], (1, 40)), axis=1) % 5
    return model, {"temperature": dist.LogNormal(0.5, 0.4)}, shown, "bursting"


def _contrast(seed: int, studies: int) -> Figures:
    """Each study has two blocks without a drug, and two with it."""
    random, shape = np.random.default_rng(seed), {"subjects": studies, "blocks": 4, "trials": 50}
    table = bc.simulate(DELTA, COINS, hazard=0.05, seed=seed, **shape).to_frame()
    table, truth = table.assign(drug=table["block"] % 2), random.normal(0, 0.5, studies)
    options = {"response": REPORT, "formula": "rate ~ drug", "seed": seed + 1}
    values = {"rate": random.beta(2, 8, studies), "rate:drug": truth}
    trials = bc.simulate(DELTA, table, parameters=values, **options)
    free = {"rate": RATE, "rate:drug": dist.Normal(0, 0.5)}
    fit = bc.fit(DELTA, trials, free, fixed="sigma", method="importance", pooling="none", **options)
    found = fit.summary(0.9).loc["rate:drug"]
    return {
        "correlation_contrast": np.corrcoef(truth, found["estimate"])[0, 1],
        "coverage_contrast": np.mean((found["lower"] <= truth) & (truth <= found["upper"])),
    }


def _recover(seed: int, studies: int, family: str) -> Figures:
    options = {"fixed": "sigma", "studies": studies, "seed": seed, "progress_bar": False}
    options["method"] = "importance"
    if family == "confusion":
        models, free = ({name: x[part] for name, x in RIVALS.items()} for part in (0, 1))
        options |= {"studies": studies // 2, "response": bc.GaussianReport(0.05)}
        table = bc.recover(models, free=free, **COIN, **options).confusion
        return {f"confusion_{a}_as_{b}": share for (a, b), share in table.stack().items()}
    if family == "contrast":
        return _contrast(seed, studies)
    if family in OTHERS:
        task, model, response, free = OTHERS[family]
        options["fixed"] = set(parameters(response)) - set(free)
        design = {"blocks": 4, "trials": 100, "hazard": 0.05, "response": response}
        table = bc.recover(model, task, free, **design, **options).summary().droplevel("model")
        pairs = table[["correlation", "coverage"]].stack().items()
        return {f"{kind}_{family}_{name}": value for (name, kind), value in pairs}
    if family in TRACKERS:
        (model, free), design, read = TRACKERS[family], COIN, "belief"
    else:
        model, free, shown, read = {"column": _column, "sequence": _sequence}[family](seed)
        design = {"design": shown}
    response = bc.GaussianReport(0.05, read=read)
    first = bc.recover(model, free=free, response=response, **design, **options).summary().iloc[0]
    return {f"{name}_{family}": first[name] for name in ("correlation", "coverage")}


def measure(seed: int, runs: int = 200) -> Figures:
    cases, figures = ["confusion", "column", "sequence", *TRACKERS, *OTHERS, "contrast"], {}
    with workers() as pool:
        seeds = [len(cases) * seed + at for at in range(len(cases))]
        for part in pool.map(_recover, seeds, [runs] * len(cases), cases):
            figures |= part
    correlations, coverages = (
        [x for name, x in figures.items() if name.startswith(kind)]
        for kind in ("correlation", "coverage")
    )
    return {"min_correlation": min(correlations), "coverage": np.mean(coverages)} | figures
