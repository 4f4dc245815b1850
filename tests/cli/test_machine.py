"""Interrupts, full disks, damaged caches, modes and sizes; and output that is faithful."""

import errno
import glob
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from bayes_cortex.cli import _report
from bayes_cortex.workflows import _files
from tests import mine
from tests.cli.test_commands import command as command

COMPARE = (
    "compare study.csv --task urn --validity 0.7 --model delta --model bayes --method mle "
    "--pooling complete --starts 1 --folds 2 --out results"
)


@pytest.mark.slow
def test_compare_goes_on_from_its_own_fits_only(command, monkeypatch):
    fit, write, fitted, stop = bc.fit, Path.write_bytes, [], {"Bayes"}

    def counted(model, trials, **options):
        if type(model).__name__ in stop:
            raise KeyboardInterrupt
        fitted.append(type(model).__name__)
        return fit(model, trials, **options)

    def full(path, data):
        if path.suffix == ".nc" and len(data) > 100:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    monkeypatch.setattr(bc, "fit", counted)
    study = Path("study.csv").read_text()
    for flags, text in [("", study), ("", study), ("--seed 1", study), ("", study + "\n")]:
        Path("study.csv").write_text(text)
        assert command(f"{COMPARE} {flags}")[0] == 130
    assert fitted == ["DeltaRule"] * 3
    stop.clear()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        status, first, err = command(COMPARE)
    assert (status, err.splitlines()[-1]) == (
        2,
        "error: results: cannot be written: No space left on device",
    )
    Path("results/.unfinished/notes").write_text("mine")
    status, second, _ = command(COMPARE)
    assert (status, fitted[3:], second.startswith(first)) == (0, ["Bayes"], True)
    assert sorted(glob.glob("*", root_dir="results")) == sorted(
        _files.of_comparison(["delta", "bayes"], selection=False)
    )
    assert os.listdir("results/.unfinished") == ["notes"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit --save study.csv/fit", "a folder is needed"),
        ("fit --save .", "not an ordinary file"),
        ("fit --save new/" + "x" * 300, "cannot be written"),
        ("compare --out study.csv", "a folder is needed"),
        ("fit --points 1000000", "--points needs count=1e+06"),
        ("run --points 1000000 --out out", "--points needs"),
        ("compare --draws 1000000000 --out out", "--draws needs"),
        ("fit --points 100000", "--points needs points=1e+05"),
        ("compare --points 20000 --out new/out", "--points needs points="),
        ("fit --starts 100000", "--starts needs starts="),
        ("fit --save fit.nc", "name it fit.safetensors"),
        ("run --out out.XLSX", "name it out.csv"),
        ("run --out out.csv.gz", "name it out.csv"),
        ("run --out out.csv --checkpoint mark.json", "name it mark.safetensors"),
        ("compare --out report.html", "this output is a folder"),
        ("fit --method mle --draws 50", "--draws means nothing"),
        ("fit --method importance --warmup 50", "--warmup means nothing"),
        ("compare --folds 3 --out out", "--folds means nothing"),
        ("fit --where block", "COLUMN=VALUE"),
        ("fit --by rate=block --by rate=subject", "two columns"),
    ],
)
def test_what_cannot_work_is_refused_before_any_fit(command, monkeypatch, line, message):
    monkeypatch.setattr(bc, "fit", None)
    status, _, err = command(f"{line} study.csv --model delta --task coin")
    assert (status, message in err, err.count("\n"), os.listdir()) == (2, True, 1, ["study.csv"])


@pytest.mark.parametrize("flags", ["", "--checkpoint mark"])
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_an_overwritten_file_keeps_its_mode(command, flags, mode):
    (out := Path("out")).touch()
    out.chmod(mode)
    assert command(f"run study.csv --model delta --out out {flags}")[0] == 0
    bc.save(out, 1)
    assert out.stat().st_mode & 0o777 == mode


def test_an_os_error_in_a_users_model_keeps_its_traceback(command, monkeypatch):
    def step(*_):
        raise FileNotFoundError(errno.ENOENT, "No weights")

    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setitem(sys.modules, "mine", mine)
    monkeypatch.setattr(mine.Delta, "step", step)
    np.save("in.npy", [0, 1, 1, 0, 1, 0, 1])
    for line in ("run in.npy", "compare study.csv"):
        with pytest.raises(FileNotFoundError):
            command(f"{line} --model mine:model --out out")


@pytest.mark.slow
def test_the_cache_is_bounded_and_a_damaged_compilation_is_replaced(tmp_path):
    program = """
import pathlib, sys, jax
from bayes_cortex.cli import _machine, _warned
folder, _machine._CACHE_BYTES = pathlib.Path(sys.argv[1]), 20_000
_machine.keep_compilations()
with _warned.gathering():
    jax.jit(lambda x: x + 1)(1)
    (entry,) = folder.glob("jit*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    jax.clear_caches()
    jax.jit(lambda x: x + 1)(1)
    print(entry.stat().st_size > 20)
    for n in range(2, 20_000 // entry.stat().st_size + 4):
        jax.jit(lambda x: x + n)(1)
    print(not entry.exists(), sum(x.stat().st_size for x in folder.glob("jit*-cache")) <= 20_000)
"""
    env = {x: os.environ[x] for x in os.environ if not x.startswith("JAX_")}
    env["BAYES_CORTEX_CACHE"] = str(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    line = [sys.executable, "-c", program, str(tmp_path)]
    done = subprocess.run(line, env=env, capture_output=True, text=True, check=True)
    assert (done.stdout, "cache" in done.stderr) == ("True\nTrue True\n", False)
    assert (tmp_path / "notes.txt").exists()


def test_run_writes_back_what_it_read(command):
    Path("in.csv").write_text(
        "subject,trial,observation,Slider,version,dose,land,stamp\n"
        "1.10,7,red,50,1.10,0.50,NA,12345678901234567890\n"
        "1.10,7,blue,-1,1.1,,DE,1\n"
        "1.1,9,red,25,2,3,None,007\n"
    )
    flags = "--column response=slider --one red --scale 100 --missing -1 --duplicates keep"
    assert command(f"run in.csv --model delta {flags} --out out.csv")[::2] == (0, "")
    given, out = (pd.read_csv(x, dtype=str, keep_default_na=False) for x in ("in.csv", "out.csv"))
    given = given.rename(columns={"observation": "observation_original"})
    pd.testing.assert_frame_equal(out[given.columns], given)
    assert out[["observation", "response"]].to_numpy().tolist() == [
        ["1", "0.5"],
        ["0", ""],
        ["1", "0.25"],
    ]


@pytest.mark.parametrize(
    ("header", "flag"),
    [
        ("observation", "--temperature 1"),
        ("observation", "--dates day-first"),
        ("observation", "--sheet a"),
        ("observation", "--scale 9"),
        ("observation", "--duplicates first"),
        ("observation", "--min-rt 1"),
        ("observation", "--points 40 --task urn --validity 0.7"),
        ("value", "--scale 9"),
        ("value", "--dates day-first"),
        ("value", "--task coin"),
    ],
)
def test_a_flag_that_means_nothing_is_refused(command, header, flag):
    Path("in.csv").write_text(f"{header}\n1\n")
    status, _, err = command(f"run in.csv --model filter --out out.csv {flag}")
    assert (status, flag.split()[0] in err, Path("out.csv").exists()) == (2, True, False)


def test_json_is_strict_and_keeps_its_digits():
    report = _report._plain({1: [np.float64(1.25e-12), np.nan, -np.inf]})
    assert json.dumps(report) == '{"1": [1.25e-12, null, null]}'
