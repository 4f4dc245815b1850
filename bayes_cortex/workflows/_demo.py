"""The two parts of the demonstration: a column that is audited, and a study that is fitted."""

import math
import shlex
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit, logit

import bayes_cortex as bc
from bayes_cortex.data._write import write_csv
from bayes_cortex.models._list import USUAL
from bayes_cortex.reporting._page import Aside
from bayes_cortex.storage._files import as_path
from bayes_cortex.workflows import _files
from bayes_cortex.workflows._compare import compare
from bayes_cortex.workflows._options import Show, quiet
from bayes_cortex.workflows._outputs import Results, shareable
from bayes_cortex.workflows._reading import read_task

_TOUCHES, _SWAP, _HAZARD, _SUBJECTS, _GAMMA = 12, 6, 0.05, 6, 0.2
_COIN: dict[str, Any] = {"low": 0.1, "high": 0.9, "points": 16}
_PLAINLY = "jax_disable_most_optimizations"
_FIGURES = ("total_variation", "support_agreement", "implied_gamma")


def demo(
    out: str | PathLike[str] = "bayes-cortex-demo", *, seed: int = 0, show: Show = quiet
) -> Path:
    """Audit a cortical column; then simulate a small study, and `compare` the models on it.

    Return the folder `out`, which holds the results. `show` is called with each as it comes.
    """
    before = jax.config.read(_PLAINLY)
    jax.config.update(_PLAINLY, True)  # Its programs run too briefly to repay optimising.
    try:
        _demonstrate(folder := as_path(out), seed, show)
    finally:
        jax.config.update(_PLAINLY, before)
    return folder


def _demonstrate(out: Path, seed: int, show: Show) -> None:
    file, results = out / "study.csv", Results(out, "demo")
    with results.claimed([file.name, "audit.csv", "touches.png"]):
        Results(out, "compare").require_room(_files.of_comparison(USUAL, selection=True))
        with results.staged() as folder:
            (folder / file.name).write_bytes(_study(seed).encode())
            audit = audit_a_column(folder, seed)
    shown = audit.table.to_string(index=False, float_format="{:z.3f}".format)
    show("\n".join([*audit.sentences[:2], "", shown, "", audit.sentences[2]]))
    show(f"The figure is {out / 'touches.png'}, and the table {out / 'audit.csv'}.\n")
    show(f"Simulated {_SUBJECTS} subjects who overreact, with gamma near {_GAMMA}, in {file}.\n")
    show(f"$ {_command(str(file), str(out), seed)}\n")
    task, command = (
        read_task(file, "coin", **_COIN),
        _command(shareable(file), shareable(out), seed),
    )
    compare(task, out=out, seed=seed, show=show, command=command, _asides=(audit,))


def _command(file: str, out: str, seed: int) -> str:
    """What gives the same comparison in a shell."""
    flags = {"task": "coin", **_COIN, "seed": seed, "out": out}
    words = (word for name, value in flags.items() for word in (f"--{name}", str(value)))
    return shlex.join(["bayes-cortex", "compare", file, *words])


def _study(seed: int) -> str:
    gamma = expit(np.random.default_rng(seed).normal(logit(_GAMMA), 0.5, size=_SUBJECTS))
    model = bc.Overreaction(bc.tasks.coin(**_COIN), _GAMMA)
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
