"""No command replaces another's work, leaves stale files, or takes up work that has changed."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from bayes_cortex.data import _parts
from bayes_cortex.workflows import _jobs
from bayes_cortex.workflows._outputs import Results, claimed
from tests.cli.test_commands import command as command

QUICK = "--method mle --starts 1 --pooling complete --folds 2 --out results"
# Its gain is in no leaf, so only its results can show that the file has changed.
GAINED = """
import pathlib
import jax, jax.numpy as jnp
import bayes_cortex as bc

GAIN = float(pathlib.Path("gain.txt").read_text())

class Gained(bc.Updater):
    rate: float = bc.parameter("unit_interval", free=True, default=0.2)

    def init(self, key):
        return jnp.full(2, 0.5)

    def step(self, probs, symbol):
        after = probs + GAIN * self.rate * (jax.nn.one_hot(symbol, 2) - probs)
        return after, bc.Output(bc.Categorical(after, values=[0, 1]), -jnp.log(probs[symbol]))
"""


def contents(folder="."):
    return {x: x.is_file() and x.read_bytes() for x in Path(folder).rglob("*")}


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("compare study.csv --task coin", "subjects.csv"),
        ("compare study.csv --task coin --method mle", "delta.nc"),
        ("recover --task coin", "confusion.png"),
        ("demo", "audit.csv"),
        ("demo", "report.html"),
    ],
)
def test_a_users_file_stops_a_command_before_any_work(command, monkeypatch, line, name):
    for function in ("fit", "recover", "simulate"):
        monkeypatch.setattr(bc, function, None)
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    before = contents()
    status, _, err = command(f"{line} --out out")
    assert (status, f"would replace {name}" in err, contents()) == (2, True, before)


def test_a_command_replaces_and_removes_only_what_it_left_unchanged(tmp_path):
    def write(command, **files):
        with (results := Results(tmp_path, command)).claimed(list(files)):
            results.write(files)
        return {x.name: x.read_bytes() for x in tmp_path.glob("[!.]*")}

    write("demo", study=b"1")
    write("compare", kept=b"1", stale=b"1", edited=b"1")
    (tmp_path / "kept").chmod(0o600)
    (tmp_path / "edited").write_bytes(b"mine")
    with pytest.raises(bc.InputError, match="would replace edited"):
        write("compare", kept=b"2", edited=b"2")
    assert write("compare", kept=b"2") == {"study": b"1", "kept": b"2", "edited": b"mine"}
    assert (tmp_path / "kept").stat().st_mode & 0o777 == 0o600

    (tmp_path / "link").symlink_to("absent")
    with pytest.raises(bc.InputError, match="would replace link"):
        write("compare", link=b"3")
    with (results := Results(tmp_path, "compare")).claimed(["kept"]):
        (tmp_path / "kept").write_bytes(b"edited meanwhile")
        with pytest.raises(bc.InputError, match="would replace kept"):
            results.write({"kept": b"4"})


def test_a_second_command_on_one_output_is_refused(command):
    with claimed(Path("out.csv"), ".csv"), Results(Path("results"), "compare").claimed([]):
        for line in (
            "run study.csv --model delta --out out.csv --checkpoint mark",
            "run study.csv --model delta --out out.csv",
            "compare study.csv --task coin --out results",
        ):
            status, _, err = command(line)
            assert (status, "another command is writing it" in err) == (2, True)
    assert os.listdir() == ["study.csv"]


def test_sigterm_leaves_nothing_behind(command, monkeypatch):
    def as_csv(*_, **__):
        assert callable(signal.getsignal(signal.SIGTERM))
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(_parts, "as_csv", as_csv)
    assert command("run study.csv --model delta --out new/out.csv")[0] == 143
    assert (os.listdir(), signal.getsignal(signal.SIGTERM)) == (["study.csv"], signal.SIG_DFL)


@pytest.mark.parametrize(
    ("line", "refused"),
    [
        ("run data/*.csv --out data/beliefs.csv", True),
        ("run d*/*.csv --out done/beliefs.csv", True),
        ("run data/* --out out.csv --checkpoint data/mark", True),
        ("fit data/** --save data/fits/fit", True),
        ("compare data/**/*.csv --out data/results", True),
        ("run data/*.csv --out data/beliefs/all.csv", False),
        ("run data/p*.csv --out data/beliefs.csv", False),
    ],
)
def test_no_output_may_match_the_studys_pattern(command, line, refused):
    Path("data").mkdir()
    Path("study.csv").rename("data/p1.csv")
    before = contents()
    status, _, err = command(f"{line} --model delta")
    assert (status, "inside the study" in err) == ((2, True) if refused else (0, False))
    assert (contents() == before) is refused


@pytest.fixture
def gain(command, monkeypatch):
    """Set the number that a user's model reads, as if between two processes."""

    def write(value):
        Path("gain.txt").write_text(str(value))
        sys.modules.pop("gained", None)

    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("gained.py").write_text(GAINED)
    yield write
    sys.modules.pop("gained", None)


def test_compare_fits_again_after_a_rename_or_a_change_in_what_a_model_reads(
    command, monkeypatch, gain
):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    def is_reused():
        status, _, err = command(f"compare data --model gained.py:Gained {QUICK}")
        assert status == 130
        return "took the fit" in err

    monkeypatch.setattr(bc, "compare", interrupted)
    Path("data").mkdir()
    for name, rows in pd.read_csv("study.csv").groupby("subject"):
        rows.drop(columns="subject").to_csv(f"data/{name}.csv", index=False)
    gain(1)
    assert [is_reused(), is_reused()] == [False, True]
    Path("data/s2.csv").rename("data/s3.csv")
    assert not is_reused()
    gain(0.5)
    assert not is_reused()


def test_run_resumes_only_a_model_that_gives_the_same_rows(command, monkeypatch, gain):
    def as_csv(table, header=True):
        if not header:
            raise KeyboardInterrupt
        return whole(table, header)

    np.savez_compressed("in.npz", observations=np.arange(50)[None] % 2)
    line, whole = "run in.npz --model gained.py:Gained --out out.csv", _parts.as_csv
    monkeypatch.setattr(_jobs, "_STEPS", 25)
    gain(1)
    with monkeypatch.context() as patch:
        patch.setattr(_parts, "as_csv", as_csv)
        assert command(f"{line} --checkpoint mark")[0] == 130
    gain(0.5)
    assert "gives other rows" in command(f"{line} --checkpoint mark")[2]
    gain(1)
    assert command(f"{line} --checkpoint mark")[0] == 0
    resumed = Path("out.csv").read_bytes()
    assert (command(line)[0], Path("out.csv").read_bytes()) == (0, resumed)
