"""No reading is lost, or put in another's place, without a refusal."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pymamodels import InputError, LogFormat, SampledModel
from pymamodels.logs.reader import read_log
from pymamodels.logs.signals import read_signals
from tests.builders import lag


@pytest.fixture
def read(tmp_path):
    def read(content, **form):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, ["u", "x"], time_unit="s", log_format=LogFormat(**form)).frame

    return read


def workbook(rows, replacements=()):
    """As openpyxl saves it, which stores no results, and with some of its XML replaced."""
    sheet = (book := openpyxl.Workbook()).active
    for row in rows:
        sheet.append(row)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            for before, after in replacements:
                content = content.replace(before, after)
            new.writestr(name, content)
    return edited.getvalue()


TITLES = ["time", "u", "x", "Quality"]
FORMULA = [TITLES, [0, 1, 5], [1, "=B2+1", 6], [2, 3, 7]]


@pytest.mark.parametrize(
    "rows",
    [
        FORMULA,
        [TITLES, [0, 1, 5], ["=A2+1", 2, 6], [2, 3, 7]],
        [TITLES, [0, 1, 5], ["=A2+1", "=B2+1", "=C2+1"]],
        [TITLES, [0, 1, 5], [1, 2, 6, '=IF(B3>0,"Good","Bad")']],
        [["tag", "time", "value"], ["u", 0, 1], ["=A2", 1, 2], ["x", 0, 5]],
    ],
    ids=["reading", "time", "row", "quality", "tag"],
)
def test_a_formula_without_a_stored_result_is_refused(read, rows):
    with pytest.raises(InputError, match="line 3: the formula '=.*no stored result"):
        read(workbook(rows))


def test_the_zero_that_a_script_stores_in_place_of_a_result_is_refused(read):
    zero = (b"<v></v>", b"<v>0</v>")
    with pytest.raises(InputError, match="no stored result"):
        read(workbook(FORMULA, [zero]))
    assert read(workbook(FORMULA, [zero, (b'fullCalcOnLoad="1"', b"")]))["u"].tolist() == [1, 0, 3]


def test_a_stored_result_is_read_and_an_empty_one_is_missing(read):
    assert read(workbook(FORMULA, [(b"<v></v>", b"<v>2</v>")]))["u"].tolist() == [1, 2, 3]
    empty = read(workbook(FORMULA, [(b'<c r="B3"', b'<c r="B3" t="str"')]))
    np.testing.assert_array_equal(empty["u"], [1, np.nan, 3])


def test_formulas_that_are_not_read_do_no_harm(read):
    rows = [["time", "u", "x", "ratio"], [0, 1, 5, "=B2/C2"], [1, 2, 6, "=B3/C3"]]
    rows += [["Total", "=SUM(B2:B3)"], [None, "=AVERAGE(B2:B3)"]]
    assert read(workbook(rows))["u"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("Ts", lambda k: "" if k else 4),
        ("Ts", lambda k: 4),
        ("Ts (s)", lambda k: 4 + k % 3 / 100),
        ("T", lambda k: 350 - 50 * 0.9**k),
        ("time", lambda k: "" if k % 2 else k),
        ("Batch start", lambda k: "2024-03-14 08:00:00"),
        ("Date", lambda k: "2024-03-14"),
    ],
)
def test_a_column_that_only_looks_like_the_time_is_refused(read, title, cell):
    content = "\n".join([f"u,x,{title}", *(f"{k % 3},{k},{cell(k)}" for k in range(50))])
    with pytest.raises(InputError, match="--map time=COLUMN.*--interval"):
        read(content)
    assert read(content, interval=4)["x"].tolist() == list(range(50))


def test_a_capital_t_that_runs_like_a_clock_is_the_time(read):
    assert read("T,u,x\n0,1,5\n2,2,6\n4,3,7")["time"].tolist() == [0, 2, 4]


def test_times_whose_seconds_are_cut_off_serve_only_for_longer_samples():
    times = pd.date_range("2024-03-14 08:00", periods=30, freq="10s").strftime("%Y-%m-%d %H:%M")
    table = pd.DataFrame({"time": times, "u": 1.0, "x": np.arange(30.0)})
    process = lag(units={"time": "s"})
    with pytest.raises(InputError, match="share their time.*--interval"):
        read_signals(SampledModel(process, 10), table, None, None)
    assert read_signals(SampledModel(process, 60), table, None, None).frame["x"][0] == 2.5


def test_a_number_beside_a_date_is_not_guessed_to_be_an_elapsed_time(read):
    with pytest.raises(InputError, match="time of day"):
        read("Date,Time,u,x\n2024-03-14,83059,1,5\n2024-03-14,83100,2,6")


def test_a_joined_export_may_spell_its_titles_in_another_way(read):
    frame = read("time,u,x\n0,1,5\n1,2,6\nTime,X,U\n2,7,3")
    np.testing.assert_array_equal(frame, [[0, 1, 5], [1, 2, 6], [2, 3, 7]])


def test_readings_above_the_best_header_are_not_dropped(read):
    with pytest.raises(InputError, match="line 2: .*above the header on line 5"):
        read("time,u\n0,1\n1,2\n2,3\ntime,u,x\n3,4,8\n4,5,9")


def test_an_empty_row_does_not_move_the_later_rows_of_a_log_without_times(read):
    with pytest.raises(InputError, match="line 5: the row above has no readings"):
        read("u,x\n1,5\n2,6\n,\n4,8", interval=1)
    assert read("u,x\n1,5\n2,6\nNaN,\n4,8", interval=1)["time"].iloc[-1] == 3
    table = pd.DataFrame({"u": [1, np.nan, 3]})
    assert read_log(table, ["u"], log_format=LogFormat(interval=1)).frame["time"].iloc[-1] == 2
