import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_cortex as bc

CLEAN = "subject,observation,response\n007,1,0.5\n007,0,\n7,1,0.25\n"


def read(folder, content):
    path = folder / "study.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bc.read_trials(path).to_frame().reset_index(drop=True)


def test_labels_stay_text_and_absent_columns_are_filled(tmp_path):
    table = read(tmp_path, CLEAN)
    assert table[["subject", "block", "trial"]].to_numpy().tolist() == [
        ["007", 1, 1],
        ["007", 1, 2],
        ["7", 1, 1],
    ]
    assert table["response"].fillna(-1).tolist() == [0.5, -1, 0.25]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n,,,\r\n"),
        "My study\n\n" + CLEAN.replace("observation", " Observation "),
        CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",0.0,NA"),
    ],
)
def test_other_spellings_read_the_same(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), read(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("observation\n", "no trials"),
        ("seen,said\n1,1\n", "no column 'observation'"),
        ("observation,response\n1,0.5\n\n1,high\n", "row 4, column 'response'.*'high'"),
        ("observation,response\n1,inf\n", "row 2, column 'response'"),
        ("observation,response\n1,0,5\n", "row 2: there are 3 cells"),
        ("observation,trial\n1,1\n0,1\n", "row 3, column 'trial'.*repeats"),
        ("subject,observation\n,1\n", "row 2, column 'subject'.*empty"),
        ("observation,Observation\n1,1\n", "two columns"),
        ("subject,observation\nZoë,1\n".encode("cp1252"), "row 2: is not UTF-8"),
    ],
)
def test_bad_files_are_refused_by_row_and_column(tmp_path, content, message):
    with pytest.raises(bc.InputError, match=rf"study\.csv.*{message}"):
        read(tmp_path, content)


@given(body=st.text('01,;."\n\r e-x\t', max_size=30))
def test_any_text_gives_trials_or_a_clear_error(tmp_path, body):
    try:
        outcome = len(read(tmp_path, "observation,response\n" + body))
    except bc.InputError as error:
        outcome = str(error).count("study.csv")
    assert outcome > 0
