"""Exports that invite a silent misreading. Each is read rightly, or is refused or warned of."""

import json
import warnings

import pytest

import bayes_cortex as bc
from bayes_cortex.data import _cells

HEAD, ROWS = "trial,observation,response\n", "1,1,0.6\n2,0,0.4\n"
PLAIN = HEAD + ROWS
RECORDS = json.dumps([{"observation": 1, "response": 0.6}, {"observation": 0, "response": 0.4}])
WIDE = "observation_1,response_1,observation_2,response_2\n"
SCREEN = "trial,observation,response,Zone Type\n1,1,0.6,slider\n"
RUN = "sub-1/sub-1_task-x_events.tsv"
BLOCKS = {"columns": {"block": "file"}}


def written(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode())
    return folder


@pytest.mark.filterwarnings("ignore::bayes_cortex.ReadWarning")
@pytest.mark.parametrize(
    ("files", "options", "expected"),
    [
        (
            {x + ".csv": PLAIN.replace("response", f"my{y}say") for x, y in ("a.", "b_")},
            {"columns": {"response": "my.say"}},
            {"response": [0.6, 0.4, 0.6, 0.4]},
        ),
        (
            {"a.csv": SCREEN, "b.csv": SCREEN.replace("e T", "e.T")},
            {"where": {"Zone Type": "slider"}},
            {"subject": ["a", "b"]},
        ),
        (
            {"a.csv": WIDE.replace("observation_1", "Observation_1") + "1,0.6,0,0.4\n"},
            {},
            {"observation": [1, 0], "subject": ["a", "a"]},
        ),
        ({"a.csv": f"response_0,{WIDE}0.5,1,0.6,0,0.4\n"}, {}, {"response": [0.5, 0.6, 0.4]}),
        (
            {f"{x}.csv": f"participant,{WIDE}P{x},1,0.6,0,0.4\n" for x in "12"},
            {},
            {"subject": ["P1", "P1", "P2", "P2"]},
        ),
        ({RUN: PLAIN, f"derivatives/{RUN}": PLAIN}, {}, {"trial": [1, 2]}),
        ({"a/1.csv": PLAIN, "a/2.csv": PLAIN}, BLOCKS, {"subject": ["a"] * 4}),
        (
            {f"{x}.csv": f"participant,{HEAD}P,1,1,0.6\n" for x in "12"},
            BLOCKS,
            {"subject": ["P", "P"]},
        ),
        ({"changes-p1.csv": PLAIN, "CHANGES.txt": "None."}, {}, {"subject": ["changes-p1"] * 2}),
        (
            {"a.csv": f"ResponseId,{WIDE}Response ID,observation,Q,Q,Q\nR,1,0.6,0,0.4\n"},
            {},
            {"subject": ["R", "R"], "response": [0.6, 0.4]},
        ),
        (
            {"a.json": RECORDS * 2},
            {"columns": {"subject": "list"}},
            {"subject": ["1", "1", "2", "2"]},
        ),
    ],
)
def test_what_is_read(files, options, expected, tmp_path):
    table = bc.read_trials(written(tmp_path, files), **options).to_frame()
    assert {name: table[name].tolist() for name in expected} == expected


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"a.csv": SCREEN, "b.csv": PLAIN}, {"where": {"Zone Type": "slider"}}, "b.csv has no col"),
        (
            {"a.csv": HEAD + "1,152.345,1\n", "b.csv": "trial;observation;response\n1;148,21;1\n"},
            {"task": "gaussian"},
            "b.csv has the decimal mark ',', but a.csv",
        ),
        (
            {"a.csv": SCREEN.replace("1,1,0.6", "1,1,,coin\n1,,0.6")},
            {"where": {"Zone Type": "slider"}},
            "`duplicates='merge'`",
        ),
        ({f"a/{RUN}": PLAIN, f"b/{RUN}": PLAIN}, {}, "are the same run"),
        ({"1.csv": PLAIN, "2.csv": PLAIN}, BLOCKS, "nothing says whose"),
        ({"a.json": "[{}]", "b.json": RECORDS}, {}, "a.json: needs a list of records"),
    ],
)
def test_what_is_refused(files, options, message, tmp_path):
    with pytest.raises(bc.InputError, match=message):
        bc.read_trials(written(tmp_path, files), **options)


def test_links_and_lists_are_not_passed_over_in_silence(tmp_path):
    study = written(tmp_path, {"study/a.json": RECORDS * 2, "more/b.csv": PLAIN}) / "study"
    (study / "more").symlink_to(tmp_path / "more")
    with pytest.warns(bc.ReadWarning, match=r"a link to a folder.*\(more\)"):
        assert len(bc.read_trials(study, columns={"subject": "list"}).subjects) == 2
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(bc.InputError, match="'subject': 'list'"),
    ):
        bc.read_trials(study)
    (study / "c.csv").symlink_to(tmp_path / "absent.csv")
    with warnings.catch_warnings(action="ignore"), pytest.raises(bc.InputError, match="not there"):
        bc.read_trials(study)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("trial\tobservation\tresponse\n", "{n}\t1.{thousand}\t90{digit},5\n"),
        ("trial\tobservation\tresponse\n", "{n}\t1,{thousand}\t90{digit}.5\n"),
        ("trial;observation;response;rt\n", "{n};{digit};0.{n};1.{thousand}\n"),
        ("trial,observation,response,item\n", "{n},{digit},0.5,2.{n}\n"),
        ("trial,observation,response\r", "{n},{digit},0.5\n"),
        ("trial;observation;response\n", "{n};{late};0,5\n"),
    ],
)
def test_a_long_table_is_spelt_as_a_short_one_is(head, row, tmp_path, monkeypatch):
    rows = (
        row.format(n=n, thousand=200 + n % 99, digit=n % 7, late="1.000" if n > 2050 else 999)
        for n in range(1, 2100)
    )
    path, found = written(tmp_path, {"a.csv": head + "".join(rows)}) / "a.csv", []
    for least in (0, 10**9):
        monkeypatch.setattr(_cells, "_LONG", least)
        with warnings.catch_warnings(action="ignore"):
            found.append(bc.read_trials(path, task="gaussian").to_frame().round(12).to_csv())
    assert found[0] == found[1]
