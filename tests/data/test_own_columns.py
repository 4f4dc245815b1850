"""A user's own task, with several observations and responses, is read by its `Columns` alone."""

import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from tests.two_step import TwoStep

pytestmark = pytest.mark.filterwarnings("error::bayes_cortex.ReadWarning")
RANDOM = np.random.default_rng(0)
STAGES = ["first", "state", "second"]
STUDY = pd.DataFrame(
    {"subject": np.repeat([1, 2], 12), "trial": np.tile(np.arange(1, 13), 2)}
    | {name: RANDOM.integers(1, 3, 24) for name in STAGES}
    | {"outcome": RANDOM.integers(2, size=24)}
    | {name: RANDOM.integers(25, 75, 24) / 100 for name in TwoStep.columns.schedule}
)
MISSED = STUDY.index.isin([3, 20])
NAMES = {"first": "key1", "state": "Stage 2", "second": "key2", "outcome": "won", "p1": "chance"}


class Cued(bc.Task):
    columns = bc.Columns(
        observations=("Cue", "sound"),
        responses=("guess", "sure"),
        labels={"sound": None, "guess": ("none", "low", "high")},
    )


@pytest.fixture(params=["csv", "xlsx", "folder", "frame"])
def read(request, tmp_path):
    def call(frame, task=TwoStep, **options):
        path = tmp_path / f"study.{request.param}"
        if request.param == "frame":
            return bc.Trials.from_frame(frame, task=task, **options).to_frame()
        if request.param == "folder":
            path.mkdir(exist_ok=True)
            for subject, rows in frame.groupby("subject"):
                rows.drop(columns="subject").to_csv(path / f"{subject}.csv", index=False)
        else:
            (frame.to_csv if request.param == "csv" else frame.to_excel)(path, index=False)
        return bc.read_trials(path, task=task, **options).to_frame()

    return call


def marked(code, columns):
    return STUDY.assign(**{name: STUDY[name].mask(MISSED, code) for name in columns})


def same(found, expected):
    np.testing.assert_array_equal(found[list(expected)].astype(float), expected)


def test_columns_under_other_names_or_in_another_case(read):
    same(read(STUDY), STUDY)
    same(read(STUDY.rename(columns=NAMES), columns=NAMES), STUDY)
    same(read(STUDY.rename(columns={x: x.upper() for x in STUDY.columns[1:]})), STUDY)


def test_a_code_is_a_gap_at_each_stage_but_not_a_lost_reward(read):
    same(read(marked(0, STAGES), missing=0), marked(np.nan, STAGES))
    with pytest.warns(bc.ReadWarning, match=r"the second '0'.*not one of \[1, 2\].*`missing=0`"):
        read(marked(0, ["second"]))


def test_a_code_may_go_by_the_tables_name_for_its_column(read):
    coded = marked(-1, ["second", "outcome"]).rename(columns=NAMES)
    found = read(coded, columns=NAMES, missing={"second": -1, "won": -1})
    same(found, marked(np.nan, ["second", "outcome"]))


def test_practice_rows(read):
    table = pd.concat([STUDY[:3].assign(phase="practice"), STUDY.assign(phase="test")])
    same(read(table, where={"phase!": "practice"}), STUDY)


def test_each_response_may_be_one_of_psychopys_lists(tmp_path):
    listed = {name: STUDY[name].map("['{}']".format) for name in ("first", "second")}
    STUDY.assign(**listed).to_csv(tmp_path / "study.csv", index=False)
    same(bc.read_trials(tmp_path / "study.csv", task=TwoStep).to_frame(), STUDY)


def test_real_values_are_not_taken_for_gaps(read):
    words = {"sound": ["none", "beep", "beep"], "guess": ["none", "low", "high"]}
    table = pd.DataFrame({"subject": 1, "Cue": [0, 1, 0], **words, "sure": [3, 0, 5]})
    found = read(table, Cued, missing=0)
    assert {name: found[name].tolist() for name in words} == words
    same(found, pd.DataFrame({"Cue": [0, 1, 0], "sure": [3, np.nan, 5]}))
