"""What the commands call, as a program calls it."""

import json

import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from tests.cli.test_commands import command as command


def test_a_task_leaves_out_times():
    table = pd.DataFrame({"observation": [0, 1, 1], "rt": [0.05, 0.4, 0.6], "ok": [1, 0, 1]})
    task = bc.Task("coin", table, min_rt=0.1, rt_where={"ok": True})
    np.testing.assert_array_equal(task.trials.to_frame()["rt"], [np.nan, np.nan, 0.6])


def test_a_fit_from_python_is_the_commands(command):
    task = bc.workflows.read_task("study.csv", "urn", validity=0.7, where={"subject": "s1"})
    options = {"method": "map", "starts": 1, "autocorrelated": False}
    fit = bc.workflows.fit(task, "delta", fixed={"sigma": 0.1}, save="fit", **options)
    line = "fit study.csv --task urn --validity 0.7 --where subject=s1 --model delta --json"
    printed = command(f"{line} --method map --starts 1 --no-autocorrelated --fix sigma=0.1")[1]
    assert json.loads(printed)["parameters"] == fit.to_dict()["parameters"]
    assert bc.load("fit").response.sigma == pytest.approx(0.1)


def test_an_option_is_refused_if_the_method_lacks_it_whatever_its_name(command):
    class Mine(bc.inference.MAP):
        pass

    task = bc.workflows.read_task("study.csv")
    with pytest.raises(bc.InputError, match="`draws=` means nothing with `method='Mine'`"):
        bc.workflows.fit(task, "delta", method=Mine(), draws=50)
    with pytest.raises(bc.InputError, match="`score='loo'` needs"):
        bc.workflows.compare(task, ["delta"], out="out", method=Mine(), score="loo")


def test_an_audit_takes_a_hazard_or_a_reference():
    with pytest.raises(bc.InputError, match="drop `hazard=`"):
        bc.audit(bc.Task("coin"), bc.Bayes(bc.tasks.coin()), hazard=0.1)
