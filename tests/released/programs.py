"""Programs as a user of release 0.1.0 wrote them, with the changelog's upgrade steps.

`values.json` has what that release gave.
"""

import contextlib
import io
import json
import math
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import bayes_cortex as bc
from bayes_cortex.cli import main

FLIPS = [1, 1, 0, 1, 0, 0]
COIN = bc.tasks.coin(0.1, 0.9, 5)


def study():
    """Drawn by NumPy, so that it does not depend on the package."""
    random, rows = np.random.default_rng(0), []
    for subject, rate in enumerate([0.1, 0.2, 0.3, 0.45]):
        for block in range(3):
            value, chance = 0.5, random.uniform(0.2, 0.8)
            for trial in range(12):
                seen = int(random.random() < chance)
                value += rate * (seen - value)
                said = round(value + 0.1 * random.normal(), 3)
                rows.append((f"s{subject}", block, trial, seen, said, "ab"[block % 2]))
    columns = ["subject", "block", "trial", "observation", "response", "pace"]
    return pd.DataFrame(rows, columns=columns)


class Counter(bc.Updater):
    """The manual's own model, with the hook that it names for checking observations."""

    leak: float = bc.parameter("unit_interval", free=True)

    def init(self, key):
        return jnp.ones(2)

    def step(self, counts, symbol):
        surprise = -jnp.log(counts[symbol] / counts.sum())
        counts = (1 + (1 - self.leak) * (counts - 1)).at[symbol].add(1)
        return counts, bc.Output(bc.Categorical(counts / counts.sum(), values=[0, 1]), surprise)

    def prepare(self, observations, steps):
        return super().prepare((observations > 0).astype(np.int32), steps)


class Tally(bc.InPlace):
    """A model that masks its own steps."""

    def init(self, key):
        return jnp.ones(2)

    def advance(self, counts, symbol, real, observed):
        idle = ~real | ~observed
        surprise = jnp.where(idle, 0, -jnp.log(counts[symbol] / counts.sum()))
        counts = counts.at[symbol].add(jnp.where(idle, 0, 1))
        return counts, bc.Output(bc.Categorical(counts / counts.sum()), surprise)


def own_models():
    ragged = bc.run_batch(Tally(), [FLIPS, FLIPS[:2]])
    return {
        "counter": bc.run(Counter(0.1), [5, 2, -3, 1]).belief.mean,
        "tally": ragged.log_evidence,
        "states": ragged.state,
    }


def updaters():
    models = {
        "bayes": bc.Bayes(COIN, hazard=0.1),
        "overreaction": bc.Overreaction(COIN, gamma=0.2),
        "reset": bc.SurpriseReset(COIN, threshold=0.8),
        "delta": bc.DeltaRule(0.3),
        "bcpnn": bc.BCPNN(0.2),
        "node": bc.hierarchy.Tracker(),
    }
    traces = {name: bc.run(model, FLIPS) for name, model in models.items()}
    return {name: [x.belief.mean, x.surprise] for name, x in traces.items()}


def hierarchy():
    leaf = bc.hierarchy.Node(groups=[0, 0, 1])
    top = bc.hierarchy.Node([0, 1, 1], children=[leaf, leaf], coincidences=[[0, 0], [0, 1], [1, 1]])
    return {"classes": bc.hierarchy.classify(bc.hierarchy.Network(top, noise=0.05), [0, 2]).probs}


def column():
    objects = bc.column.Objects(
        {
            "cup": {(0, 0): "rim", (0, 1): "side", (1, 1): "handle"},
            "jug": {(0, 0): "rim", (0, 1): "side", (1, 1): "spout"},
        }
    )
    touches = objects.touches(["side", "rim", "handle"], [(0, -1), (1, 1)])
    trace, twin = bc.run(bc.column.Column(objects), touches), bc.column.Twin(objects)
    definition = bc.run(bc.SurpriseReset(twin.world, math.inf), twin.evidence(touches))
    audit = bc.audit(trace, reference=definition)
    return {"objects": trace.objects.probs, "agreement": audit.support_agreement}


def sequence():
    rule = bc.sequence.Segments(slots=2, synapses=3, new=3, activation=2, matching=2, initial=0.5)
    region = bc.sequence.Region(cells=2, segments=rule)
    trace = bc.run(bc.sequence.SequenceMemory(bc.sequence.Categories(3, 12, 3), region), FLIPS * 2)
    return {"bursting": trace.bursting, "predicted": trace.predicted.sum(axis=-1)}


def filtering():
    data = [0.3, np.nan, 0.9, 1.4]
    kalman = bc.filtering.Kalman([[1.0]], [[1.0]], [[0.5]], [[1.0]])
    tracked = bc.run(bc.filtering.tracker(), np.array(FLIPS, float))
    return {
        "evidence": bc.run(kalman, data).log_evidence,
        "smoothed": kalman.smooth(data).mean,
        "tracked": tracked.belief.mean,
        "free_energy": tracked.free_energy,
    }


def audit():
    exact = bc.run(bc.Bayes(COIN, hazard=0.1), FLIPS)
    found = bc.audit(bc.run(bc.Overreaction(COIN, 0.2, hazard=0.1), FLIPS), exact)
    return {"gamma": found.implied_gamma, "distance": found.total_variation}


def fits():
    model, trials = bc.DeltaRule(0.5), bc.Trials.from_frame(study())
    options = {"response": bc.GaussianReport(), "method": "map"}
    made = {
        "mle": bc.fit(model, trials, **options | {"method": "mle"}),
        "map": bc.fit(model, trials, {"rate": dist.Beta(2, 8)}, **options),
        "by": bc.fit(model, trials, by={"rate": "pace"}, **options),
    }
    partial = bc.fit(model, trials, fixed="sigma", pooling="partial", **options)
    # That release's intervals took the subjects to be alike.
    found = {name: replace(x, _sandwich=None).summary().to_numpy() for name, x in made.items()}
    return found | {
        "partial": [partial.parameters["rate_group"], *partial.parameters["rate"]],
        "log_likelihood": bc.log_likelihood(model, trials, parameters={"rate": 0.2}).sum(),
        "elpd": bc.compare({"m": made["mle"]}, folds=3)["elpd"],
    }


def saving():
    first = bc.run(bc.DeltaRule(0.3), FLIPS)
    bc.save("saved.safetensors", (bc.DeltaRule(0.3), first.state))
    model, state = bc.load("saved.safetensors")
    return {"resumed": bc.run(model, FLIPS, state=state).belief.mean}


def command(line):
    printed = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["bayes-cortex", *line.split()]),
        contextlib.redirect_stdout(printed),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code
    assert status == 0
    return printed.getvalue()


def commands():
    study().to_csv("study.csv", index=False)
    fit = json.loads(
        command("fit study.csv --model delta --method mle --no-autocorrelated --json --save fit")
    )
    command("run study.csv --load fit --out beliefs.csv")
    command(
        "compare study.csv --task urn --validity 0.7 --model delta --model bayes --method mle "
        "--no-autocorrelated --pooling complete --folds 3 --out results"
    )
    with mock.patch("bayes_cortex.workflows._demo.compare"):
        command("demo --out demo")
    beliefs, ranking = pd.read_csv("beliefs.csv"), pd.read_csv("results/comparison.csv")
    audits = pd.read_csv("demo/audit.csv")
    return {
        "fit": [*fit["parameters"].values(), fit["log_likelihood"], fit["trials"]],
        "keys": {*fit, *fit["summary"][0]},
        "run": beliefs[["belief", "surprise"]][:12],
        "run_columns": set(beliefs),
        "compare": ranking[["elpd", "se"]],
        "compare_columns": {*ranking, *pd.read_csv("results/estimates.csv")},
        "files": {x.name for folder in ("results", "demo") for x in Path(folder).iterdir()},
        "demo": audits[["total_variation", "support_agreement"]],
        "devices": {"cpu"} & set(command("devices").split()),
    }


# Each with its relative tolerance. A fit's is that of its optimiser.
PROGRAMS = {
    **dict.fromkeys([own_models, updaters, hierarchy, column, sequence, filtering], 1e-4),
    **dict.fromkeys([audit, saving], 1e-4),
    **dict.fromkeys([fits, commands], 5e-3),
}
