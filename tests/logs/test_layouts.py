"""Logs as historians export them."""

import datetime

import numpy as np
import pandas as pd
import pytest

from pymamodels import InputError, LogFormat
from pymamodels.logs import delimited
from pymamodels.logs.reader import read_log
from pymamodels.logs.resampling import resample

NAN = np.nan
START = datetime.datetime(2024, 3, 14, 23, 58)
FLOW = {0: 1.25, 1: 1.5, 2: 1.75, 3: 2.25}
ASSAY = {0: 0.4, 3: 0.45, 5: 0.55}
EXPECTED = pd.DataFrame({"q": FLOW, "c_B": ASSAY}).rename_axis("time").reset_index().astype(float)
SPELLINGS = {
    "iso": (",", ".", "utf-8", lambda at: f"{at}"),
    "german": (";", ",", "cp1252", lambda at: f"{at:%d.%m.%Y %H:%M:%S}"),
    "us": ("\t", ".", "utf-16", lambda at: f"{at:%m/%d/%Y %I:%M:%S %p}"),
    "month names": ("|", ".", "utf-8-sig", lambda at: f"{at:%d-%b-%y %H:%M:%S}"),
    "clock": (";", ".", "utf-8", lambda at: f"{at:%H:%M:%S}"),
}


def at(minute):
    return START + datetime.timedelta(minutes=minute)


def pairs(order=1):
    """Each signal's time and value side by side. The slow one's columns end sooner."""
    flows, assays = ([(at(t), value)[::order] for t, value in s.items()] for s in (FLOW, ASSAY))
    return [[*flow, *assay] for flow, assay in zip(flows, [*assays, ("", "")], strict=True)]


def wide(good=(), bad=("",)):
    def cells(signal, minute):
        return [signal[minute], *good] if minute in signal else bad

    return [[at(t), *cells(FLOW, t), *cells(ASSAY, t)] for t in (0, 1, 2, 3, 5)]


LONG = [[tag, at(t), x] for tag, s in {"q": FLOW, "c_B": ASSAY}.items() for t, x in s.items()]
BY_TIME = sorted([*LONG, ["level", at(1), 7.5], ["mode", at(2), "AUTO"]], key=lambda row: row[1])
NUMBERED = {"time": "#1", "q": "#2", "c_B": "#3"}
LAYOUTS = {
    "by tag": ([["Tag", "Timestamp", "Value"], *LONG], {}),
    "by time, among other tags": ([["Name", "Time", "Value"], *BY_TIME], {}),
    "by tag, unknown titles": ([["Größe", "Wann", "Anzeige"], *LONG], {}),
    "by tag, no header": (BY_TIME, {}),
    "by tag, with qualities": (
        [["Time", "Value", "Unit", "Quality", "TagName"],
         *([t, x, "m³", 192, f"R1.{tag}"] for tag, t, x in LONG), [at(1), 0, "m³", 24, "R1.c_B"]],
        {"q": "R1.q", "c_B": "r1.c_b"},
    ),
    "named times": ([["q Time", "q ValueY", "c_B Time", "c_B ValueY"], *pairs()], {}),
    "named times behind": ([["q", "time_q", "c_B", "time_c_B"], *pairs(-1)], {}),
    "times of one title": ([["Time", "q", "Time", "c_B"], *pairs()], {}),
    "times behind": ([["q", "Time", "c_B", "Time"], *pairs(-1)], {}),
    "numbered times": ([["Time", "q", "Time.1", "c_B"], *pairs()], {}),
    "a sample's own time": ([["Timestamp", "q", "Sample time", "c_B"], *pairs()], {}),
    "untitled times": ([["", "q", "", "c_B"], *pairs()], {}),
    "tags above their times": ([["q", "", "c_B", ""], *pairs()], {}),
    "two rows of titles": ([["q", "", "c_B", ""], ["Time", "Value"] * 2, *pairs()], {}),
    "own times, no header": (pairs(), {"q": "#2", "c_B": "#4"}),
    "no header": (wide(), NUMBERED),
    "no header, with words": (wide(bad=["Bad"]), NUMBERED),
    "no header, below a title": ([["Reactor 2"], *wide()], {"q": "#2", "c_B": "#3"}),
    "named qualities": (
        [["Time", "q", "q.Quality", "c_B", "c_B Status"], *wide(["Good"], [0, "Uncertain"])], {}),
    "classic codes": ([["Time", "q", "Quality", "c_B", "Quality"], *wide([192], [0.5, 0])], {}),
    "unified codes": (
        [["Time", "q", "Status", "c_B", "Status"], *wide([0], [0.5, "0x80340000"])], {}),
    "questionable": (
        [["Time", "q", "Questionable", "c_B", "Questionable"], *wide([False], [0.5, True])], {}),
    "fill values": ([["Time", "q", "c_B"], *wide(bad=[-9999])], {}),
    "huge fill values": ([["Time", "q", "c_B"], *wide(bad=[3.4028235e38])], {}),
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def read(rows, columns=None, spelling="iso", **form):
        separator, mark, encoding, write_time = SPELLINGS[spelling]

        def text(cell):
            if isinstance(cell, datetime.datetime):
                return write_time(cell)
            return str(cell).replace(".", mark) if isinstance(cell, float) else str(cell)

        path = tmp_path / "log.csv"
        path.write_text("".join(separator.join(map(text, row)) + "\n" for row in rows), encoding)
        form = LogFormat(**form)
        return read_log(path, ["q", "c_B"], time_unit="min", columns=columns, log_format=form)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_readings_however_it_is_spelled(read, layout):
    # Each layout takes two of the spellings, in turn.
    turn = list(LAYOUTS).index(layout)
    for spelling in np.roll(list(SPELLINGS), turn)[:2]:
        frame = read(*LAYOUTS[layout], spelling).frame
        pd.testing.assert_frame_equal(frame, EXPECTED, check_exact=True, obj=spelling)


@pytest.mark.parametrize("layout", ["by tag", "named times", "classic codes", "fill values"])
def test_a_table_in_memory_may_have_these_layouts_too(layout):
    titles, *rows = LAYOUTS[layout][0]
    table = pd.DataFrame(rows, columns=titles).replace("", None).infer_objects()
    pd.testing.assert_frame_equal(read_log(table, ["q", "c_B"], time_unit="min").frame, EXPECTED)


@pytest.mark.parametrize(
    "titles", [["t (s)", "q", "t (s)", "c_B"], ["q time [s]", "q", "c_B time [s]", "c_B"]]
)
def test_each_signal_may_have_elapsed_times_of_its_own(read, titles):
    seconds = {at(minute): 60 * minute + 600 for minute in range(6)}
    rows = [[seconds.get(cell, cell) for cell in row] for row in pairs()]
    pd.testing.assert_frame_equal(read([titles, *rows]).frame, EXPECTED)


def test_other_columns_about_times_and_states_are_left_alone(read):
    titles = ["Time", "q", "Residence time", "Batch start time", "c_B", "Status", "Name"]
    rows = [[t, q, 7 + n, START, c, "Running", f"N{n % 2}"] for n, (t, q, c) in enumerate(wide())]
    pd.testing.assert_frame_equal(read([titles, *rows]).frame, EXPECTED)


def test_a_tag_that_is_absent_is_refused_with_the_tags_that_there_are(read):
    with pytest.raises(InputError, match="no row has the tag 'AI7'.*q, c_B.*--map c_B=TAG"):
        read(LAYOUTS["by tag"][0], {"c_B": "AI7"})


def test_the_columns_of_tags_and_values_can_be_named(read):
    rows = [["Id", "Time", "Raw", "Scaled"], *([len(tag), t, 5, x] for tag, t, x in LONG)]
    log = read(rows, {"q": "1", "c_B": "3"}, tag_column="Id", value_column="#4")
    pd.testing.assert_frame_equal(log.frame, EXPECTED)


def test_a_file_without_a_header_asks_for_column_numbers(read):
    with pytest.raises(InputError, match="no header, so its columns are #1 to #3"):
        read(wide())


def test_unknown_quality_codes_are_refused_until_the_good_one_is_named(read):
    rows = [["Time", "q", "q Quality", "c_B", "c_B Quality"], *wide([1], [0.5, 0])]
    with pytest.raises(InputError, match="codes 0, 1.*--good-quality"):
        read(rows)
    pd.testing.assert_frame_equal(read(rows, good_quality=1).frame, EXPECTED)


def test_one_quality_for_a_row_covers_all_its_readings(read):
    log = read([["time", "q", "c_B", "Quality"], [0, 1, 2, "Good"], [1, 0, 0, "Bad_NoData"]])
    np.testing.assert_array_equal(log.frame, [[0, 1, 2], [1, NAN, NAN]])
    assert any("line 3 (--good-quality)" in note for note in log.notes)


def test_a_signal_that_passes_through_a_usual_fill_value_keeps_it(read):
    rows = [["time", "q", "c_B"], [0, 9990, -1], [1, 9999, -9999], [2, 9995, 2]]
    np.testing.assert_array_equal(read(rows).frame.iloc[1], [1, 9999, NAN])
    np.testing.assert_array_equal(read(rows, fill_values=[-1]).frame["c_B"], [NAN, -9999, 2])


def test_a_tag_that_is_stored_on_change_holds_until_it_changes_or_goes_bad(read):
    rows = [["Tag", "Time", "Value"], ["q", at(0), 1], ["q", at(7), 2], ["c_B", at(0), 0.4]]
    rows += [["c_B", at(2.5), 0.5], ["c_B", at(4), "Bad"], ["c_B", at(6), 0.6]]
    log = read(rows, on_change="c_B")
    samples = resample(log.frame, 1, ["q"], log.held)
    np.testing.assert_array_equal(samples["c_B"], [0.4, 0.4, 0.4, 0.5, NAN, NAN, 0.6, 0.6])
    np.testing.assert_array_equal(samples["q"], [1] * 7 + [2])


@pytest.mark.parametrize("form", [{"interval": 0.5}, {"interval": "30 s"}])
def test_rows_without_times_take_the_interval(read, form):
    rows = [["q", "c_B"], ["L/min", "mol/L"], [1, 0.3], ["Bad", "Bad"], [2, 0.4]]
    with pytest.raises(InputError, match="--interval"):
        read(rows)
    expected = [[0, 1, 0.3], [0.5, NAN, NAN], [1, 2, 0.4]]
    np.testing.assert_array_equal(read(rows, **form).frame, expected)
    np.testing.assert_array_equal(read(rows[2:], {"q": "#1", "c_B": "#2"}, **form).frame, expected)


@pytest.mark.parametrize(
    ("times", "restarts"),
    [
        ([0, 1, 2, 3, 0, 1, 2], (4,)),
        ([0, 1, 2, 3, 0.25, 1.25, 2.25], (4,)),
        ([5, 6, 7, 8, 7, 8, 9], (4,)),
        ([0, 1, 2, 0, 1, 2, 0, 1], (3, 6)),
        ([f"0:0{minute}:00" for minute in (0, 1, 2, 3, 0, 1, 2)], (4,)),
        ([0, 1, 2, 4, 3, 5, 6], ()),
        ([4, 5, 6, 0, 1, 2, 3], ()),
        ([3, 0, 5, 1, 6, 2, 4], ()),
    ],
)
def test_a_clock_that_restarts_begins_another_experiment(read, times, restarts):
    log = read([["time", "q", "c_B"], *([time, n, n] for n, time in enumerate(times))])
    assert log.restarts == restarts
    assert log.frame["time"].tolist() == list(range(len(times)))
    assert len(log.experiments()) == len(restarts) + 1


@pytest.mark.parametrize("day", ["2024-03-{} ", "{}.03.2024 ", "3/{}/24 ", "{}-Mar-2024 ", ""])
def test_the_end_of_a_day_may_be_written_as_24(read, day):
    times = [day.format(14) + "23:59:00", day.format(14) + "24:00:00", day.format(15) + "00:01:00"]
    log = read(
        [["time", "q", "c_B"], *([time, 1, 2] for time in times)],
        date_order="mdy" if "/" in day else None,
    )
    assert log.frame["time"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_unix_times_show_their_unit_by_their_size(read, per_second):
    rows = [[(1_710_403_201 + 30 * n) * per_second, 1, 2] for n in range(3)]
    assert read([["timestamp", "q", "c_B"], *rows]).frame["time"].tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_long_file_is_read_in_bulk_as_it_is_row_by_row(read, monkeypatch, spelling):
    random = np.random.default_rng(0)
    values = (random.integers(1, 9999, (700, 2)) / 1000).tolist()
    values[0][0] = 0.5
    rows = [[at(n), q, c, "Good"] for n, (q, c) in enumerate(values)]
    rows[150][1], rows[200][2], rows[250][3], rows[300][1] = "I/O Timeout", "", "Bad", "#N/A"
    rows[350][3], rows[400][0] = '"Good,\nchecked"', ""
    rows[500:] = [[], ["Quality", "c_B", "q", "Time"], *(row[::-1] for row in rows[500:])]
    rows = [["Time", "q", "c_B", "Quality"], *rows]
    expected = np.column_stack([np.arange(700), values])
    expected[150, 1] = expected[200, 2] = expected[250, 1:] = expected[300, 1] = NAN
    for size in (10**6, 1000):
        monkeypatch.setattr(delimited, "_FIRST_BLOCK", size)
        monkeypatch.setattr(delimited, "_BLOCK", size)
        log = read(rows, spelling=spelling)
        np.testing.assert_array_equal(log.frame, np.delete(expected, 400, axis=0))
        assert any("'I/O Timeout' on line 152" in note for note in log.notes)
        assert "Rows without a time are left out: 1, from line 403." in log.notes
