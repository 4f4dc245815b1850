"""Table I and Figure 6 of Zeitler and Heyder, from the column in its published form.

Numenta's object library is not available, so the five objects are built to the paper's description:
the tested one, learned last, shares its sensations with 2, 1, 1, 3 and 1 others. `steps` is the
first sensation at which it is recognised, or 0 for never: the median over seeds, with the share of
seeds that recognise it beside it. The panels are the mean activity of its output cells.
"""

import dataclasses
from typing import Any

import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures

B = bc.bcpnn
SIZES = B.Sizes(output_cells=128, active_output_cells=5)
SHARED = {0: (1, 2), 1: (3,), 2: (4,), 3: (1, 2, 3), 4: (4,)}
OBJECTS = {
    label: {
        place: place if label in (0, *others) else 5 * label + place
        for place, others in SHARED.items()
    }
    for label in (1, 2, 3, 4, 0)
}
TABLE = {
    "row_1": {},
    "row_2": {"forgetting": 0.0, "sizes": dataclasses.replace(SIZES, output_cells=1024)},
    "row_3": {"forgetting": 0.0, "sizes": B.Sizes(output_cells=512, active_output_cells=20)},
    "row_4": {"forgetting": 0.0},
}
PANELS: dict[str, dict[str, dict[str, Any]]] = {
    "a": {"incremental": {}, "summing": {"rule": B.Summing()}},
    "b": {f"threshold_{x}": {"threshold": x} for x in (0.1, 0.2, 0.3, 0.5)},
    "c": {f"forgetting_{x}": {"forgetting": x} for x in (0.0, 0.1, 0.2)},
    "d": {f"rate_{x}": {"rule": B.Incremental(x, 0.01)} for x in (0.001, 0.01, 0.1)},
    "e": {"apical": {}, "no_apical": {"feedback": False}},
    "f": {
        "default": {},
        "threshold_0.1": {"threshold": 0.1},
        "rate_0.001": {"rule": B.Incremental(0.001, 0.01)},
    },
}


def _trial(seeds: range, **settings: Any) -> dict[str, Any]:
    own, layer, steps = [], [], []
    for seed in seeds:
        column = B.BayesianColumn(
            OBJECTS, **{"sizes": SIZES, "form": "published", "seed": seed} | settings
        )
        touches, state, cells, right = (
            column.objects.touches(range(5), locations=range(5)),
            None,
            [],
            [],
        )
        for step in range(5):
            trace = bc.run(column, touches[step : step + 1], state=state)
            state = trace.state
            cells.append(np.asarray(column.activity(state))[0])
            right.append(trace.recognised[0] == column.objects.index(0))
        own.append(np.array(cells)[:, column.codes(0)[0]].mean(axis=1))
        layer.append(np.mean(cells, axis=1))
        steps.append(np.argmax(right) + 1 if any(right) else np.inf)
    median = np.nan_to_num(np.quantile(steps, 0.5, method="lower"), posinf=0)
    return {
        "own": np.mean(own, 0),
        "layer": np.mean(layer, 0),
        "steps": median,
        "recognised": np.isfinite(steps).mean(),
    }


def panels(seeds: range) -> dict[str, dict[str, Any]]:
    return {
        panel: {name: _trial(seeds, **x) for name, x in lines.items()}
        for panel, lines in PANELS.items()
    }


def measure(seed: int, runs: int = 9) -> Figures:
    seeds = range(1000 * seed, 1000 * seed + runs)
    trials = {
        f"{row}_{name}": _trial(seeds, **settings, rule=rule)
        for row, settings in TABLE.items()
        for name, rule in (("incremental", None), ("summing", B.Summing()))
    }
    trials["cells_12"] = _trial(seeds, sizes=dataclasses.replace(SIZES, cells=12))
    trials["accumulating"] = _trial(seeds, form="accumulating")
    curves = {
        f"{panel}_{name}": x for panel, lines in panels(seeds).items() for name, x in lines.items()
    }
    figures = {
        f"{name}_{key}": x[key]
        for name, x in (trials | curves).items()
        for key in ("steps", "recognised")
    }
    for name, trial in curves.items():
        for key in ("own", "layer")[: 1 + name.startswith("f")]:
            figures |= {f"{name}_{key}_{step}": x for step, x in enumerate(trial[key], 1)}
    return figures
