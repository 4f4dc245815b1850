"""Seven models on two studies of people, ranked on held-out blocks.

Data: Foucault and Meyniel (2024), and Tavoni, Doi, Pizzica, Balasubramanian and Gold (2022). Each
model is built as the command line builds it, partially pooled, and scored at its posterior maximum
in 5 folds. Correlated errors are AR(1) in reports, and a tendency to repeat in choices.
"""

import itertools
import time
import warnings
from functools import partial

import bayes_cortex as bc
from bayes_cortex.cli import _build
from bayes_cortex.cli._options import Fitting, Pooling, Setup, Source
from bayes_cortex.models._list import MODELS
from benchmarks.measure import Figures, data_file, workers

STUDIES = {
    "foucault": ("foucault-2024.csv", Setup("coin", 0.1, 0.9)),
    "tavoni": ("tavoni-2022.csv", Setup("urn", validity="p_match")),
}


def _rank(seed: int, job: tuple[str, bool]) -> Figures:
    warnings.simplefilter("ignore", bc.FitWarning)
    (file, setup), label = STUDIES[job[0]], f"{job[0]}_{'correlated' if job[1] else 'independent'}"
    trials, brief = _build.load(Source(data_file(file)), setup)
    how = Fitting("map", Pooling.PARTIAL, autocorrelated=job[1], starts=2, seed=seed)
    fits = {x: _build.fit(_build.updater(x, brief, setup), trials, how) for x in MODELS}
    figures = {}
    for name, row in bc.compare(fits, seed=seed).drop(columns=["method", "se"]).iterrows():
        summary = fits[name].summary()
        groups = summary[summary.index.str.endswith("_group")]["estimate"].to_dict()
        own = row.to_dict() | groups | {"fit_warnings": len(fits[name].warnings)}
        figures |= {f"{label}_{name}_{key}": value for key, value in own.items()}
    return figures


def measure(seed: int) -> Figures:
    for file, _ in STUDIES.values():
        data_file(file)
    start, figures = time.perf_counter(), {}
    with workers() as pool:
        for part in pool.map(partial(_rank, seed), itertools.product(STUDIES, (True, False))):
            figures |= part
    return figures | {"seconds": time.perf_counter() - start}
