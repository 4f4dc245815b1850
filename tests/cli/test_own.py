"""Users' own models and responses on the command line."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import mine
from tests.cli.test_commands import command as command


@pytest.fixture(autouse=True)
def _module(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(mine.__file__, "mine.py")
    yield
    sys.modules.pop("mine", None)


def test_an_own_delta_rule_gives_the_built_in_estimate(command):
    own, by_path, built_in = (
        json.loads(command(f"fit study.csv --model {name} --method mle --json")[1])["parameters"]
        for name in ("mine:model", "./mine.py:model", "delta")
    )
    assert own == by_path == pytest.approx(built_in, rel=1e-3)


@pytest.mark.slow
def test_they_are_compared_saved_and_run(command):
    own = "--model mine:model --response mine:StudentReport"
    flags = "--model delta --method map --pooling complete --folds 2 --out results"
    assert command(f"compare study.csv {own} {flags}")[0] == 0
    assert Path("results/mine-model.nc").exists()
    fit = json.loads(command(f"fit study.csv {own} --method map --json --save fit")[1])
    assert "your own 'Delta'" in command("run study.csv --load fit --out out.csv")[2]
    assert command(f"run study.csv --load fit {own} --out out.csv")[0] == 0
    assert pd.read_csv("out.csv")["log_likelihood"].sum() == pytest.approx(
        fit["log_likelihood"], 1e-4
    )
    assert command("run study.csv --model mine:model --set rate=1 --out out.csv")[0] == 0
    np.testing.assert_array_equal(*pd.read_csv("out.csv")[["belief", "observation"]].to_numpy().T)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model nowhere:model", "'nowhere' was not found"),
        ("--model no/such.py:model", "'no/such.py' was not found"),
        ("--model mine:modle", "mine has no 'modle'; it has model"),
        ("--model mine:response", "must be a bc.Updater, but is of type StudentReport"),
        ("--model mine:Delta", "is a class; name an instance"),
        ("--model delta --response mine:model", "must be a bc.Response"),
    ],
)
def test_a_wrong_name_gets_one_line(command, flags, message):
    status, _, err = command(f"fit study.csv {flags}")
    assert (status, message in err, err.count("\n")) == (2, True, 1)


@pytest.mark.parametrize(
    ("code", "error"),
    [
        ("import absent_module", ModuleNotFoundError),
        ("1 / 0", ZeroDivisionError),
        ("import bayes_cortex as bc; bc.DeltaRule(7)", ImportError),
    ],
)
def test_an_error_in_their_code_keeps_its_traceback(command, code, error):
    Path("mine.py").write_text(code)
    with pytest.raises(error):
        command("fit study.csv --model mine:model")
