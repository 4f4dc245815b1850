"""How well the sequence memory and its twin forecast symbols.

On four sources, a run has 6,000 steps, and its excess is the mean surprise of the last 3,000 less
the source's own. `sequence` and `cloned` are the models of those names. `cut` is `sequence` with
segments that never connect, and `large` is the default `SequenceMemory`. `published` has the
papers' region, and no counts to back off to. The real stimuli are those of
audachang/asrt_ana_demo2025july, and their surprise is the mean over all trials.
"""

from typing import Any

import numpy as np
import pandas as pd

import bayes_cortex as bc
from bayes_cortex.core._parameters import with_parameters
from benchmarks.measure import Figures, UnavailableError, data_file
from benchmarks.papers.sources import SOURCES

STEPS = 6000
NEVER = {"regions.0.segments.initial": 0.1, "regions.0.segments.increment": 0.0}


def models(symbols: int) -> dict[str, Any]:
    task = bc.Task("symbols", size=symbols)
    return {
        "sequence": task.model("sequence", temperature=0),
        "cloned": task.model("cloned"),
        "cut": with_parameters(task.model("sequence", temperature=0), NEVER),
        "large": bc.sequence.SequenceMemory(bc.sequence.Categories(symbols)),
        "published": bc.sequence.SequenceMemory(
            bc.sequence.Categories(symbols), bc.sequence.Region(form="published"), backoff=False
        ),
        "counts": task.model("counts", order=2),
    }


def against_its_twin(symbols: np.ndarray, fresh: np.ndarray, best: float) -> Figures:
    """On fresh symbols: the trained memory, exact inference on what it knows, and batch EM."""
    memory = models(symbols.max() + 1)["sequence"]
    state = memory.reset(bc.run(memory, symbols, keep=[]).state)
    held = bc.run(memory.learning(False), fresh, state=state)
    twin = bc.sequence.as_cloned(memory, state)
    exact, learned = bc.run(twin, fresh), bc.run(twin.learn(symbols).model, fresh)
    traces = {"held": held, "twin": exact, "em": learned}
    figures = {name: x.surprise.mean() - best for name, x in traces.items()}
    return figures | {"distance": np.nanmean(bc.audit(held, exact).total_variation)}


def measure(seed: int, runs: int = 5) -> Figures:
    figures = {}
    for source, draw in SOURCES.items():
        symbols, own = map(
            np.stack, zip(*(draw(runs * seed + at, STEPS) for at in range(runs)), strict=True)
        )
        for name, model in models(int(symbols.max()) + 1).items():
            surprise = np.asarray(bc.run_batch(model, symbols, keep=[]).surprise)
            excess = (surprise - own)[:, STEPS // 2 :].mean(axis=1)
            figures |= {f"{name}_{source}": excess.mean(), f"{name}_{source}_worst": excess.max()}
        if source != "switch":
            fresh, best = draw(runs * (seed + 1), STEPS)
            found = against_its_twin(symbols[0], fresh, best.mean())
            figures |= {f"{name}_{source}": x for name, x in found.items()}
    try:
        table = pd.read_csv(data_file("chang-asrt.csv"))
    except UnavailableError as error:
        return figures | {"asrt_skipped": str(error)}
    shown = [x.to_numpy() for _, x in table.groupby("subject")["observation"]]
    for name, model in models(4).items():
        figures[f"{name}_asrt"] = bc.run_batch(model, shown, keep=[]).surprise.mean()
    return figures
