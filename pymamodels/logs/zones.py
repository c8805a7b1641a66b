"""Turn the times on a wall clock into UTC, or refuse those that a clock change leaves in doubt."""

import zoneinfo
from bisect import bisect
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymamodels.errors import InputError

_HOUR = 3600.0
_JITTER, _MOST_JITTER = 0.2, 60.0  # Even steps may differ by this share, up to these seconds.
_NIGHT = (1, 2, 3)  # The hours at which most clocks go on after a change.
# No zone changes its clocks twice within a fortnight, or between quarters of an hour.
_FORTNIGHT, _QUARTER = timedelta(days=14), timedelta(minutes=15)
_ZONE_ADVICE = (
    "Pass --time-zone with the plant's zone, such as Europe/Madrid, or UTC if the clock of the "
    "log is never changed."
)


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    """Look up a zone of the tz database."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, TypeError) as error:
        raise InputError(
            f"time_zone (--time-zone): {name!r} is unknown. Use one like Europe/Madrid."
        ) from error


def in_utc(
    tracks: Sequence[pd.Series], zone: str | None, names: Sequence[pd.Series] = ()
) -> list[pd.Series]:
    """Convert times without an offset, indexed by line. `names` are those such as CET, by line."""
    if zone is None:
        _refuse_changing_names(names)
        if not any(map(len, names)):
            _refuse_possible_change(tracks)
        for wall in tracks:
            refuse_hour_step((wall - wall.min().normalize()).dt.total_seconds(), -_HOUR)
        return list(tracks)
    names = names or [pd.Series(dtype=object)] * len(tracks)
    merged = pd.concat(tracks).sort_index()
    if len(tracks) > 1 and merged.index.is_unique:
        # In a log that is sorted by time, the other tags show which hour a lone reading is in.
        with suppress(InputError):
            if _is_ordered(utc := _localized(merged, zone, pd.concat(names))):
                return [utc[wall.index] for wall in tracks]
    return [_localized(wall, zone, named) for wall, named in zip(tracks, names, strict=True)]


def refuse_hour_step(seconds: pd.Series, shift: float) -> None:
    """Refuse times, since a midnight, that run on evenly but for a `shift` during one night."""
    if len(seconds) < 3 or (shift < 0 and seconds.is_monotonic_increasing):
        return
    seconds = seconds if seconds.diff().median() >= 0 else seconds[::-1]
    steps = seconds.diff().iloc[1:]
    odd = steps[steps * shift > 0].abs().idxmax() if (steps * shift > 0).any() else None
    if odd is None or seconds[odd] // _HOUR % 24 not in _NIGHT:
        return
    others = steps.drop(odd)
    if others.min() >= 0 and 0 <= steps[odd] - shift <= (1 + _JITTER) * others.max() < 2 * _HOUR:
        way = "back" if shift < 0 else "forward"
        raise InputError(
            f"line {odd}: the clock goes {way} by an hour, as at a change of summer time. With "
            "dates in the log, pass --time-zone with the plant's zone. Pass --time-zone UTC if "
            "the clock was not changed."
        )


def _localized(wall: pd.Series, name: str, names: pd.Series) -> pd.Series:
    def under(is_summer: bool) -> pd.Series:
        flags = np.full(len(wall), is_summer)
        local = wall.dt.tz_localize(zone_named(name), ambiguous=flags, nonexistent="NaT")
        return local.dt.tz_convert(None)

    # In Ireland, it is the winter that counts as the exception.
    one, other = under(True), under(False)
    early, late = one.where(one < other, other), other.where(one < other, one)
    if (skipped := early.isna()).any():
        line = skipped.idxmax()
        raise InputError(f"line {line}: the clocks of {name} skipped {wall[line]}. {_ZONE_ADVICE}")
    utc = early.where(early == late)
    if len(names):
        utc = utc.fillna(_by_name(wall, early, late, names, name))
    order = slice(None, None, -1 if 2 * (wall.diff() < pd.Timedelta(0)).sum() >= len(wall) else 1)
    doubtful = wall[utc.isna()][order]
    for lines in doubtful.groupby(doubtful.dt.round("D")).groups.values():
        utc[lines] = _through_repeated_hour(utc[order], early[lines], late[lines])
        if utc[lines].isna().any():
            raise InputError(
                f"line {lines[0]}: {wall[lines[0]]} came twice in {name}, and the order of the "
                "rows does not show which time is meant. Export the log in UTC or with offsets, "
                "or delete the rows of that hour."
            )
    return utc


def _through_repeated_hour(known: pd.Series, early: pd.Series, late: pd.Series) -> Any:
    """The times of rows in that hour, if only one place of the change keeps them in order.

    Where several places do, it is the one that spaces the rows evenly.
    """
    first, last = known.index.get_indexer([early.index[0], early.index[-1]])
    falls = np.flatnonzero(early.diff() < pd.Timedelta(0))
    places = falls[:1] if len(falls) else dict.fromkeys([len(early), len(early) // 2, 0])
    around = known.iloc[max(first - 6, 0) : last + 7]
    choices = [pd.concat([early.iloc[:place], late.iloc[place:]]) for place in places]
    choices = [each for each in choices if around.fillna(each).is_monotonic_increasing]
    if len(choices) > 1 and around.notna().any():
        choices = [each for each in choices if _is_even(around.fillna(each).to_numpy())]
        choices = choices if len(choices) == 1 else []
    return choices[0] if choices else pd.NaT


def _by_name(
    wall: pd.Series, early: pd.Series, late: pd.Series, names: pd.Series, zone: str
) -> pd.Series:
    """The early or the late time of each row, where its name shows which.

    A name such as CST stands for several offsets, so the rows that are in no doubt say which.
    """
    sure = pd.DataFrame({"name": names, "offset": (wall - early)[early == late]})
    sure = sure.dropna().drop_duplicates()
    if (clashes := sure["name"].duplicated() | sure["offset"].duplicated()).any():
        line = clashes.idxmax()
        raise InputError(
            f"line {line}: the log's {names[line]} does not fit the clock changes of {zone}. "
            + _ZONE_ADVICE
        )
    names = names.reindex(wall.index)
    is_early = is_late = pd.Series(False, index=wall.index)
    for name, offset in sure.itertuples(index=False):
        is_own, is_other = names == name, names.notna() & (names != name)
        is_early = is_early | is_own & (wall - early == offset) | is_other & (wall - late == offset)
        is_late = is_late | is_own & (wall - late == offset) | is_other & (wall - early == offset)
    return early.where(is_early, late).where(is_early != is_late)


def _refuse_changing_names(names: Sequence[pd.Series]) -> None:
    if len(distinct := pd.concat([*names, pd.Series(dtype=object)]).drop_duplicates()) > 1:
        raise InputError(
            f"line {distinct.index[1]}: the zone changes from {distinct.iloc[0]} to "
            f"{distinct.iloc[1]}. Pass --time-zone with the plant's zone, such as Europe/Madrid."
        )


def _refuse_possible_change(tracks: Sequence[pd.Series]) -> None:
    """Refuse a log that spans a clock change of any zone, unless its rows rule the change out.

    A row in the hour that would be skipped does so, and so do even steps across the change.
    """
    if all(_is_ordered(wall) and _is_even(wall.to_numpy()) for wall in tracks):
        return
    if all((wall == wall.dt.normalize()).all() for wall in tracks):  # Dates alone.
        return
    ordered = [wall.sort_values(kind="stable") for wall in tracks]
    first, last = min(wall.iloc[0] for wall in ordered), max(wall.iloc[-1] for wall in ordered)
    for start, end, is_skipped in _clock_changes(first, last):
        spans = [wall.searchsorted([start, end]) for wall in ordered]
        wall, (low, high) = max(
            zip(ordered, spans, strict=True), key=lambda pair: (np.ptp(pair[1]), len(pair[0]))
        )
        if is_skipped and high > low:
            continue
        ends = wall.iloc[max(low - 3, 0)], wall.iloc[min(high + 2, len(wall) - 1)]
        around = wall.iloc[wall.searchsorted(ends[0]) : wall.searchsorted(ends[1], "right")]
        is_across = high > low or 0 < low < len(wall)
        if not (is_across and _is_even(around.to_numpy()) and _is_ordered(around.sort_index())):
            raise InputError(
                f"line {wall.index[min(low, len(wall) - 1)]}: in some zones the clocks "
                f"{'skip' if is_skipped else 'repeat'} the time from {start:%H:%M} to {end:%H:%M} "
                f"on {start:%Y-%m-%d}, and the rows do not rule that out. {_ZONE_ADVICE}"
            )


def _clock_changes(first: datetime, last: datetime) -> Iterator[tuple[datetime, datetime, bool]]:
    """Each span of wall time that some zone skips or repeats between the two."""
    for year in range(max(first.year, 1970), min(last.year, 2100) + 1):
        for start, end, is_skipped in _changes_of(year):
            if first < end and last >= start:
                yield start, end, is_skipped


@cache
def _changes_of(year: int) -> list[tuple[datetime, datetime, bool]]:
    fortnights = [datetime(year, 1, 1, tzinfo=UTC) + count * _FORTNIGHT for count in range(28)]
    changes = set()
    for zone in map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()):
        for start, end in pairwise(fortnights):
            if (old := _offset(zone, start)) != (new := _offset(zone, end)):
                moment = _moment_of_change(zone, start).replace(tzinfo=None)
                changes.add((moment + min(old, new), moment + max(old, new), new > old))
    return sorted(changes)


def _moment_of_change(zone: zoneinfo.ZoneInfo, start: datetime) -> datetime:
    def has_changed(quarters: int) -> bool:
        return _offset(zone, start + quarters * _QUARTER) != _offset(zone, start)

    return start + bisect(range(_FORTNIGHT // _QUARTER), False, key=has_changed) * _QUARTER


def _offset(zone: zoneinfo.ZoneInfo, moment: datetime) -> timedelta:
    return moment.astimezone(zone).utcoffset() or timedelta()


def _is_ordered(times: pd.Series) -> bool:
    return bool(times.is_monotonic_increasing or times.is_monotonic_decreasing)


def _is_even(times: Any) -> bool:
    """Whether the distinct times are equally far apart, and each comes equally often."""
    distinct, counts = np.unique(times, return_counts=True)
    steps = np.diff(distinct) / np.timedelta64(1, "s")
    is_spaced = not len(steps) or np.ptp(steps) <= min(_JITTER * steps.max(), _MOST_JITTER)
    return bool(is_spaced and np.ptp(counts) == 0)
