"""A user's own task on the command line."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from tests import two_step
from tests.cli.test_commands import command as command

OWN = "--task steps:TwoStep --model steps:Hybrid"
QUICK = "--method mle --starts 1"
# Reports of a number that is recorded in other units, under names of its own.
SCALED = """
import bayes_cortex as bc

class Scaled(bc.Task):
    columns = bc.Columns(observations=("value",), responses=("guess",))
    unit: float

    def observation(self, trial):
        return trial["value"] / self.unit

halved, model = Scaled(unit=2.0), bc.DeltaRule(0.3)
"""


@pytest.fixture(autouse=True)
def _modules(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("steps.py").write_text(Path(two_step.__file__).read_text())
    Path("scaled.py").write_text(SCALED)
    yield
    for name in ("steps", "scaled"):
        sys.modules.pop(name, None)


@pytest.fixture
def table():
    design = pd.DataFrame({"subject": np.repeat([1, 2, 3], 40), "p1": 0.8, "p2": 0.2})
    task = two_step.TwoStep(design.assign(p3=0.3, p4=0.6))
    (table := bc.simulate(two_step.Hybrid(), task).to_frame()).to_csv("in.csv", index=False)
    return table


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
def test_it_is_fitted_as_in_python_and_a_saved_fit_runs(command, table):
    report = json.loads(command(f"fit in.csv {OWN} {QUICK} --json --save fit")[1])
    fit = bc.fit(two_step.Hybrid(), two_step.TwoStep(table), method="mle", starts=1)
    assert report["parameters"] == pytest.approx(fit.parameters, 1e-3)
    assert "your own" in command("run in.csv --load fit --out out.csv")[2]
    line = f"run in.csv --load fit {OWN} --response steps:TwoChoices --out out.csv"
    assert command(line)[0] == 0
    total = pd.read_csv("out.csv")["log_likelihood"].sum()
    assert total == pytest.approx(report["log_likelihood"], 1e-4)


@pytest.mark.slow
def test_compare_notices_a_changed_task_file_and_writes_its_report(command, table, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    line = f"compare study.csv --task {Path('scaled.py').absolute()}:halved --model delta {QUICK}"
    line += " --folds 2 --column value=observation --column guess=response --out results"
    with monkeypatch.context() as patch:
        patch.setattr(bc, "compare", interrupted)
        assert ["took the fit" in command(line)[2] for _ in range(2)] == [False, True]
        Path("scaled.py").write_text(SCALED + "# Edited.")
        assert "took the fit" not in command(line)[2]
    assert command(line)[0] == 0
    page = Path("results/report.html").read_text()
    assert ("--task scaled.py:halved" in page, Path.cwd().name in page) == (True, False)
    assert command(f"compare in.csv {OWN} {QUICK} --folds 2 --out steps")[0] == 0
    assert "Share that stay after a win" in Path("steps/report.html").read_text()


def test_its_settings_come_from_a_flag_or_an_instance(command):
    Path("in.csv").write_text("value,guess\n2,0.4\n0,0.5\n2,0.6\n")
    line = "run in.csv --model scaled:model --out out.csv --task scaled:"
    expected = bc.run(bc.DeltaRule(0.3), [1, 0, 1]).belief.mean
    for task in ("halved", "Scaled --setting unit=2"):
        assert command(line + task)[0] == 0
        np.testing.assert_allclose(pd.read_csv("out.csv")["belief"], expected, 1e-5)
    assert "needs --setting unit=VALUE" in command(line + "Scaled")[2]


def test_inspect_lists_its_columns_and_keeps_it_in_the_next_command(command, table):
    status, out, _ = command("inspect in.csv --task steps:TwoStep")
    assert (status, "  second " in out) == (0, True)
    assert out.endswith("compare in.csv --task steps:TwoStep --model MODULE:NAME --out results\n")


@pytest.mark.slow
def test_recover_repeats_a_design(command, table):
    line = f"recover {OWN} --design in.csv --where subject=1 --subjects 3 --method map"
    status, out, _ = command(line)
    assert (status, "3 subjects for each model, with the design's 40 trials" in out) == (0, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"recover {OWN}", "--design FILE"),
        (f"recover {OWN} --design in.csv --trials 9", "--trials means nothing"),
        (f"recover {OWN} --where subject=1", "--where means nothing"),
        ("audit in.csv --task steps:TwoStep", "ideal_hazard"),
        (f"fit in.csv {OWN} --setting name=1", "has no setting 'name'"),
        ("inspect in.csv --task steps:Hybrid", "must be a bc.Task"),
        ("inspect study.csv --task steps:TwoStep", "there is no column"),
    ],
)
def test_what_it_cannot_do_gets_one_line(command, table, line, message):
    status, _, err = command(line)
    assert (status, message in err, err.count("\n")) == (2, True, 1)
