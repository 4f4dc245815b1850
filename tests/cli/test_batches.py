"""`run` on arrays, and what it leaves when it is cut off."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from bayes_cortex.data import _parts
from bayes_cortex.workflows import _jobs
from tests.cli.test_commands import command as command

SYMBOLS = np.random.default_rng(0).integers(2, size=(3, 50))
# It dies without warning, in the middle of its third part.
KILLED = """
import os, signal
from bayes_cortex.workflows import _jobs
from bayes_cortex.cli import main
from bayes_cortex.data import _parts
_jobs._STEPS, whole, parts = 25, _parts.as_csv, []
def as_csv(*arguments, **options):
    parts.append(whole(*arguments, **options))
    if len(parts) == 3:
        open("out.csv.partial", "ab").write(parts[-1][:30])
        os.kill(os.getpid(), signal.SIGKILL)
    return parts[-1]
_parts.as_csv = as_csv
main()
"""


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr(_jobs, "_STEPS", 25)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_batch_in_parts_equals_one_run(command, order):
    np.save("in.npy", np.asarray(SYMBOLS, order=order))
    assert command("run in.npy --model delta --out out.csv")[0] == 0
    table, traces = pd.read_csv("out.csv"), bc.run_batch(bc.DeltaRule(0.1), SYMBOLS)
    assert table[["sequence", "step"]].to_numpy().tolist() == list(map(list, np.ndindex(3, 50)))
    np.testing.assert_allclose(table["belief"], traces.belief.mean.ravel(), 1e-5)


def test_an_archive_with_fields_and_a_saved_state(command):
    model, mask = bc.DeltaRule(0.1), np.arange(50) < np.array([[50], [2], [30]])
    bc.save("model", (model, state := bc.run(model, [1] * 9).state))
    np.savez_compressed("in.npz", symbol=SYMBOLS, mask=mask)
    assert command("run in.npz --load model --out out.csv --devices 2")[0] == 0
    expected = bc.run(model, SYMBOLS[2, :30], state=state).surprise
    np.testing.assert_allclose(pd.read_csv("out.csv")["surprise"][52:], expected, 1e-5)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (
            {"observations": np.where(np.arange(50) == 40, [[0], [7]], 0)},
            "observations[1, 40] is 7",
        ),
        ({"observations": np.array([{}])}, "must hold numbers"),
        ({"seen": SYMBOLS}, "needs 'observations'"),
        ({"observations": SYMBOLS, "mask": SYMBOLS[1:]}, "must share"),
    ],
)
def test_bad_arrays_are_refused(command, arrays, message):
    np.savez("in.npz", **arrays)
    status, _, err = command("run in.npz --model delta --out out.csv")
    assert (status, message in err, sorted(os.listdir())) == (2, True, ["in.npz", "study.csv"])


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bytes_and_keeps_its_compilations(command):
    np.save("in.npy", SYMBOLS)
    line, cache = "run in.npy --model delta --out out.csv", {"BAYES_CORTEX_CACHE": "cache"}
    program = [sys.executable, "-c", KILLED, *line.split(), "--checkpoint", "mark"]
    assert subprocess.run(program, env=os.environ | cache, check=False).returncode == -9
    assert (bc.load("mark")["done"] > 0, Path("out.csv").exists()) == (True, False)
    assert os.listdir("cache")
    assert "not a checkpoint of this run" in command(f"{line} --set rate=0.2 --checkpoint mark")[2]
    assert command(f"{line} --checkpoint mark")[:2] == (0, "Wrote 150 rows to out.csv\n")
    resumed = Path("out.csv").read_bytes()
    assert command(line)[0] == 0
    assert Path("out.csv").read_bytes() == resumed
    assert sorted(os.listdir()) == ["cache", "in.npy", "out.csv", "study.csv"]


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_an_interrupt_leaves_earlier_results_whole(
    command, monkeypatch, failure, status
):
    def as_csv(table, header):
        if not header:
            raise failure
        return b"new"

    monkeypatch.setattr(_parts, "as_csv", as_csv)
    Path("out.csv").write_text("earlier")
    assert command("run study.csv --model delta --out out.csv")[0] == status
    assert (Path("out.csv").read_text(), sorted(os.listdir())) == (
        "earlier",
        ["out.csv", "study.csv"],
    )


def test_a_checkpoint_does_not_adopt_other_rows(tmp_path):
    def parts(done, carry):
        for part in range(done, 2):
            if part and not partial.with_suffix(".seen").exists():
                raise KeyboardInterrupt
            yield pd.DataFrame({"x": [part]}), None

    out, partial = tmp_path / "out", tmp_path / "out.partial"
    with pytest.raises(KeyboardInterrupt):
        _parts.write_parts(_parts.Job(2, parts), out, tmp_path / "mark", "work")
    partial.with_suffix(".seen").touch()
    partial.write_text("x\n9\n9\n")
    with pytest.raises(bc.InputError, match="does not hold the rows"):
        _parts.write_parts(_parts.Job(2, parts), out, tmp_path / "mark", "work")
    assert partial.read_text() == "x\n9\n9\n"
    partial.unlink()
    _parts.write_parts(_parts.Job(2, parts), out, tmp_path / "mark", "work")
    assert out.read_text().split() == ["x", "0", "1"]


def test_a_saved_model_runs_over_a_stream_in_parts(command, monkeypatch):
    monkeypatch.setattr("bayes_cortex.data._series.CHUNK", 25)
    bc.save("model", model := bc.DeltaRule(0.1))
    pd.DataFrame({"value": SYMBOLS[0]}).to_csv("in.csv", index=False)
    assert command("run in.csv --load model --out out.csv")[0] == 0
    expected = bc.run(model, SYMBOLS[0]).belief.mean
    np.testing.assert_allclose(pd.read_csv("out.csv")["belief"], expected, 1e-5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--load model --task coin", "--load has no --task"),
        ("--load model", "not this model's state"),
        ("--model delta --checkpoint model", "not a checkpoint of this run"),
        ("--model delta --one red", "an array has no --one"),
        ("--model delta --checkpoint out.csv.partial", "neither --out nor"),
    ],
)
def test_flags_and_files_that_cannot_serve_are_refused(command, flags, message):
    np.save("in.npy", SYMBOLS)
    bc.save("model", (bc.DeltaRule(0.1), "a note"))
    status, _, err = command(f"run in.npy --out out.csv {flags}")
    assert (status, message in err) == (2, True)
