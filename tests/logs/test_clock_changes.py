"""Across a change of the clocks, a log has the right times or is refused."""

import numpy as np
import pandas as pd
import pytest

from pymamodels import InputError, LogFormat
from pymamodels.logs.reader import read_log

# The moment of each change, in UTC.
CHANGES = {
    "spring": ("Europe/Madrid", "2024-03-31 01:00"),
    "autumn": ("Europe/Madrid", "2024-10-27 01:00"),
    "London": ("Europe/London", "2023-10-29 01:00"),
    "Dublin": ("Europe/Dublin", "2023-10-29 01:00"),
    "Chicago": ("America/Chicago", "2021-03-14 08:00"),
    "southern autumn": ("Australia/Sydney", "2024-04-06 16:00"),
    "southern spring": ("Pacific/Auckland", "2024-09-28 14:00"),
    "at midnight": ("America/Santiago", "2024-04-07 03:00"),
    "half an hour": ("Australia/Lord_Howe", "2024-04-06 15:00"),
}
PLAIN = "%Y-%m-%d %H:%M:%S"
UNEVEN = [0, 7, 20, 41, 66, 75, 98, 115, 127, 149, 171, 190, 200]
SPACINGS = {"uneven": UNEVEN, **{step: range(0, 600, step) for step in (10, 40, 60, 120)}}


def local(change, minutes):
    """Times that start two hours before the change."""
    zone, moment = CHANGES[change]
    start = pd.Timestamp(moment, tz="UTC") - pd.Timedelta(hours=2)
    return (start + pd.to_timedelta(list(minutes), "min")).tz_convert(zone)


def read(times, zone=None, title="time", **form):
    table = pd.DataFrame({title: list(times), "q": np.arange(len(times), dtype=float)})
    log_format = LogFormat(time_zone=zone, **form)
    return read_log(table, ["q"], time_unit="min", log_format=log_format).frame["time"].tolist()


@pytest.mark.parametrize("spacing", SPACINGS)
@pytest.mark.parametrize("change", CHANGES)
def test_local_times_are_refused_without_their_zone_and_right_with_it(change, spacing):
    minutes = list(SPACINGS[spacing])
    times = local(change, minutes).strftime(PLAIN)
    with pytest.raises(InputError, match="--time-zone"):
        read(times)
    assert read(times, CHANGES[change][0]) == minutes
    assert read(times[::-1], CHANGES[change][0]) == minutes


@pytest.mark.parametrize("change", ["spring", "autumn", "London", "southern autumn"])
@pytest.mark.parametrize(
    "layout",
    [PLAIN + " %Z", PLAIN + "%z", PLAIN + " %z %Z", PLAIN + " GMT%z", "%d %b %Y %I:%M:%S %p %z",
     "%a %b %d %H:%M:%S %Z %Y", "%Y%m%dT%H%M%S%z"],
)  # fmt: skip
def test_names_and_offsets_settle_rows_that_are_far_apart_and_unsorted(change, layout):
    minutes = [0, 310, 80, 170, 500]
    times = local(change, minutes).strftime(layout)
    assert read(times, CHANGES[change][0]) == sorted(minutes)
    if "%z" in layout:
        assert read(times) == read(times, "Asia/Tokyo") == sorted(minutes)


def test_a_name_that_only_the_repeated_hour_has_is_the_other_one():
    times = local("London", [81, 384, 633]).strftime(PLAIN + " %Z")
    assert read(times, "Europe/London") == [0, 303, 552]


@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
def test_names_that_do_not_fit_the_zone_are_refused(zone):
    with pytest.raises(InputError, match="CET does not fit"):
        read(local("autumn", UNEVEN).strftime(PLAIN + " %Z"), zone)


@pytest.mark.parametrize("step", [30, 60])
def test_rows_may_be_repeated(step):
    times = local("autumn", range(0, 300, step)).repeat(2).strftime(PLAIN)
    assert read(times, "Europe/Madrid") == list(range(0, 300, step))
    with pytest.raises(InputError, match="--time-zone"):
        read(times)


@pytest.mark.parametrize("decimals", [5, 10])
@pytest.mark.parametrize("change", ["spring", "autumn"])
def test_a_spreadsheets_serial_dates_are_local_times(change, decimals):
    wall = local(change, range(0, 240, 30)).tz_localize(None)
    days = np.round((wall - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1), decimals)
    assert read(days, "Europe/Madrid", time_unit="d") == list(range(0, 240, 30))
    with pytest.raises(InputError, match="--time-zone"):
        read(days, time_unit="d")


@pytest.mark.parametrize(
    "times",
    [
        local("autumn", [0, 13, 80, 230, 250]).strftime(PLAIN),
        local("autumn", range(0, 240, 30)).strftime(PLAIN).sort_values(),
    ],
    ids=["a lone row", "sorted by the clock"],
)
def test_rows_that_could_be_in_either_hour_are_refused_even_with_the_zone(times):
    with pytest.raises(InputError, match="--time-zone"):
        read(times)
    with pytest.raises(InputError, match="came twice.*UTC"):
        read(times, "Europe/Madrid")


def test_other_tags_show_which_hour_a_lone_reading_is_in():
    minutes = [0, 50, 70, 110, 125, 140, 200]
    tags = ["y" if minute == 140 else "q" for minute in minutes]
    table = pd.DataFrame(
        {"time": local("autumn", minutes).strftime(PLAIN), "tag": tags, "value": 1}
    )
    form = LogFormat(time_zone="Europe/Madrid")
    frame = read_log(table, ["q", "y"], time_unit="min", log_format=form).frame
    assert frame.dropna(subset="y")["time"].tolist() == [140]


@pytest.mark.parametrize("change", ["spring", "autumn"])
def test_a_clock_that_is_never_changed_needs_no_zone_if_its_rows_show_that(change):
    def utc(minutes):
        return local(change, minutes).tz_convert(None)

    assert read(utc(range(0, 600, 10))) == list(range(0, 600, 10))
    assert read(utc([*range(0, 600, 10), 2000])) == [*range(0, 600, 10), 2000]
    assert read(utc(UNEVEN), title="Time (UTC)") == read(utc(UNEVEN), "UTC") == UNEVEN


def test_a_time_that_the_zone_skipped_is_refused():
    with pytest.raises(InputError, match="line 3: .*skipped 2024-03-31 02:30"):
        read(["2024-03-31 01:30", "2024-03-31 02:30"], "Europe/Madrid")


def test_rows_with_and_without_an_offset_need_the_zone():
    times = ["2024-07-01 10:00+02:00", "2024-07-01 10:30", "2024-07-01 09:00Z"]
    with pytest.raises(InputError, match="line 3: .*--time-zone"):
        read(times)
    assert read(times, "Europe/Madrid") == [0, 30, 60]


def test_gmt_plus_two_is_ahead():
    assert read(["2024-10-27 02:30 GMT+2", "2024-10-27 02:00 GMT+1"]) == [0, 30]


def test_the_order_of_a_date_matters_if_the_clocks_change_on_one_of_the_days():
    times = [f"04/07/2024 {at}" for at in ("01:00", "01:30", "03:00", "03:30")]
    with pytest.raises(InputError, match="--date-order"):
        read(times, "Australia/Sydney")
    assert read(times, "Australia/Sydney", date_order="mdy") == [0, 30, 180, 210]


@pytest.mark.parametrize("change", ["spring", "autumn"])
def test_times_of_day_that_jump_by_an_hour_at_night_are_refused(change):
    with pytest.raises(InputError, match="by an hour"):
        read(local(change, range(0, 240, 20)).strftime("%H:%M:%S"))


def test_a_long_pause_is_not_the_way_back_over_midnight():
    assert read(["0:00:00", "1:00:00", "14:00:00", "15:00:00"]) == [0, 60, 840, 900]
