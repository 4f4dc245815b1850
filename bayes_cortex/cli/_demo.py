"""The two parts of the demonstration: a column that is audited, and a study that is fitted."""

import math
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit, logit

import bayes_cortex as bc
from bayes_cortex.cli import _build, _report
from bayes_cortex.cli._fitting import compare
from bayes_cortex.cli._options import Answer, Fitting, Setup, Source, Variant
from bayes_cortex.cli._outputs import Results
from bayes_cortex.cli._terminal import say
from bayes_cortex.data._write import write_csv
from bayes_cortex.models._list import USUAL
from bayes_cortex.reporting._page import Aside

_TOUCHES, _SWAP, _HAZARD, _SUBJECTS = 12, 6, 0.05, 6
_PLAINLY = "jax_disable_most_optimizations"
_FIGURES = ("total_variation", "support_agreement", "implied_gamma")


def demo(out: Path, seed: int) -> None:
    """Its programs run so briefly that optimising them would cost more time than it saved."""
    before = jax.config.read(_PLAINLY)
    jax.config.update(_PLAINLY, True)
    try:
        _demonstrate(out, seed)
    finally:
        jax.config.update(_PLAINLY, before)


def _demonstrate(out: Path, seed: int) -> None:
    setup, typical = Setup("coin", low=0.1, high=0.9, points=16), 0.2
    file, results = out / "study.csv", Results(out, "demo")
    with results.claimed([file.name, "audit.csv", "touches.png"]):
        Results(out, "compare").require_room(_report.files_of(USUAL, selection=True))
        with results.staged() as folder:
            (folder / file.name).write_bytes(_study(setup, typical, seed).encode())
            audit = audit_a_column(folder, seed)
    shown = audit.table.to_string(index=False, float_format="{:z.3f}".format)
    say("\n".join([*audit.sentences[:2], "", shown, "", audit.sentences[2]]))
    say(f"The figure is {out / 'touches.png'}, and the table {out / 'audit.csv'}.\n")

    how = Fitting(seed=seed)
    say(
        f"Simulated {_SUBJECTS} subjects who overreact, with gamma near {typical}, in {file}.\n\n"
        f"$ bayes-cortex compare {file} --task coin --low {setup.low} --high {setup.high} --points "
        f"{setup.points} --seed {seed} --out {out}\n",
    )
    compare(
        Source(file), setup, list(USUAL), Variant(), Answer(), how, None, None, out, asides=(audit,)
    )


def _study(setup: Setup, typical: float, seed: int) -> str:
    gamma = expit(np.random.default_rng(seed).normal(logit(typical), 0.5, size=_SUBJECTS))
    model = bc.Overreaction(_build.task(setup, None).world, typical)
    trials = bc.simulate(
        model,
        response=bc.GaussianReport(sigma=0.05),
        parameters={"gamma": gamma},
        subjects=len(gamma),
        blocks=8,
        trials=25,
        hazard=0.05,
        seed=seed,
    )
    table = trials.to_frame().drop(columns="state").round(3)
    return str(table.to_csv(index=False, lineterminator="\n"))


def audit_a_column(folder: Path, seed: int) -> Aside:
    """Write a figure and a table, and return them for the report."""
    objects = bc.tasks.objects(12, features=4, seed=seed)
    episode = bc.tasks.touches(objects, steps=_TOUCHES, swap_at=_SWAP, seed=seed)
    touches, twin = episode.touches[0], bc.column.Twin(objects)
    evidence = twin.evidence(touches)
    column = bc.run(bc.column.Column(objects, seed=seed), touches)
    reset = bc.run(bc.SurpriseReset(twin.world, math.inf), evidence)
    exact = bc.run(bc.Bayes(twin.world, _HAZARD), evidence)

    audits = {
        ("column", "Definition 5.1"): bc.audit(column, reset),
        ("column", "exact Bayes"): bc.audit(column, exact),
        ("Definition 5.1", "exact Bayes"): bc.audit(reset, exact),
    }
    table = pd.DataFrame({pair: each.summary()["estimate"] for pair, each in audits.items()}).T
    table = table.rename_axis(["beliefs", "reference"]).reset_index()
    write_csv(table, folder / "audit.csv")
    shown = table[["beliefs", "reference", *_FIGURES]].round(3)
    sentences = [
        f"A cortical column knows {len(objects)} objects. It touches one {_SWAP} times, and then "
        "another takes its place.",
        f"Exact Bayes expects such a swap with hazard {_HAZARD}.",
        f"The column against Definition 5.1: {audits['column', 'Definition 5.1'].sentence}",
        "Total variation is the distance between two beliefs, from 0 to 1. Support agreement is "
        "the share of touches at which they hold the same possibilities. Gamma is 0 for Bayes, and "
        "1 for a belief that forgets all but the last touch.",
    ]

    figure = Figure((11, 3.4), layout="constrained")
    panels = {
        "Column of cells": column.objects,
        "Definition 5.1": twin.by_object(reset.belief),
        f"Exact Bayes, hazard {_HAZARD}": twin.by_object(exact.belief),
    }
    for ax, (title, belief) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        bc.plot.beliefs(belief, truth=episode.objects[0], ax=ax)
        ax.set(title=title, xlabel="touch (dots: the true object)", ylabel="object")
    figure.savefig(folder / "touches.png", dpi=110)
    return Aside("A cortical column, audited", sentences, shown, figure)
