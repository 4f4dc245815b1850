"""The rules that files and DataFrames share."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_cortex as bc
from bayes_cortex.data._format import Format
from bayes_cortex.data._series import Series
from bayes_cortex.tasks._trials import as_trials

pytestmark = pytest.mark.filterwarnings("error::bayes_cortex.ReadWarning")
RNG = np.random.default_rng(0)
STUDY = pd.DataFrame(
    {
        "subject": np.repeat(["a", "b", "c"], 12),
        "block": np.tile(np.repeat(["x", "y"], 6), 3),
        "trial": np.tile(np.arange(1, 7), 6),
        "observation": RNG.integers(2, size=36),
        "response": RNG.integers(1, 100, size=36) / 100,
    }
)
CHOICES = STUDY.assign(response=(STUDY["response"] > 0.5) + 0)
MISSED = STUDY.index.isin([3, 20])


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def call(frame, **options):
        if isinstance(frame, str):
            frame = pd.read_csv(io.StringIO(frame), dtype=str, keep_default_na=False)
        if request.param == "frame":
            return bc.Trials.from_frame(frame, **options)
        frame.to_csv(tmp_path / "study.csv", index=False)
        return bc.read_trials(tmp_path / "study.csv", **options)

    return call


def same(trials, frame):
    found = trials.to_frame()[frame.columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, frame, check_dtype=False)


@pytest.mark.parametrize(("zero", "one"), [(-1, 1), (1, 2), (37, 39), ("left", "right")])
def test_choices_in_another_code(read, zero, one):
    coded = CHOICES.assign(response=CHOICES["response"].map({0: zero, 1: one}))
    with pytest.raises(bc.InputError, match=r"means 1\? pass `one="):
        read(coded)
    same(read(coded, one=one), CHOICES)
    coded["response"] = coded["response"].mask(MISSED, "late" if one == "right" else 0)
    with pytest.raises(bc.InputError, match="`missing="):
        read(coded, one=one)
    right = CHOICES.assign(response=CHOICES["response"].mask(MISSED))
    same(read(coded, one={"response": one}, missing=[0, "late"]), right)


@pytest.mark.parametrize("code", [-1, 2, 9, 99, -999])
@pytest.mark.parametrize("study", [STUDY, CHOICES])
def test_a_code_for_a_missed_response(read, study, code):
    coded = study.assign(response=study["response"].mask(MISSED, code))
    with pytest.raises(bc.InputError, match=f"'response'.*`missing={code}`"):
        read(coded)
    same(read(coded, missing=code), study.assign(response=study["response"].mask(MISSED)))


def test_codes_among_percentages_and_amounts(read):
    coded = STUDY.assign(response=(100 * STUDY["response"]).mask(MISSED, -1))
    with pytest.raises(bc.InputError, match="`missing=-1`"):
        read(coded, scale=100)
    assert read(coded, scale=100, missing="none").to_frame()["response"].min() == -0.01
    with pytest.warns(bc.ReadWarning, match="`missing=-999`"):
        read(coded.replace(-1, -999), task="gaussian")
    same(read(STUDY.assign(response=STUDY["response"] * 1e4), task="gaussian", scale=1e4), STUDY)


@pytest.mark.parametrize(
    ("key", "name"),
    [
        *(("subject", x) for x in ("participant", "subjID", "Participant Public ID", "subject_nr")),
        ("block", "BlockNumber"),
        ("trial", "trial_index"),
    ],
)
def test_keys_under_other_names(read, key, name):
    right = STUDY[::-1].reset_index(drop=True)
    with pytest.warns(bc.ReadWarning, match=f"`columns={{'{key}': '{name}'}}`"):
        same(read(right.rename(columns={key: name})), right)
    same(read(right.rename(columns={key: name}), columns={key: name}), right)


@pytest.mark.parametrize("name", ["id", "koehenkilo"])
def test_a_column_that_may_be_the_subject(read, name):
    table = STUDY.drop(columns=["block", "trial"]).rename(columns={"subject": name})
    with pytest.warns(bc.ReadWarning, match=f"`columns={{'subject': '{name}'}}`"):
        read(table)
    assert read(table, columns={"subject": None}).subjects == [1]


@pytest.mark.parametrize("shown", [np.nan, 1])
def test_screens_between_trials(read, shown):
    trials = STUDY.assign(trial=2 * STUDY["trial"], trial_type="slider")
    screens = trials.assign(trial=trials["trial"] - 1, trial_type="cross", response=np.nan)
    table = pd.concat([screens.assign(observation=shown), trials]).sort_index(kind="stable")
    with pytest.warns(bc.ReadWarning, match="`where={'trial_type': 'slider'}`"):
        read(table)
    same(read(table, where={"trial_type": "slider"}), trials)
    same(read(table, where={"Trial Type!": ["cross"]}), trials)
    with pytest.raises(bc.InputError, match="no row has 'slidr'"):
        read(table, where={"trial_type": "slidr"})


@pytest.mark.parametrize("dropped", [[], ["trial"], ["block", "trial"]])
def test_a_row_of_totals(read, dropped):
    total = pd.DataFrame([{"subject": "Total", "observation": 19, "response": 17.2}])
    with pytest.warns(bc.ReadWarning, match="as totals"):
        trials = read(pd.concat([STUDY, total]).drop(columns=dropped))
    same(trials, STUDY.drop(columns=dropped))
    assert read(STUDY.replace("c", "Sum").drop(columns=dropped)).subjects[-1] == "Sum"


def test_a_restarted_session_is_not_interleaved(read):
    trials = read("trial,observation\n1,0\n2,0\n3,0\n1,1\n2,1\n", duplicates="keep")
    assert trials._table.rows.tolist() == [[0, 1, 2, 3, 4]]


def test_labels_that_are_one_number_stay_two(read):
    trials = read("subject,version,observation\n1.1,1.1,0\n1.10,1.10,1\n")
    assert trials.subjects == trials.to_frame()["version"].tolist() == ["1.1", "1.10"]


def test_number_cells_keep_their_values(tmp_path):
    book = openpyxl.Workbook()
    rows = [1.1, 1, 0.55], [1.1, 0, "12,5"], [1.1, 1, 1.125]
    for row in (["subject", "observation", "response"], *rows):
        book.active.append(row)
    book.active["C2"].number_format, book.active["A4"].number_format = "0%", "0.00"
    book.save(tmp_path / "study.xlsx")
    trials = bc.read_trials(tmp_path / "study.xlsx", scale=100)
    assert trials.to_frame()["response"].tolist() == [0.55, 0.125, 0.01125]
    assert trials.subjects == ["1.1", "1.10"]


def test_streams_take_where_and_missing(tmp_path):
    (path := tmp_path / "stream.csv").write_text("sensor,value\na,1\nb,5\na,-999\na,2\n")
    (table,) = Series(Format(path, missing=-999, where={"sensor": "a"}))
    assert table["value"].fillna(0).tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("table", "task", "right"),
    [
        ("choice,outcome\n1,25\n2,-25\n", None, "bandit"),
        ("observation\nba\nna\nka\n", None, "symbols"),
        ("observation\n0\n1\n2\n3\n", "coin", "symbols"),
        ("observation,response\n0.5,700\n312,-4\n", "urn", "gaussian"),
    ],
)
def test_another_tasks_table_names_that_task(read, table, task, right):
    with pytest.raises(bc.InputError, match=f"`task='{right}'`"):
        read(table, task=task)
    assert read(table, task=right)._task.name == right


def test_symbols_bandits_and_times(read):
    trials = read(
        "observation,response,RT\n10,2.0,[0.5]\n2,None,\nna,10.0,1\n,,2\n", task="symbols"
    )
    codes, labels = zip(*map(trials._table.codes, ("observation", "response")), strict=True)
    assert labels == (["2", "10", "na"],) * 2
    np.testing.assert_array_equal(codes, [[1, 0, 2, np.nan], [0, np.nan, 1, np.nan]])
    np.testing.assert_array_equal(trials._table.numbers("rt"), [0.5, np.nan, 1, 2])
    table, columns = "deck,gain\nB,5\nA,-2\n-1,0\n", {"choice": "deck", "outcome": "gain"}
    with pytest.warns(bc.ReadWarning, match="`missing=-1`"):
        read(table, task="bandit", columns=columns)
    found = read(table, task="bandit", columns=columns, missing=-1)._table
    np.testing.assert_array_equal(found.values("choice"), [1, 0, np.nan])
    np.testing.assert_array_equal(found.values("outcome")[:2], [5, -2])


@given(
    order=st.permutations(range(36)),
    names=st.permutations(["1.1", "1.10", "007", "7", "NA", "Total", "é", "-1"]),
    dtype=st.sampled_from(["category", "string", object]),
)
def test_the_order_of_rows_and_the_names_of_labels_change_nothing(order, names, dtype):
    renamed = STUDY.replace(dict(zip("abcxy", names, strict=False))).iloc[order]
    trials = bc.Trials.from_frame(renamed.astype({"subject": dtype, "block": dtype}))
    blocks = trials.to_frame().index.to_numpy()[trials._table.rows]
    assert sorted(blocks.tolist()) == np.arange(36).reshape(6, 6).tolist()
    same(trials, renamed.reset_index(drop=True))


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.rename(columns=str.title),
        lambda x: x.convert_dtypes(),
        lambda x: x.astype("category"),
        lambda x: x.set_index(["subject", "block"]),
        lambda x: x.set_index("subject", drop=False),
        lambda x: x.set_axis([0] * 36),
        lambda x: x.astype({"observation": "boolean"}).assign(notes=[[1]] * 36),
    ],
)
def test_other_kinds_of_frame(change):
    study = STUDY.assign(response=STUDY["response"].mask(MISSED))
    trials = bc.Trials.from_frame(change(study))
    same(trials, study)
    assert trials._table.rows.shape == (6, 6)


def test_masks_and_labels_in_sequences():
    seen = np.ma.array([[1, 7], [0, 1]], mask=[[0, 1], [0, 0]])
    responses = np.ma.array([[0.1, 0.2], [9, 0.4]], mask=[[0, 0], [1, 0]])
    right = pd.DataFrame({"observation": [1, None, 0, 1], "response": [0.1, 0.2, None, 0.4]})
    same(bc.Trials.from_sequences(seen, responses), right)
    same(bc.Trials.from_sequences(list(seen), list(responses)), right)
    seen, responses = (pd.DataFrame(x, ["p", "q"]).convert_dtypes() for x in (seen, responses))
    subjects = pd.Series({"q": "b", "p": "a"})
    trials = bc.Trials.from_sequences(seen, responses.iloc[::-1, ::-1], subjects=subjects)
    same(trials, right.assign(subject=list("aabb")))


def test_evidence_is_matched_masked_and_copied():
    trials = bc.Trials.from_frame(pd.DataFrame({"observation": [0, 1, 1]}, list("pqr")))
    evidence = pd.Series({"r": 3.0, "p": 1.0, "q": 2.0})
    assert trials.with_evidence(evidence)._evidence.tolist() == [1, 2, 3]
    with pytest.raises(bc.InputError, match="matched by its labels"):
        trials.with_evidence(evidence.rename({"r": "s"}))
    masked = trials.with_evidence(np.ma.array([1, 2, 3], mask=[0, 1, 0]))
    assert masked.to_frame()["observation"].notna().tolist() == [True, False, True]
    kept = trials.with_evidence(values := np.ones(3))
    values[:] = 0
    assert kept._evidence.all()


def test_a_frame_that_needs_an_option_says_where_to_pass_it():
    with pytest.raises(bc.InputError, match=r"`scale=100`.*from_frame takes these options"):
        as_trials(STUDY.assign(response=100 * STUDY["response"]))
    with pytest.raises(bc.InputError, match=r"there are no trials$"):
        as_trials(STUDY[:0])
