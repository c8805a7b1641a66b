import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pymamodels.errors import InputError
from pymamodels.logs.format import LogFormat
from pymamodels.logs.reader import read_log
from pymamodels.logs.sheets import SIZE_LIMIT

NAMES = ["q", "c_A", "T"]
HEADER = "time,q,c_A,T"
ROWS = ["0,0.5,0.333,1234.5", "0.5,0.75,-0.351,1240.25", "1,1.125,0.362,1250.125"]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
EXPECTED = pd.read_csv(io.StringIO(CLEAN))
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, names=NAMES, model_unit="min", **form):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(
            path, names, time_unit=model_unit, columns=columns, log_format=LogFormat(**form)
        )

    return read


def timed(*times, title="time"):
    rows = [f"{time},{row.partition(',')[2]}" for time, row in zip(times, ROWS, strict=True)]
    return "\n".join([HEADER.replace("time", title), *rows])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        sheet.print_area = "A1:D9"  # openpyxl 3.1.1 cannot open a sheet that has one.
    book.save(content := io.BytesIO())
    return content.getvalue()


TABLE = [list(EXPECTED), *EXPECTED.to_numpy().tolist()]
MORNING = datetime.datetime(2024, 3, 14, 8)
DATED = [[MORNING + datetime.timedelta(minutes=time), *rest] for time, *rest in TABLE[1:]]
SAME_AS_CLEAN = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "code page": ("Réacteur n° 2\n" + CLEAN).encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "grouped by points": EUROPEAN.replace(";12", ";1.2"),
    "grouped by spaces": EUROPEAN.replace(";12", ";1\xa02"),
    "grouped by commas": re.sub(r",1(2.*)", r',"1,\1"', CLEAN),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "title rows": 'Export of "R-2\nTags:,q,T\n\n' + CLEAN,
    "units row": "\n".join([HEADER, "min,m3/min,mol/L,°C", *ROWS]),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "footer": CLEAN + "Total,2.375,0.344,3724.875\nExported 2024-03-14\n",
    "case and spaces": CLEAN.replace(HEADER, " TIME , Q,C_a ,t"),
    "units in titles": CLEAN.replace(HEADER, "t [min],q (m3/min),c A,T (°C)"),
    "two exports joined": CLEAN + CLEAN,
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "late start": timed(100, 100.5, 101),
    "seconds": timed(0, 30, 60, title="Time (s)"),
    "seconds by units row": timed(0, 30, 60).replace("\n", "\n[s],,,\n", 1),
    "clock past midnight": timed("23:59:30", "00:00:00", "00:00:30"),
    "iso": timed("2024-03-14T08:00:00", "2024-03-14 08:00:30.000", "2024-03-14 08:01"),
    "untitled timestamps": timed(*(row[0] for row in DATED), title=""),
    "offsets": timed("2024-10-27T02:59:30+02:00", "2024-10-27T02:00+01:00", "2024-10-27T01:00:30Z"),
    "day first": timed("31.01.2024 23:59:30", "01.02.2024 00:00:00", "01.02.2024 00:00:30"),
    "month first": timed("1/31/2024 11:59:30 PM", "2/1/2024 12:00:00 AM", "2/1/2024 12:00:30 AM"),
    "one ambiguous day": timed("01/02/24 08:00:00", "01/02/24 08:00:30", "01/02/24 08:01:00"),
    "month names": timed("14-Mar-24 08:00:00", "14-Mar-24 08:00:30", "14-Mar-24 08:01:00"),
    "date apart": timed(
        "2024-03-14,23:59:30", "2024-03-15,00:00:00", "2024-03-15,00:00:30", title="Date,Time"
    ),
    "joined in another order": "\n".join(
        [HEADER, *ROWS[:2], "T,time,new,c_A,q", "1250.125,1,7,0.362,1.125"]
    ),
    "line breaks in titles": CLEAN.replace(HEADER, '"time\n(min)","q\n(L/min)",c_A,T'),
    "line break in a remark": timed("0,", '0.5,"trip,\nsee 3"', "1,", title="time,remark"),
    "ditto marks": "\n".join([HEADER + ",remark", *(row + ',"' for row in ROWS)]),
    "wide brackets": CLEAN.replace(HEADER, "time（min）,q（L/min）,c_A,T"),
    "header as a comment": "# " + CLEAN,
    "as numpy saves it": "# " + CLEAN.replace(",", " "),
    "descriptions": CLEAN.replace("\n", "\nReactor 1,Feed,Analyzer 2,\n", 1) + "Page 1 of 1,,PI",
    "seconds in capitals": timed(0, 30, 60, title="TIME IN S"),
    "seconds in German": timed(0, 30, 60, title="Zeit [Sek]"),
    "seconds without brackets": timed(0, 30, 60, title="ElapsedSeconds"),
    "units row with a 1": timed(0, 30, 60).replace("\n", "\ns,L/min,1,K\n", 1),
    "compact": timed(20240314085930, 20240314090000, 20240314090030),
    "days": timed("0 days 23:59:30", "1 days 00:00:00", "1 days 00:00:30"),
    "points in the clock": timed(*(f"14.3.2024 8.{at}" for at in ("00.00", "00.30", "01.00"))),
    "milliseconds after a colon": timed("8:00:00:250", "8:00:30:250", "8:01:00:250"),
    "Spanish noon": timed("11:59:30 a. m.", "12:00:00 p. m.", "12:00:30 p. m."),
    "zone name": timed(*(f"{row[0]} CET" for row in DATED)),
    "equal time columns": timed("0,0", "0.5,0.5", "1,1", title="time,time"),
    "workbook": workbook(Notes=[["about q"]], Data=[["Reactor"], [], *TABLE]),
    "workbook with dates": workbook(Data=[TABLE[0], *DATED]),
}  # fmt: skip


@pytest.mark.parametrize("variant", SAME_AS_CLEAN)
def test_each_way_of_saving_gives_the_clean_result(read, variant):
    pd.testing.assert_frame_equal(read(SAME_AS_CLEAN[variant]).frame, EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("title", "page"),
    [("Débit", "cp1252"), ("Расход", "cp1251"), ("Przepływ", "cp1250"), ("流量", "cp932")],
)
def test_a_mapped_title_is_found_in_any_code_page(read, title, page):
    log = read(CLEAN.replace("q", title).encode(page), {"q": title.upper()})
    pd.testing.assert_frame_equal(log.frame, EXPECTED)


@pytest.mark.parametrize("word", ["", "Bad", "I/O Timeout", "#DIV/0!", "NaN", "inf", "0.3\0\0"])
def test_a_word_is_a_missing_reading_and_is_reported(read, word):
    log = read(CLEAN.replace("-0.351", word))
    np.testing.assert_array_equal(log.frame["c_A"], [0.333, np.nan, 0.362])
    assert any("c_A is missing in 1 of 3" in note and "line 3" in note for note in log.notes)


def test_a_stray_byte_does_not_hide_the_titles_of_a_utf8_file(read):
    log = read(b"\xb5\n" + CLEAN.replace("q", "Débit").encode(), {"q": "Débit"})
    pd.testing.assert_frame_equal(log.frame, EXPECTED)


def test_rows_with_one_time_are_merged(read):
    log = read(CLEAN + "1,Bad,0.364,\n")
    assert log.frame.iloc[-1].tolist() == pytest.approx([1, 1.125, 0.363, 1250.125])
    assert any("disagree" in note for note in log.notes)


NEW_DAY = timed("01/02/2024 23:59:30", "02/02/2024 00:00:00", "02/02/2024 00:00:30")
AUTUMN = "time,q,c_A,T\n" + "".join(
    f"2024-10-27 {at},1,1,1\n" for at in ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
)  # fmt: skip
WEEKDAYS = timed("Fri 01/03/2024 23:59:30", "Sat 02/03/2024 00:00:00", "Sat 02/03/2024 00:00:30")
DATE_LAST = timed("23:59:30 01/03/2024", "00:00:00 02/03/2024", "00:00:30 02/03/2024")
SPRING = timed(*(f"2024-03-31 {at}" for at in ("01:59:30 CET", "03:00:00 CEST", "03:00:30 CEST")))
SERIALS = timed(45365.3333333333, 45365.3336805556, 45365.3340277778)


@pytest.mark.parametrize(
    ("content", "option", "form", "times"),
    [
        (NEW_DAY, "--date-order dmy", {"date_order": "dmy"}, [0, 0.5, 1]),
        (WEEKDAYS, "--date-order dmy", {"date_order": "dmy"}, [0, 0.5, 1]),
        (DATE_LAST, "--date-order dmy", {"date_order": "dmy"}, [0, 0.5, 1]),
        (SPRING, "--time-zone", {"time_zone": "Europe/Madrid"}, [0, 0.5, 1]),
        (timed(0, 30, 60, title="time (秒)"), "--time-unit", {"time_unit": "s"}, [0, 0.5, 1]),
        (SERIALS, "--time-unit d", {"time_unit": "d"}, [0, 0.5, 1]),
        (timed("0:00", "0:30", "1:00"), "--time-unit min", {"time_unit": "min"}, [0, 0.5, 1]),
        (AUTUMN, "--time-zone", {"time_zone": "Europe/Madrid"}, [0, 30, 60, 90, 120, 150]),
        ("time;q;c_A;T\n0;1;1;1\n1,500;1;1;1", "--decimal", {"decimal": ","}, [0, 1.5]),
        ("time;q;c_A;T\n0;1;1;1\n1.500;1;1;1", "--decimal", {"decimal": ","}, [0, 1500]),
        (workbook(A=TABLE[:3], B=TABLE), "--sheet", {"sheet": "b"}, [0, 0.5, 1]),
    ],
    ids=["day", "weekday", "date last", "spring", "unit", "serial", "clock", "summer time", "comma",
         "point", "sheet"],
)  # fmt: skip
def test_an_ambiguity_names_the_option_that_settles_it(read, content, option, form, times):
    with pytest.raises(InputError, match=option):
        read(content)
    assert read(content, **form).frame["time"].tolist() == times


def test_columns_with_one_title_are_chosen_by_number(read):
    content = CLEAN.replace("c_A", "q")
    with pytest.raises(InputError, match="q=#2"):
        read(content)
    pd.testing.assert_frame_equal(read(content, {"q": "#2", "c_A": "#3"}).frame, EXPECTED)


def test_time_columns_that_disagree_are_chosen_by_number(read):
    content = timed("0,5", "0.5,7", "1,9", title="time,time")
    with pytest.raises(InputError, match="line 2: columns 1 and 2 .*time=#1"):
        read(content)
    pd.testing.assert_frame_equal(read(content, {"time": "#1"}).frame, EXPECTED)


def test_a_title_that_was_guarded_against_formulas_is_found(read):
    log = read(CLEAN.replace("q", "'-q"), names=["-q"])
    assert log.frame["-q"].tolist() == EXPECTED["q"].tolist()


def test_a_title_that_is_a_unit_gives_the_unit_of_time(read):
    log = read(timed(0, 30, 60, title="Seconds"), {"time": "Seconds"})
    pd.testing.assert_frame_equal(log.frame, EXPECTED)


def test_a_signal_can_be_declared_as_not_logged(read):
    assert read(CLEAN, {"level": ""}, names=[*NAMES, "level"]).frame["level"].isna().all()


REFUSED = {
    "is empty": b"",
    "no row below": HEADER,
    r"no column for c_A.*'other'.*--map c_A=": CLEAN.replace("c_A", "other"),
    "no column for time": CLEAN.replace("time", "index"),
    "line 2 has 7 cells": CLEAN.replace(".", ","),
    "line 3: the time '0.5x'": timed(0, "0.5x", 1),
    "line 4: cannot read": timed("2024-02-28 08:00", "2024-02-29 08:00", "2024-02-30 08:00"),
    "not a text file": bytes(range(256)),
    r"\.xls": b"\xd0\xcf\x11\xe0 old",
    "not a readable .xlsx": workbook(Data=TABLE)[:-100],
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_unusable_file_is_refused_with_its_cause(read, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(REFUSED[message])


def test_timestamps_need_the_models_unit_of_time(read):
    with pytest.raises(InputError, match="model's unit of time"):
        read(SAME_AS_CLEAN["iso"], model_unit=None)


def test_a_file_above_the_limit_is_refused(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(SIZE_LIMIT + 1)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_log(tmp_path / "log.csv", NAMES)


def test_a_workbook_that_unpacks_above_the_limit_is_refused(read):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(SIZE_LIMIT + 1), compresslevel=1)
    with pytest.raises(InputError, match="unpacked.*limit of 100 MB"):
        read(content.getvalue())
