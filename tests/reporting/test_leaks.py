"""Results hold every warning, but no path and no name of a file that was not used."""

import html
import json
import shutil
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

import bayes_cortex as bc
from bayes_cortex.data._origin import short_name
from tests import mine
from tests.cli.test_commands import command as command

QUICK = "--method mle --pooling complete --starts 1"
WARNINGS = "left out a file that has no rows", "as totals and not trials"


@pytest.fixture
def study(command):
    """A folder with two subjects, a total, and two files that are not used."""
    (folder := Path("private", "exports").absolute()).mkdir(parents=True)
    table = pd.read_csv("study.csv").drop(columns=["state", "Match"])
    for name, rows in table.groupby("subject"):
        rows.to_csv(folder / f"{name}.csv", index=False)
    with (folder / "s1.csv").open("a") as file:
        file.write("Total,,,20,10\n")
    table[:0].to_csv(folder / "Ada Private.csv", index=False)
    (folder / "consent Ada Private.pdf").touch()
    return folder


def leaks(*texts):
    return [x for x in texts if "private" in x.lower() or Path.cwd().name in x]


@pytest.mark.slow
def test_the_command_lines_results(command, study, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    model = shutil.copy(mine.__file__, study.parent / "theirs.py")
    flags, out = f"{study} --model {model}:model {QUICK}", study.parent / "results"
    try:
        with warnings.catch_warnings(action="ignore"):
            _, printed, err = command(f"fit {flags} --json --save fit")
        assert command(f"compare {flags} --model delta --folds 2 --out {out}")[0] == 0
    finally:
        sys.modules.pop("theirs", None)
    files = [Path("fit"), *out.iterdir()]
    assert not leaks(printed, *(x.name + x.read_text(errors="ignore") for x in files))
    assert "Ada Private.csv" in err
    assert "consent Ada Private.pdf" in command(f"inspect {study}")[1]

    page = (out / "report.html").read_text()
    assert "compare exports --model theirs.py:model" in page
    audited = command(f"audit {study} --task urn --validity 0.7 --hazard 0 --json")[1]
    listed = [str(json.loads(x)["warnings"]) for x in (printed, audited)]
    for text in (page.partition('id="warnings"')[2], *listed):
        assert all(x in text for x in WARNINGS)


def test_a_report_from_python(study, monkeypatch):
    def compare(*arguments, **options):
        warnings.warn("A doubt about the ranking", bc.FitWarning, stacklevel=1)
        return ranked(*arguments, **options, folds=2)

    ranked = bc.compare
    monkeypatch.setattr("bayes_cortex.reporting._page.compare", compare)
    with warnings.catch_warnings(action="ignore"):
        trials = bc.read_trials(study / "*")
        fit = bc.fit(bc.DeltaRule(0.1), trials, method="mle", pooling="complete", starts=1)
        page = html.unescape(bc.report({"one": fit, "same": fit}).read_text())
    assert not leaks(page)
    listed = page.partition('id="warnings"')[2]
    assert all(x in listed for x in (*WARNINGS, "A doubt about the ranking", *fit.warnings))
    with pytest.raises(bc.InputError, match=r"name it report\.html"):
        bc.report(fit, "report.pdf")
    path = bc.report(fit)
    path.write_bytes(path.read_bytes().replace(b"Methods", b"My methods"))
    with pytest.raises(bc.InputError, match="was edited"):
        bc.report(fit)


def test_a_report_has_the_warnings_of_a_frame_and_of_its_task(tmp_path):
    table = pd.DataFrame({"participant": list("aabb"), "observation": [0, 90, 30, 60]})
    with warnings.catch_warnings(action="ignore"):
        task = bc.Task("gaussian", table.assign(response=[5, 70, 40, 55]), noise=1, points=10)
        fit = bc.fit(task.model("delta"), task, method="mle", starts=1)
    page = bc.report(fit, tmp_path / "report.html").read_text().partition('id="warnings"')[2]
    assert ("participant" in page, "too coarse" in page) == (True, True)


@pytest.mark.parametrize(
    ("path", "shown"),
    [
        ("data/a.csv", "data/a.csv"),
        ("/home/ada/data", "data"),
        ("../../ada/a.csv", "a.csv"),
        ("/home/ada/data/*/x.csv", "data/*/x.csv"),
    ],
)
def test_a_path_from_outside_keeps_its_last_name(path, shown):
    assert short_name(path) == shown
