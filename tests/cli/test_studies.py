"""The other tasks, formulas and the audit, from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from tests.cli.test_commands import command as command


@pytest.mark.slow
def test_a_bandit_is_fitted_compared_and_run_with_each_subjects_rate(command):
    model = bc.Task("bandit").model("delta", start=0.5)
    options = {
        "subjects": 2,
        "blocks": 4,
        "hazard": 0.05,
        "parameters": {"rate": [0.15, 0.7], "beta": 6},
    }
    table = bc.simulate(model, bc.tasks.bandit([0.2, 0.8]), **options).to_frame()
    table.assign(
        key=table.pop("choice").map({0: "left", 1: "right"}), pay=50 * table.pop("outcome")
    ).drop(columns=["choice", "outcome"], errors="ignore").to_csv("in.csv", index=False)
    line = "in.csv --task bandit --column choice=key --column outcome=pay"
    each = "--method map --pooling none"
    report = json.loads(command(f"fit {line} --model rescorla-wagner {each} --json --save fit")[1])
    assert report["parameters"]["rate"] == pytest.approx({"s1": 0.15, "s2": 0.7}, abs=0.1)
    assert (report["task"]["arms"], report["trials"]) == (["left", "right"], 800)
    assert command(f"run {line} --load fit --response choice --out out.csv")[0] == 0
    rows = pd.read_csv("out.csv")
    assert rows.groupby("subject")["learning_rate"].median().to_dict() == pytest.approx(
        report["parameters"]["rate"], 1e-3
    )
    assert rows["log_likelihood"].sum() == pytest.approx(report["log_likelihood"], 1e-4)
    status, out, _ = command(f"compare {line} --model delta --model bayes {each} --out out")
    assert (status, "(default)" in out, Path("out/beliefs.png").exists()) == (0, True, True)


def test_times_follow_the_surprise_of_labels(command):
    random = np.random.default_rng(0)
    seen = np.cumsum(random.random(400) < 0.8) % 3
    table = pd.DataFrame(
        {"observation": np.array(["do", "re", "mi"])[seen], "ok": random.random(400) < 0.9}
    )
    table.to_csv("in.csv", index=False)
    assert command("run in.csv --task symbols --model counts --out out.csv")[0] == 0
    rows = pd.read_csv("out.csv")
    assert (rows["most_probable"] == rows["observation"].shift(-1)).mean() > 0.7
    np.testing.assert_allclose(rows["prediction_error"], 1 - np.exp(-rows["surprise"]), atol=1e-5)
    assert rows["learning_rate"].isna().all()
    logs = 6 + 0.1 * rows["surprise"] - 0.001 * rows["trial"] + random.normal(0, 0.1, 400)
    table.assign(rt=np.exp(logs).where(table["ok"], 5000)).to_csv("in.csv", index=False)
    line = "fit in.csv --task symbols --model counts --fix leak --method mle --json"
    report = json.loads(command(f"{line} --formula rt~trial --rt-where ok=1")[1])
    slope, trend, _ = np.linalg.lstsq(
        rows[["surprise", "trial"]].assign(one=1)[table["ok"]], logs[table["ok"]]
    )[0]
    assert report["parameters"]["rt_slope"] == pytest.approx(slope, rel=0.01)
    assert report["contrasts"][0]["estimate"] == pytest.approx(trend, rel=0.01)


@pytest.mark.slow
def test_audit_finds_the_weights(command):
    model, response = (
        bc.rivals.Grether(bc.tasks.urn(0.65), 0.8, 1.4),
        bc.GaussianReport(0.4, log_odds=True),
    )
    bc.simulate(model, response=response, subjects=10, blocks=30, trials=10).to_frame().to_csv(
        "in.csv", index=False
    )
    report = json.loads(command("audit in.csv --task urn --validity 0.65 --json")[1])
    assert (report["prior_weight"], report["evidence_weight"]) == pytest.approx(
        (0.8, 1.4), abs=0.05
    )
    assert report["prior_weight_lower"] < report["prior_weight"] < report["prior_weight_upper"]
    assert (report["hazard"], len(report["subjects"])) == (0, 10)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("choice\n1\n2\n", "--task bandit", "no column 'outcome'"),
        ("choice,outcome\n1,3\n2,4\n", "--task coin", "--task bandit"),
        ("observation,rt\na,0.3\nb,-0.2\n", "--task symbols", "in.csv, row 3, column 'rt'"),
        ("observation,response\n1,1\n7,0\n", "--task gaussian --response choice", "no options"),
        ("observation,response\n1,0.4\n0,0.3\n", "--bonus", "--bonus belongs to --response choice"),
        ("observation,response\n1,0.4\n0,0.3\n", "--fix gamma", "no parameter 'gamma'"),
    ],
)
def test_bad_input_gets_one_line(command, content, flags, message):
    Path("in.csv").write_text(content)
    status, _, err = command(f"fit in.csv --model delta {flags}")
    assert (status, message in err, err.count("\n")) == (2, True, 1)


def test_a_fit_is_run_with_its_noise_column_and_not_with_another_response(command):
    Path("in.csv").write_text("observation,response,sd,rt\n1,2,1,3\n7,5,2,4\n4,4.5,1,5\n")
    line = "fit in.csv --task gaussian --noise sd --model delta --method map --save fit"
    assert "--min-rt means nothing" in command(f"{line} --min-rt 1")[2]
    assert command(f"{line} --starts 1")[0] == 0
    assert command("run in.csv --load fit --out out.csv")[0] == 0
    assert command("run in.csv --load fit --noise sd --out told.csv")[0] == 0
    assert Path("out.csv").read_text() == Path("told.csv").read_text()
    pd.read_csv("in.csv").drop(columns="sd").to_csv("bare.csv", index=False)
    assert "no column 'sd'" in command("run bare.csv --load fit --out out.csv")[2]
    Path("coin.csv").write_text("observation\n1\n0\n")
    assert "pass --noise COLUMN" in command("run coin.csv --task coin --load fit --out out.csv")[2]
    status, _, err = command("run in.csv --load fit --noise sd --response rt --out out.csv")
    assert (status, "must be the one that was fitted" in err) == (2, True)


@pytest.mark.slow
def test_recover_plans_a_study(command):
    line = (
        "recover --task coin --points 10 --model delta --model bayes --subjects 20 --fix sigma=0.05"
    )
    report = json.loads(command(f"{line} --no-autocorrelated --json --out plan")[1])
    assert [x["parameter"] for x in report["summary"]] == ["rate", "hazard"]
    assert min(x["correlation"] for x in report["summary"]) > 0.9
    assert report["confusion"]["delta"]["delta"] > 0.9
    assert (report["warnings"], Path("plan/recovery.png").exists()) == ([], True)
