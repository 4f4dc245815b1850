import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import bayes_cortex as bc
from bayes_cortex.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = bc.Overreaction(bc.tasks.urn(0.7), 0.3)
    trials = bc.simulate(model, response=bc.GaussianReport(0.02), subjects=2, blocks=2, trials=20)
    trials.to_frame().assign(Match=0.7).to_csv("study.csv", index=False)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["bayes-cortex", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


def test_help_and_version_do_not_import_jax():
    for flag, expected in (("--help", "compare"), ("--version", bc.__version__)):
        line = [sys.executable, "-X", "importtime", "-m", "bayes_cortex", flag]
        result = subprocess.run(line, capture_output=True, text=True, check=True)
        assert expected in result.stdout
        assert "jax" not in result.stderr


@pytest.mark.parametrize("validity", ["0.7", "match"])
def test_fit_prints_json(command, validity):
    status, out, err = command(
        f"fit study.csv --task urn --validity {validity} --model overreaction --json "
        "--method map --no-autocorrelated"
    )
    assert (status, err) == (0, "")
    report = json.loads(out)
    assert report["parameters"] == pytest.approx({"gamma": 0.3, "sigma": 0.02}, rel=0.15)
    assert report["trials"] == 80


def test_fit_prints_a_row_per_subject(command):
    line = "--seed 3 fit study.csv --task coin --model delta --pooling none --method map"
    status, out, _ = command(line)
    assert status == 0
    assert out.count("s2") == 3


@pytest.mark.parametrize("line", ["fit", "compare --out out"])
def test_the_command_line_has_no_defaults_of_its_own(command, monkeypatch, line):
    def fit(model, trials, **options):
        calls.append((model, options))
        raise KeyboardInterrupt

    calls, task = [], bc.Task("coin")
    monkeypatch.setattr(bc, "fit", fit)
    for flags in ("", "--no-autocorrelated"):
        command(f"{line} study.csv --task coin --model surprise-reset {flags}")
    (model, options), (_, independent) = calls
    assert options.keys() == {"response", "free", "fixed", "by", "formula"}
    assert model.temperature == task.model("surprise-reset").temperature > 0
    assert (options["response"].rho, independent["response"].rho) == (task.response().rho, None)


def test_run_keeps_the_rows_and_their_order(command):
    Path("in.csv").write_text("trial,observation,note\n2,1,b\n1,1,a\n3,,c\n")
    assert command("run in.csv --task urn --validity 0.75 --model bayes --out new/out.csv")[0] == 0
    table = pd.read_csv("new/out.csv")
    assert table["note"].tolist() == ["b", "a", "c"]
    np.testing.assert_allclose(table["belief"], [0.9, 0.75, 0.9], rtol=1e-5)
    np.testing.assert_allclose(np.exp(-table["surprise"]), [0.625, 0.5, 1], rtol=1e-5)


@pytest.mark.slow
def test_compare_writes_its_folder(command):
    people, response = bc.Overreaction(bc.tasks.urn(0.7), 0.3), bc.GaussianReport(0.02)
    trials = bc.simulate(people, response=response, subjects=6, blocks=3, trials=20)
    trials.to_frame().to_csv("study.csv", index=False)
    status, out, _ = command(
        "compare study.csv --task urn --validity 0.7 --model delta --model overreaction "
        "--no-autocorrelated --warmup 50 --draws 50 --out results"
    )
    assert status == 0
    assert "overreaction predicts better than delta" in out
    assert "overreaction predicts these data best" in Path("results/report.html").read_text()
    assert {path.name for path in Path("results").glob("[!.]*")} == {
        *("report.html", "comparison.csv", "estimates.csv", "delta.nc", "overreaction.nc"),
        *("beliefs.png", "parameters.png", "comparison.png"),
        *("selection.csv", "subjects.csv", "selection.png"),
    }
    assert {"r_hat", "ess_bulk", "ess_tail"} <= set(pd.read_csv("results/estimates.csv"))
    with xarray.open_dataset("results/delta.nc", group="posterior") as posterior:
        assert posterior["rate"].shape == (4, 50, 6)


@pytest.mark.slow
def test_inspect_leads_from_a_folder_of_exports_to_a_report(command):
    study, flags = pd.read_csv("study.csv"), "--task urn --validity 0.7"
    Path("exports").mkdir()
    for at, (name, rows) in enumerate(study.drop(columns="subject").groupby(study["subject"])):
        rows = pd.concat([rows[["block"]].assign(screen="fixation"), rows.assign(screen="slider")])
        rows.sort_index(kind="stable").iloc[:, :: 1 - 2 * at].to_csv(
            f"exports/{name}.csv", index=False
        )
    status, out, _ = command("inspect exports --where screen=slider")
    assert status == 0
    assert "80 trials from 2 subjects, in 4 blocks of 20" in out
    assert "left out 80 rows that do not have screen=slider" in out
    assert out.endswith("compare exports --where screen=slider --task coin --out results\n")

    files = "study.csv", "exports --where screen=slider"
    for line in ("fit --model delta --method map", "audit --hazard 0"):
        assert len({command(f"{line} {file} {flags} --json")[:2] for file in files}) == 1
    for at, file in enumerate(files):
        assert command(f"run {file} {flags} --model bayes --out {at}.csv")[0] == 0
    np.testing.assert_array_equal(*(pd.read_csv(f"{at}.csv")["belief"] for at in range(2)))
    line = f"compare {files[1]} {flags} --model delta --model overreaction --method map --out "
    assert "lies inside the study" in command(line + "exports/results")[2]
    assert command(line + "results")[1].endswith(f"The report is {Path('results/report.html')}\n")
    page = Path("results/report.html").read_text()
    assert pd.read_csv("results/comparison.csv")["model"].tolist() == ["overreaction", "delta"]
    assert "bayes-cortex compare exports --where screen=slider --task urn --validity 0.7" in page


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        ("observation\n1\n2\n", "run", "in.csv, row 3, column 'observation': the value is 2"),
        ("observation\n1\n", "fit", "in.csv: there is no column 'response'"),
        ("observation,response\n1,55\n", "fit", "row 2, column 'response': the value is 55"),
        ("observation,v\n1,1.5\n", "run --task urn --validity v", "row 2, column 'v'"),
        ("observation\n1\n", "run --task urn", "needs --validity"),
        ("observation\n1\n", "run --set gamma=0.2", "no parameter 'gamma'"),
        ("observation\n1\n", "run --out in.csv", "overwrite"),
        ("observation\n1\n", "run --devices tpu", "there is no tpu"),
        ("observation\n1\n", "run --load in.csv", "either --model or --load"),
        ("observation\n1\n", "run --checkpoint study.csv", "not a .csv file"),
        ("observation\n1\n", "run --model kalmann", "kalmann"),
        ("observation,response\n1,0.5\n", "compare", "whole blocks"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(command, content, line, message):
    Path("in.csv").write_text(content)
    name, _, flags = line.partition(" ")
    out = "" if name == "fit" else "--out out"
    status, printed, err = command(f"{name} in.csv --task coin --model bayes {out} {flags}")
    assert (status, printed, err.count("\n")) == (2, "", 1)
    assert message in err
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "study.csv"]
    assert Path("in.csv").read_text() == content


@pytest.mark.slow
def test_the_demo_compares_its_own_file_and_spares_another(command, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "bayes_cortex.workflows._demo.compare", lambda task, **_: calls.append(task._path)
    )
    assert command("demo --out demo")[0] == command("demo --out demo")[0] == 0
    assert len(bc.read_trials(calls[0]).subjects) == 6
    audits = pd.read_csv("demo/audit.csv")
    assert audits["total_variation"][0] < audits["total_variation"][1] < 0.2
    status, _, err = command("demo --out .")
    assert (status, "would replace study.csv" in err) == (2, True)


@pytest.mark.slow
def test_a_stream_gets_predictions_and_anomalies_online(command):
    values = np.tile([1e9, 1e9 + 1, 1e9 + 4], 100).astype(object)
    values[[5, 250]] = "", 1e9 + 40
    table = pd.DataFrame(
        {"timestamp": pd.date_range("2020", periods=300, freq="h"), "Value": values}
    )
    table.to_csv("long.csv", index=False)
    table[:200].to_csv("short.csv", index=False)
    for name in ("long", "short"):
        assert command(f"run {name}.csv --model sequence --out {name}-out.csv")[0] == 0
    long, short = pd.read_csv("long-out.csv"), pd.read_csv("short-out.csv")
    pd.testing.assert_frame_equal(long[:200], short)
    assert list(long) == ["timestamp", "value", "prediction", "surprise", "anomaly"]
    assert np.flatnonzero(long["anomaly"][50:] > 0.5).tolist() == [200]
    assert (long["prediction"] - long["value"])[100:250].abs().max() < 0.3
    assert long["surprise"][5] == 0

    table[::-1].to_csv("reversed.csv", index=False)
    Path("bad.csv").write_text("timestamp,value\n1,2\n2,n.a.\n")
    Path("total.csv").write_text("timestamp,value\n2020-01-01,2\nTotal,2\n")
    for line, cause in {
        "total.csv": "row 3, column 'timestamp'",
        "reversed.csv": "newest row is first",
        "bad.csv": "row 3, column 'value': 'n.a.' is not a number",
        "long.csv --points 9": "has no --points",
        "long.csv --task coin": "there is no column 'observation'",
    }.items():
        status, _, err = command(f"run {line} --model sequence --out never.csv")
        assert (status, cause in err, Path("never.csv").exists()) == (2, True, False)


@pytest.mark.slow
def test_users_own_names_words_and_conditions(command):
    table = pd.read_csv("study.csv").rename(columns={"response": "Slider"})
    table["observation"] = table["observation"].map({0: "blue", 1: "red"})
    table["subject"] = table["subject"].map({"s1": "[red]a", "s2": "\x1b[2Jb"})
    table.assign(Slider=100 * table["Slider"]).to_csv("own.csv", sep=";", decimal=",")
    line = "fit own.csv --model delta --column response=slider --one red --scale 100 --pooling none"
    line += " --method map --no-autocorrelated"
    status, out, _ = command(f"{line} --by rate=block --save fit.safetensors")
    assert (status, out.count("[red]a"), out.count(r"\x1b[2Jb"), "\x1b" in out) == (0, 3, 3, False)
    assert json.loads(command(f"{line} --by rate=block --json")[1])["parameters"]["rate"][
        "[red]a"
    ].keys() == {"1", "2"}
    replay = "run own.csv --load fit.safetensors --one red --out beliefs.csv"
    assert command(replay)[0] == 0
    model = bc.load("fit.safetensors").model_for("[red]a", block="1")
    expected = bc.run(model, pd.read_csv("study.csv")["observation"][:20])
    np.testing.assert_allclose(
        pd.read_csv("beliefs.csv")["belief"][:20], expected.belief.mean, 1e-5
    )


@pytest.mark.parametrize("model", ["node", "filter"])
def test_the_other_families_run_on_trials(command, model):
    assert (
        command(f"run study.csv --model {model} --task urn --validity match --out out.csv")[0] == 0
    )
    table = pd.read_csv("out.csv")
    assert table["belief"].corr(table["response"]) > 0.5


def test_devices_are_listed(command):
    assert command("devices")[1].count(": cpu") == 4
