"""Studies as experiments export them. Each must give the clean table."""

import gzip
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import bayes_cortex as bc
from bayes_cortex.data import _cells

RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "subject": np.repeat(["p1", "p2", "Zoë"], 4),
        "trial": np.tile([1, 2, 3, 4], 3),
        "observation": RANDOM.integers(2, size=12),
        "response": np.where(np.arange(12) == 5, np.nan, RANDOM.integers(1, 100, 12) / 100),
    }
)
PEOPLE = {name: rows.drop(columns="subject") for name, rows in CLEAN.groupby("subject")}
SPELLINGS = {
    "plain": {},
    "semicolons": {"sep": ";", "decimal": ","},
    "utf-16": {"sep": "\t", "encoding": "utf-16"},
    "capitals": {"capitals": True},
}


def text(table, capitals=False, encoding="utf-8", footer="", **options):
    table = table.rename(columns=str.upper) if capitals else table
    footer = footer.replace(",", options.get("sep", ","))
    return (table.to_csv(index=False, **options) + footer).encode(encoding)


def screens(rows):
    """A fixation row before each trial."""
    both = pd.concat([rows[["trial"]].assign(screen="fixation"), rows.assign(screen="slider")])
    return both.sort_values("trial", kind="stable")


def folder(path, spelling, name="{}.csv", change=lambda rows: rows, **more):
    for at, (subject, rows) in enumerate(PEOPLE.items()):
        (file := path / "study" / name.format(subject)).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(text(change(rows).iloc[:, :: 1 - 2 * (at % 2)], **spelling, **more))
    (path / "study" / "README.txt").write_text("A study.")
    (path / "study" / ".DS_Store").write_bytes(bytes(9))
    return path / "study"


def one(path, name, data):
    (path / name).write_bytes(data)
    return path / name


def archive(path, spelling):
    with zipfile.ZipFile(path / "study.zip", "w") as packed:
        packed.writestr("__MACOSX/._p1.csv", bytes(9))
        for subject, rows in PEOPLE.items():
            packed.writestr(f"../data/{subject}.csv", text(rows, **spelling))
    return path / "study.zip"


def psychopy(rows):
    practice = rows[:2].assign(**{"practice.thisN": [0, 1]}, trial=None)
    rows = pd.concat([practice, rows]).assign(rt="[0.52]")
    return rows.assign(response=rows["response"].map("[{}]".format).replace("[nan]", "None"))


def apart(rows):
    """The observation on one screen, and the response on the next."""
    return pd.concat([rows.drop(columns="response"), rows.drop(columns="observation")]).sort_index()


def wide(pattern):
    table = CLEAN.pivot(index="subject", columns="trial")
    return table.set_axis([pattern.format(*x) for x in table], axis=1).reset_index()


def qualtrics(path, spelling):
    table = wide("{1}_{0}").rename(columns={"subject": "ResponseId"})
    extra = [[f"Question {x}" for x in table], [json.dumps({"ImportId": x}) for x in table]]
    table = pd.concat([pd.DataFrame(extra, columns=table.columns), table])
    return one(path, "survey.csv", text(table, **spelling))


def gorilla(path, spelling):
    table = screens(CLEAN).assign(subject=CLEAN["subject"])
    names = {"subject": "Participant Public ID", "screen": "Zone Type"}
    return one(
        path, "task.csv", text(table.rename(columns=names), footer="END OF FILE\n", **spelling)
    )


TEXTS = {
    "folder": (folder, {}),
    "subfolders": (lambda *x: folder(*x, "{}/data.csv"), {}),
    "pattern": (lambda *x: folder(*x) / "*.csv", {}),
    "zip": (archive, {}),
    "gzip": (lambda path, x: one(path, "study.csv.gz", gzip.compress(text(CLEAN, **x))), {}),
    "jspsych": (lambda *x: folder(*x, change=screens), {"where": {"screen": "slider"}}),
    "apart": (lambda *x: folder(*x, change=apart), {"duplicates": "merge"}),
    "gorilla": (gorilla, {"where": {"Zone Type": "slider"}}),
    "psychopy": (
        lambda *x: folder(*x, change=psychopy, footer="\nextraInfo\nsession,001\n"),
        {"where": {"practice.thisN": ""}},
    ),
    "qualtrics": (qualtrics, {}),
    "otree": (
        lambda path, x: one(
            path,
            "all_apps_wide.csv",
            text(wide("game.{1}.player.{0}").rename(columns={"subject": "participant.code"}), **x),
        ),
        {},
    ),
}


def assert_clean(path, **options):
    with warnings.catch_warnings(action="ignore", category=bc.ReadWarning):
        found = bc.read_trials(path, **options).to_frame()
    tables = (
        x[list(CLEAN)].sort_values(["subject", "trial"], ignore_index=True) for x in (found, CLEAN)
    )
    pd.testing.assert_frame_equal(*tables, check_dtype=False)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("kind", TEXTS)
def test_text_exports(kind, spelling, tmp_path):
    write, options = TEXTS[kind]
    assert_clean(write(tmp_path, SPELLINGS[spelling]), **options)


def test_typed_formats(tmp_path):
    import pyreadstat

    CLEAN.set_index("subject").to_parquet(tmp_path / "a.parquet")
    CLEAN.astype({"response": "f4"}).to_stata(tmp_path / "a.dta", write_index=False, version=118)
    pyreadstat.write_sav(CLEAN, tmp_path / "a.sav")
    columns = {
        name: x.to_numpy(object if name == "subject" else float) for name, x in CLEAN.items()
    }
    savemat(tmp_path / "a.mat", columns)
    savemat(tmp_path / "b.mat", {"data": columns})
    CLEAN.to_json(tmp_path / "a.json", orient="records")
    CLEAN.to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    for file in tmp_path.iterdir():
        assert_clean(file)
    (tmp_path / "jspsych").mkdir()
    for subject, rows in PEOPLE.items():
        screens(rows).to_json(tmp_path / "jspsych" / f"{subject}.json", orient="records")
    assert_clean(tmp_path / "jspsych", where={"screen": "slider"})
    for file in tmp_path.glob("a.*"):
        file.write_bytes(file.read_bytes()[:99])
        with pytest.raises(bc.InputError, match=file.name):
            bc.read_trials(file)


def test_bids_names_give_the_subject_and_the_block(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t30\n")
    for name in ("sub-01_task-x_run-1", "sub-01_task-x_run-2", "sub-02_task-x_run-1"):
        (place := tmp_path / name[:6] / "func").mkdir(parents=True, exist_ok=True)
        (place / f"{name}_bold.json").write_text("{}")
        PEOPLE["p2"].to_csv(place / f"{name}_events.tsv", sep="\t", index=False, na_rep="n/a")
    trials = bc.read_trials(tmp_path)
    assert trials.blocks.to_numpy().tolist() == [
        ["sub-01", "task-x_run-1"],
        ["sub-01", "task-x_run-2"],
        ["sub-02", "task-x_run-1"],
    ]
    assert trials.to_frame()["response"].isna().sum() == 3


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p2.csv", "trial,observation,response\n1,1,0.5\n2,1,oops\n", "row 3 of p2.csv"),
        ("p2.csv", "trial,observation,slider\n1,1,0.5\n", "p2.csv has no column 'response'"),
        ("p2.csv", "trial,observation,response\n1,1,0.5\n2,1", r"p2.csv, row 3: there are 2 cells"),
        ("p2.csv", "", "p2.csv: the file is empty"),
        ("p2.json", "[]", "p2.csv and p2.json may hold the same trials"),
    ],
)
def test_one_bad_file_among_many_is_named(name, content, message, tmp_path):
    (folder(tmp_path, {}) / name).write_text(content)
    with pytest.raises(bc.InputError, match=message):
        bc.read_trials(tmp_path / "study")


@pytest.mark.filterwarnings("ignore::bayes_cortex.ReadWarning")
def test_what_is_not_settled_names_its_argument(tmp_path):
    with pytest.raises(bc.InputError, match=r"`duplicates='merge'`"):
        bc.read_trials(one(tmp_path, "a.csv", text(apart(CLEAN))))
    with pytest.raises(bc.InputError, match=r"each round of \['coin', 'response'\]"):
        bc.read_trials(one(tmp_path, "a.csv", text(wide("{}_{}")).replace(b"observation", b"coin")))
    phases = CLEAN.assign(phase=np.where(CLEAN["trial"] == 1, "Practice", "test"))
    with pytest.warns(bc.ReadWarning, match=r"`where={'phase!': 'Practice'}`"):
        bc.read_trials(one(tmp_path, "a.csv", text(phases)))
    same = folder(tmp_path, {}, change=lambda x: x.drop(columns="trial").assign(subject="001"))
    with pytest.raises(bc.InputError, match=r"`columns={'subject': 'file'}`"):
        bc.read_trials(same)
    assert len(bc.read_trials(same, columns={"block": None}).subjects) == 1
    assert len(bc.read_trials(same, columns={"subject": "file"}).subjects) == 3


def test_a_large_archive_is_refused_before_it_is_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("a.csv", bytes(2_000_000))
    one(tmp_path, "b.csv.gz", gzip.compress(bytes(2_000_000)))
    for name in ("a.zip", "b.csv.gz"):
        with bc.limits(file_mb=1), pytest.raises(bc.InputError, match="above the limit of 1"):
            bc.read_trials(tmp_path / name)
    assert {x.name for x in tmp_path.iterdir()} == {"a.zip", "b.csv.gz"}


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.integers(0, 199),
    st.integers(0, 4),
    st.sampled_from(
        [
            "",
            " ",
            "NA",
            "None",
            "0,5",
            '"0,5"',
            "50%",
            "1.234",
            "x",
            "inf",
            '"a\nb"',
            '"',
            "\n",
            "007",
        ]
    ),
    st.sampled_from(["\n", "\r\n"]),
)
def test_long_tables_are_read_quickly_to_the_same_result(tmp_path_factory, row, place, cell, end):
    rows = [[f"p{n // 50}", str(n), str(n % 2), f"0.{n + 1:04}", f"{n}.5"] for n in range(200)]
    rows[row][place], found = cell, []
    lines = ["subject,trial,observation,response,other", *map(",".join, rows), ""]
    path = one(tmp_path_factory.mktemp("long"), "a.csv", end.join(lines).encode())
    for least in (0, 10**9):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            patch.setattr(_cells, "_LONG", least)
            try:
                result = bc.read_trials(path).to_frame().round(12).to_csv()
            except bc.InputError as error:
                result = str(error)
        found.append([result, *(str(x.message) for x in caught)])
    assert found[0] == found[1]
