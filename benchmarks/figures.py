"""Draw the manual's figures: python -m benchmarks.figures [NAME ...]"""

import re
import shutil
import sys
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt

from bayes_cortex.plot._style import COLOURS
from bayes_cortex.workflows._demo import audit_a_column, demo
from benchmarks.measure import ROOT
from benchmarks.papers import bcpnn_paper, posner
from benchmarks.papers.bcpnn_readings import Choices


def _from_page(page: str, examples: int | None, file: Path) -> None:
    """The last figure that a page's first examples draw."""
    found = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    exec("\n".join(found[:examples]), {})
    plt.savefig(file, dpi=100)


def _touches(file: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        audit_a_column(Path(folder), seed=0)
        shutil.copy(Path(folder) / "touches.png", file)


def _report(file: Path) -> None:
    """This needs Chromium."""
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        demo(Path("demo"), seed=0)
        with sync_playwright() as tools:
            browser = tools.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 960, "height": 860})
            page.goto(Path("demo/report.html").resolve().as_uri())
            page.add_style_tag(content="#data { display: none }")
            page.screenshot(path=file)


def _competition(file: Path) -> None:
    pictures = posner.competition(*posner.trained(1), seed=501)[0]
    _, axes = plt.subplots(1, 2, figsize=(9, 1.6), layout="constrained")
    for ax, picture, side in zip(axes, pictures, ("left", "right"), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0)
        ax.set(title=f"After an arrow to the {side}", xticks=[], yticks=[])
    plt.savefig(file, dpi=100)


def _bcpnn(file: Path) -> None:
    _, axes = plt.subplots(2, 3, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")
    results = bcpnn_paper.trials(0, 120, [Choices()])
    for ax, (panel, lines) in zip(axes.flat, bcpnn_paper.PANELS.items(), strict=True):
        ax.set_prop_cycle(color=COLOURS)
        for name, key in lines.items():
            trial = bcpnn_paper.summary(results[key, Choices()])
            (line,) = ax.plot(range(1, 6), trial["own"], label=name.replace("_", " "), alpha=0.8)
            if step := int(trial["steps"]):
                ax.plot(step, trial["own"][step - 1], "o", color=line.get_color())
            if panel == "f":
                ax.plot(range(1, 6), trial["layer"], ":", color=line.get_color())
        ax.set(title=f"({panel})", xticks=range(1, 6), xlabel="sensation", ylabel="mean activity")
        ax.label_outer()
        ax.set_ylim(-0.02, 0.65)  # The legends have the top to themselves.
        ax.legend(frameon=False, loc="upper center", ncols=2, fontsize=9)
    plt.savefig(file, dpi=90)


FIGURES = {
    "report": _report,
    "updaters": partial(_from_page, "updaters.md", 1),
    "feedback": partial(_from_page, "hierarchy.md", 1),
    "microcircuit": partial(_from_page, "hierarchy.md", None),
    "clones": partial(_from_page, "sequence.md", 1),
    "anomalies": partial(_from_page, "anomalies.md", 1),
    "columns": partial(_from_page, "bcpnn.md", 1),
    "filtering": partial(_from_page, "filtering.md", 1),
    "touches": _touches,
    "competition": _competition,
    "bcpnn": _bcpnn,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or FIGURES:
        FIGURES[name](ROOT / "docs" / "figures" / f"{name}.png")
