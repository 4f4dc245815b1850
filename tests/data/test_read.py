import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_cortex as bc
from bayes_cortex.data._format import Format
from bayes_cortex.data._series import Series
from bayes_cortex.data._write import as_csv

CLEAN = "subject,observation,response\n007,1,0.5\n007,0,\n7,1,0.25\n"


def read(folder, content, **options):
    path = folder / "study.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bc.read_trials(path, **options).to_frame().reset_index(drop=True)


def test_labels_stay_text_and_absent_columns_are_filled(tmp_path):
    table = read(tmp_path, CLEAN)
    assert table[["subject", "block", "trial"]].to_numpy().tolist() == [
        ["007", 1, 1],
        ["007", 1, 2],
        ["7", 1, 1],
    ]
    assert table["response"].fillna(-1).tolist() == [0.5, -1, 0.25]
    assert read(tmp_path, "block,observation\n10.0,1\n")["block"].tolist() == ["10"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("0.5", '"0,5"').replace("0.25", "25%"),
        CLEAN.replace(",1,", ",Yes,").replace(",0,", ",no,NaN"),
        '"","subject","observation","response"\n"1","007",1,0.5\n"2","007",0,NA\n"3","7",1,0.25\n',
        '"subject" "observation" "response"\n"1" "007" 1 0.5\n"2" "007" 0 NA\n"3" "7" 1 0.25\n',
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("007", '"007"').replace("\n", ",\n").replace("response,", "response"),
        "Task,Observation\n" + CLEAN,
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
        ("trial,observation,response\n1,1,0.5\n\n2,1,high\n", "row 4, column 'response'.*'high'"),
        ("observation,response\n1,inf\n", "row 2, column 'response'"),
        ("observation,response\n1,0,5\n", "row 2: there are 3 cells"),
        ("observation,trial\n1,1\n0,1\n", "row 3, column 'trial'.*repeats.*`duplicates="),
        ("subject,observation\n,1\n", "row 2, column 'subject'.*empty"),
        ("observation,Observation\n1,1\n", "two columns"),
        ("observation,response\n1,55\n", "row 2, column 'response'.*`scale=100`"),
        ("observation\nred\nblue\n", r"which of \['red', 'blue'\] means 1.*`one="),
        ("observation;response\n1;1,250\n", "row 2.*is 1250 or 1.25.*`decimal="),
        ("observation,response\n1,1\n0,2\n", "which of 1 and 2 means 1"),
        ("observation\nsi\nno\n", "which of.*means 1"),
        ('observation,note\n1,\n0,"slow\n1,\n', "row 3: a quote is never closed"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (b"PK\x03\x04", "not a whole .xlsx"),
        (
            "subject,observation\nZoë Müller,1\n".encode() + b"\xe9,0\n",
            "row 3: is not UTF-8.*`encoding=",
        ),
    ],
)
def test_bad_files_are_refused_by_row_and_column(tmp_path, content, message):
    with pytest.raises(bc.InputError, match=rf"study\.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (
            CLEAN.replace("response", "Slider").replace("subject", "id"),
            {"columns": {"response": "slider", "subject": "id"}},
        ),
        (CLEAN.replace(",1,", ",Red,").replace(",0,", ",blue,"), {"one": "red"}),
        (CLEAN.replace(",1,", ",2,").replace(",0,", ",1,"), {"one": 2}),
        (CLEAN.replace(",1,", ",2.0,").replace(",0,", ",1.0,"), {"one": 2}),
        (CLEAN.replace(",1,", ",reward,").replace(",0,", ",none,"), {"one": "reward"}),
        (CLEAN.replace("0.5", "50%").replace("0.25", "25"), {"scale": 100}),
        (CLEAN.replace("0.5", "50").replace("0.25", "25"), {"scale": 100}),
        (
            "subject,trial,observation,response\n007,4,1,0.5\n007,4,0,\n7,4,1,0.25",
            {"duplicates": "keep"},
        ),
    ],
)
def test_options_settle_what_is_ambiguous(tmp_path, content, options):
    pd.testing.assert_frame_equal(read(tmp_path, content, **options), read(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("name", "encoding"), [("Zoë Müller", "cp1252"), ("Анна Петрова", "cp1251")]
)
def test_a_code_page_is_guessed_aloud(tmp_path, name, encoding):
    content = f"subject,observation\n{name},1\n".encode(encoding)
    with pytest.warns(bc.ReadWarning, match=f"read as {encoding}.*`encoding="):
        assert read(tmp_path, content)["subject"][0] == name
    assert read(tmp_path, content, encoding=encoding)["subject"][0] == name


def test_no_row_is_dropped_silently(tmp_path):
    with pytest.warns(bc.ReadWarning, match="left out row") as caught:
        table = read(
            tmp_path, "trial,observation,key\n,,space\n2,0,\n1,0,\n1,1,\n", duplicates="last"
        )
    assert [str(x.message).split("row ")[1][0] for x in caught] == ["2", "4"]
    assert table[["trial", "observation"]].to_numpy().tolist() == [[2, 0], [1, 1]]


def test_other_columns_keep_their_words(tmp_path):
    table = read(tmp_path, 'subject,observation,help,id\n"1",1,none,12E3\n"2",0,"some, late",7\n')
    assert table[["help", "id"]].to_numpy().tolist() == [["none", "12E3"], ["some, late", "7"]]
    with pytest.raises(bc.InputError, match="no observation or response is 'red'"):
        read(tmp_path, CLEAN, one="red")


def test_an_empty_row_of_a_bare_stream_is_a_missing_step_or_a_warning(tmp_path):
    (path := tmp_path / "stream.csv").write_text('value\n1,5\n""\n\n4\n\n')
    with pytest.warns(bc.ReadWarning, match="first row 4; if they are missing steps"):
        (table,) = Series(Format(path, decimal=","))
    assert table["value"].fillna(0).tolist() == [1.5, 0, 4]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("12:02", "9:01:30", "newest row is first"),
        ("2024-03", "2023-12", "newest row is first"),
        ("2,5", "1,5", "newest row is first"),
        ("24-01-01", "24-01-02", "the year first or last"),
    ],
)
def test_times_that_run_back_or_are_unclear(tmp_path, first, second, message):
    (path := tmp_path / "stream.csv").write_text(f"timestamp;value\n{first};1\n{second};2\n")
    with pytest.raises(bc.InputError, match=message):
        Series(Format(path))


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "study.xlsx"
    sheet = book.create_sheet("data")
    for row in (
        ["My study"],
        [],
        ["Subject", "observation", "response"],
        [7, True, 0.5],
        ["007", 0],
        [7, 1, 0.25],
    ):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(path)
    pd.testing.assert_frame_equal(read(tmp_path, path.read_bytes()), read(tmp_path, CLEAN))
    book.copy_worksheet(sheet)["C5"] = "=1/2"
    book.save(path)
    assert len(bc.read_trials(path, sheet="data")) == 3
    with pytest.raises(bc.InputError, match="`sheet="):
        bc.read_trials(path)
    with pytest.raises(bc.InputError, match="row 5: a formula has no stored result"):
        bc.read_trials(path, sheet="data Copy")
    with bc.limits(file_mb=0.01), pytest.raises(bc.InputError, match="unpacking it needs file_mb"):
        bc.read_trials(path)


@pytest.mark.parametrize(
    ("first", "second", "dates"),
    [
        ("2024-02-01T09:30:00", "2024-02-13T00:00", None),
        ("01.02.2024 09:30", "13.02.2024", None),
        ("2/1/24 9:30 AM", "2/13/24", None),
        ("01-Feb-2024 09:30:00", "Feb 13 2024", None),
        ("2024-02-01 9:30 AM", "13/02/2024", None),
        ("01/02/2024 09:30", "2024/02/13", "day-first"),
    ],
)
def test_the_usual_dates(tmp_path, first, second, dates):
    (path := tmp_path / "stream.csv").write_text(f"Timestamp;value\n{first};1,5\n{second};1.250\n")
    (table,) = Series(Format(path, dates=dates))
    assert table.to_numpy().tolist() == [
        ["2024-02-01 09:30:00", 1.5],
        ["2024-02-13 00:00:00", 1250],
    ]
    if dates:
        with pytest.raises(bc.InputError, match=r"row 2.*day or the month first.*`dates="):
            Series(Format(path))


def test_labels_that_look_like_formulas_are_written_as_text(tmp_path):
    labels = ["=1+1", "@sum", "+cmd", "-3"]
    written = as_csv(pd.DataFrame({"subject": labels, "observation": 1, "=x": -1}))
    assert written.splitlines()[:2] == [b"subject,observation,'=x", b"'=1+1,1,-1"]
    assert read(tmp_path, written)["subject"].tolist() == labels


CELLS = st.sampled_from([*'01,;."\n\r e-%\t', "NA", "red", "1/2/24", "é", "9" * 400])
STARTS = st.sampled_from(
    [b"", b"observation,trial,response\n", b"timestamp;value\n", b"\xff\xfe", b"PK\x03\x04"]
)


@pytest.mark.filterwarnings("ignore::bayes_cortex.ReadWarning")
@settings(max_examples=300)
@given(
    start=STARTS,
    body=st.binary(max_size=30) | st.lists(CELLS, max_size=20).map("".join).map(str.encode),
)
def test_any_bytes_give_a_result_or_a_clear_error(tmp_path, start, body):
    (path := tmp_path / "any.csv").write_bytes(start + body)
    for count in (lambda: len(bc.read_trials(path)), lambda: sum(map(len, Series(Format(path))))):
        try:
            outcome = count()
        except bc.InputError as error:
            outcome = str(error).count("any.csv")
        assert outcome > 0
