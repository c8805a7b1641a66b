"""A unit that a log states is converted to the model's, or refused."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

from pymamodels import InputError, LogFormat, SampledModel
from pymamodels.cli import main
from pymamodels.logs.reader import read_log
from pymamodels.logs.signals import read_signals
from pymamodels.storage.units import conversion
from tests.builders import ode


@pytest.mark.parametrize(
    ("old", "new", "value", "expected"),
    [
        ("kg/h", "kg/min", 60, 1),
        ("KG/HR", "kg/min", 60, 1),
        ("t/h", "kg/s", 3.6, 1),
        ("m3/h", "L/min", 0.06, 1),
        ("m^3/h", "m³/s", 3600, 1),
        ("mol L-1", "mol/m³", 1, 1000),
        ("mol·L⁻¹", "kmol/m3", 2, 2),
        ("g/(L h)", "kg/m³/s", 3600, 1),
        *((label, "K", 25, 298.15) for label in ("°C", "ºC", "℃", "degC", "DEG C", "C", "Celsius")),
        ("degrees Celsius", "K", 25, 298.15),
        ("°F", "°C", 212, 100),
        ("K", "°C", 300, 26.85),
        ("°C/h", "K/min", 60, 1),
        ("bara", "Pa", 1, 1e5),
        ("psia", "kPa", 1, 6.894757),
        ("KW", "W", 1, 1000),
        ("mW", "MW", 1e9, 1),
        ("%", "kg/kg", 50, 0.5),
        ("-", "%", 0.5, 50),
        ("g/kg", "kg/kg", 5, 0.005),
        ("€/h", "€/min", 60, 1),
        ("Nm3/h", "Nm³/min", 60, 1),
        ("barg", "BARG", 3, 3),
    ],
)
def test_a_conversion_has_its_known_value(old, new, value, expected):
    factor, offset = conversion(old, new)
    assert factor * value + offset == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((label, "m³/h") for label in ("kg/h", "Nm3/h", "NM3/H", "nm3/h", "Sm3/h", "ML/MIN")),
        *((label, "kg/h") for label in ("ton/h", "MT/h", "1000 kg/h", "m**9**9**9", "9^9^9")),
        ("Mmol/L", "mol/L"),
        ("Ml/Min", "L/min"),
        ("Mbar", "bar"),
        ("barg", "bar"),
        ("bar(g)", "bar"),
        ("rpm", "1/min"),
        ("mol/mol", "kg/kg"),
        ("dBm", "W"),
        ("$/h", "€/h"),
    ],
)
def test_labels_that_only_seem_to_fit_have_no_conversion(old, new):
    assert conversion(old, new) is None


@pytest.fixture
def read(tmp_path):
    def read(content, unit="kg/min", column=None, **form):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return (
            read_log(
                path,
                ["u"],
                time_unit="min",
                columns={"u": column} if column else None,
                log_format=LogFormat(**form),
                units={"u": unit} if unit else {},
            )
            .frame["u"]
            .tolist()
        )

    return read


ROWS = "\n0,60\n1,120\n"
IN_KG_PER_HOUR = {
    "round brackets": ("time,u (kg/h)" + ROWS, None),
    "square brackets": ("time,U[kg/h]" + ROWS, None),
    "with a word": ("time,u (in kg/h)" + ROWS, None),
    "after a remark": ("time,Feed (jkt) [kg/h]" + ROWS, "#2"),
    "before a remark": ("time,Feed [kg/h] avg" + ROWS, "#2"),
    "without brackets": ("time,FC101 kg/h" + ROWS, "FC101 kg/h"),
    "as a quotient": ("time,u / kg h-1" + ROWS, "#2"),
    "as an identifier": ("time,feed_kg_per_h" + ROWS, "feed_kg_per_h"),
    "row of units": ("time,u\nmin,kg/h" + ROWS, None),
    "row of units in brackets": ("time,u\n,[kg/h]" + ROWS, None),
    "row of units with a time": ("time,u\n0,kg/h" + ROWS, None),
    "below descriptions": ("time,u\nSample time,Fresh feed\n,kg/h\n,Smp" + ROWS, None),
    "in a description": ("time,u\n,Fresh feed (kg/h)" + ROWS, None),
    "above the header": ("Units,kg/h\ntime,u" + ROWS, None),
    "stated twice": ("time,u (kg/h)\nmin,kg/hr" + ROWS, None),
    "column of units": ("time,u,Unit\n0,60,kg/h\n1,120,kg/h", None),
    "by tag": ("Tag,Time,Value,Unit\nu,0,60,kg/h\nT,0,5,K\nu,1,120,kg/h", None),
    "by tag, untitled": ("Tag,Time,Value,\nu,0,60,kg/h\nT,0,5,K\nu,1,120,kg/h", None),
    "in the tag": ("Tag,Time,Value\nu (kg/h),0,60\nT (K),0,5\nu (kg/h),1,120", None),
}


@pytest.mark.parametrize("place", IN_KG_PER_HOUR)
def test_a_unit_is_converted_wherever_the_log_states_it(read, place):
    content, column = IN_KG_PER_HOUR[place]
    assert read(content, column=column) == pytest.approx([1, 2])
    with pytest.raises(InputError, match="does not say which unit.*--unit u="):
        read(content, unit=None, column=column)
    assert read(content, unit=None, column=column, units={"u": ""}) == [60, 120]


@pytest.mark.parametrize(
    "titles",
    [["time", "u (kg/h)"], pd.MultiIndex.from_tuples([("time", "min"), ("u", "kg/h")])],
    ids=["title", "levels"],
)
def test_a_table_in_memory_is_converted_and_left_as_it_was(titles):
    table = pd.DataFrame([[0, 60.0], [1, 120.0]], columns=titles)
    log = read_log(table, ["u"], time_unit="min", units={"u": "kg/min"})
    assert log.frame["u"].tolist() == pytest.approx([1, 2])
    assert "u is converted from kg/h to kg/min." in log.notes
    assert table.iloc[0, 1] == 60


@pytest.mark.parametrize("unit", ["kg/min", None])
@pytest.mark.parametrize(
    "title",
    ["u (PV)", "u (avg)", "u (measured)", "u (FIC-101)", "u (Tank 2)", "u [1]", "u (in)", "u ()",
     "FIC101.PV", "FIC101/PV", "feed_A", "Feed to R 2", "u\n,Fresh feed", "u\n,Bad"],
)  # fmt: skip
def test_words_that_are_no_unit_change_nothing(read, title, unit):
    assert read(f"time,{title}" + ROWS, unit, "#2") == [60, 120]


def test_the_brackets_of_an_index_are_no_unit():
    table = pd.DataFrame({"time": [0, 1], "c[A]": 1.0, "c[K] (mmol/L)": 1000.0, "x[B]": 1.0})
    names, units = ["c[A]", "c[K]", "x[B]"], {"c[A]": "mol/L", "c[K]": "mol/L"}
    assert (read_log(table, names, units=units).frame[names] == 1).all(axis=None)


@pytest.mark.parametrize("title", ["T_C", "T_C (PV)", "T_C [K]", "t_c"])
def test_the_end_of_a_signals_own_name_is_no_unit(title):
    table = pd.DataFrame({"time": [0, 1], title: 300.0})
    assert read_log(table, ["T_C"], units={"T_C": "K"}).frame["T_C"].tolist() == [300, 300]


def test_a_setting_above_the_header_is_not_the_columns_unit(read):
    assert read("Design rate,80 kg/h\ntime,u" + ROWS) == [60, 120]


@pytest.mark.parametrize("label", ["m³/h", "gpm", "Nm3/h", "1000 kg/h", "KLB", "Kilo pro Stunde"])
@pytest.mark.parametrize("header", ["time,u ({})", "time,u\nmin,{}"])
def test_a_unit_that_is_unknown_or_does_not_fit_is_refused_until_it_is_named(read, header, label):
    content = header.format(label) + ROWS
    with pytest.raises(InputError, match=f"from '{label}' to the model's 'kg/min'.*--unit u="):
        read(content)
    assert read(content, units={"u": "kg/h"}) == pytest.approx([1, 2])


def test_an_unknown_rate_at_the_end_of_a_title_is_refused(read):
    with pytest.raises(InputError, match="cannot convert u from 'Nm3/h'"):
        read("time,FC101 Nm3/h" + ROWS, column="#2")


@pytest.mark.parametrize("word", ["-", "N/A", "#N/A", "I/O Timeout", "#DIV/0!"])
@pytest.mark.parametrize("unit", ["%", None])
def test_a_word_for_a_missing_reading_is_no_unit(read, word, unit):
    assert read(f"time,u{ROWS}2,{word}\nTotal,{word}", unit)[:2] == [60, 120]


def test_a_label_that_no_library_knows_may_be_the_models_own(read):
    assert read("time,u (barg)" + ROWS, "barg") == [60, 120]


def test_a_letter_at_the_end_of_a_tag_is_not_guessed_to_be_a_unit(read):
    with pytest.raises(InputError, match="may be the unit of u, or part of a name"):
        read("time,T_F" + ROWS, "K", "T_F")


@pytest.mark.parametrize(
    "content",
    [
        "time,u (kg/h)\n0,60\ntime,u (kg/min)\n1,2",
        "time,u\nmin,kg/h\n0,60\ntime,u\nmin,kg/min\n1,2",
        "time,u,unit\n0,60,kg/h\n1,2,kg/min",
        "time (s),u\n0,1\ntime (min),u\n1,2",
        "time,u\ns,\n0,1\ntime,u\nmin,\n1,2",
    ],
)
def test_a_unit_that_changes_within_a_file_is_refused(read, content):
    with pytest.raises(InputError, match="each unit in a file of their own"):
        read(content)


def test_readings_with_a_unit_in_each_cell_are_refused(read):
    with pytest.raises(InputError, match="line 2: .*'60 kg/h'"):
        read("time,u\n0,60 kg/h\n1,120 kg/h")


@pytest.mark.parametrize(("unit", "expected"), [("%", [25, 50]), ("kg/kg", [0.25, 0.5])])
def test_a_workbook_stores_what_it_shows_as_a_percentage_as_a_fraction(read, unit, expected):
    sheet = (book := openpyxl.Workbook()).active
    for row in (["time", "u (%)"], [0, 0.25], [1, 0.5]):
        sheet.append(row)
        sheet.cell(sheet.max_row, 2).number_format = "0.0%"
    book.save(content := io.BytesIO())
    assert read(content.getvalue(), unit) == pytest.approx(expected)


@pytest.mark.parametrize("header", ["Time (weeks),u", "time,u\nweek,", "t [weeks] (mean),u"])
def test_time_may_have_any_unit_of_time(header):
    table = pd.read_csv(io.StringIO(header + ROWS))
    log = read_log(table, ["u"], time_unit="d", columns={"time": "#1"})
    assert log.frame["time"].tolist() == [0, 7]


@pytest.mark.parametrize("header", ["Time (10 s),u", "time,u\nwk,", "T (°C),u", "t (hours on),u"])
def test_time_in_an_unknown_unit_is_refused(read, header):
    with pytest.raises(InputError, match="--time-unit"):
        read(header + ROWS)


def heater(start):
    process = ode(
        lambda u, T, outside: {"T": u + outside - T},
        inputs={"u": (0, 2, 1.0)},
        states={"T": start},
        disturbances={"outside": start - 1},
        units={"time": "min", "u": "kW", "T": "K", "outside": "K"},
    )
    return SampledModel(process, 1.0)


def test_inputs_outputs_disturbances_and_time_are_all_converted():
    table = pd.DataFrame({"t (s)": [0, 60], "u [W]": 500, "T [°C]": 25, "outside (°F)": 32})
    frame = read_signals(heater(300.0), table, None, None).frame
    np.testing.assert_allclose(frame, [[0, 0.5, 298.15, 273.15], [1, 0.5, 298.15, 273.15]])


def test_a_difference_of_temperatures_is_not_moved_to_the_other_scale():
    table = pd.DataFrame({"time": [0, 1], "u": 1, "T [°C]": 6, "outside": 4})
    with pytest.raises(InputError, match="difference of temperatures.*--unit T=K"):
        read_signals(heater(5.0), table, None, None)
    for label, expected in (("K", 6), ("°C", 279.15), ("delta_degF", 6 / 1.8)):
        log = read_signals(heater(5.0), table, None, LogFormat(units={"T": label}))
        assert log.frame["T"][0] == pytest.approx(expected)


def test_the_command_takes_the_unit_of_a_column(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,q,c_A,c_B\n0,30,0.3,0.6\n0.25,60,0.3,0.6\n")
    words = ["replay", "cstr", log, "--unit", "q=m3/h", "--out", tmp_path / "out"]
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    assert pd.read_csv(tmp_path / "out" / "replay.csv")["q"].tolist() == pytest.approx([0.5, 1])
