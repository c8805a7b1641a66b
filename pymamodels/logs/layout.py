"""Work out which columns hold each signal's times, values and qualities."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from typing import Any

from pymamodels.errors import InputError
from pymamodels.logs import titles as words
from pymamodels.logs.format import LogFormat
from pymamodels.logs.header import ROWS_SEARCHED, TIME, Header, match_titles
from pymamodels.logs.numbers import is_number
from pymamodels.logs.spelling import is_time
from pymamodels.logs.titles import bare, first_titled, is_one_of, letters, stem

_TIME_WORDS = words.TIMES + words.DATES
_QUALITY_WORDS = words.QUALITIES + words.STATUSES + words.DOUBTS


@dataclass(frozen=True)
class Source:
    """The positions of one signal's columns. Without a `time`, the rows are evenly spaced."""

    value: int
    time: int | None
    date: int | None = None
    qualities: tuple[int, ...] = ()
    units: tuple[int, ...] = ()


@dataclass(frozen=True)
class Layout:
    """Where the signals are.

    Attributes:
        header: The row of titles. In a file without one, it is made up of column numbers.
        labels: Each column's title, or else the words below the place for it.
        sources: The columns of each name.
        tag: The column that names the signal of each row, if the signals share their columns.
        twins: Other columns with the title of the time, which no signal follows.
    """

    header: Header
    labels: list[str]
    sources: dict[str, Source]
    tag: int | None = None
    twins: tuple[int, ...] = ()


def find_layout(header: Header, wanted: Mapping[str, str], form: LogFormat) -> Layout:
    """Return the layout of the table that starts at `header`."""
    if _is_a_reading(header, wanted):
        header = _numbered(header, wanted)
    _refuse_rows_above(header)
    columns = _Columns(header, wanted, form)
    return columns.by_tag() or columns.side_by_side()


def _refuse_rows_above(header: Header) -> None:
    """Refuse readings above the header, as in a joined export whose first part has fewer tags."""
    lines = [
        line
        for line, cells in header.rows_above()
        if cells[0] != "" and sum(map(_is_datum, cells)) >= max(2, len(cells) - 1)
    ]
    if len(lines) > 2:
        raise InputError(
            f"line {lines[0]}: there are rows of numbers above the header on line {header.line}. "
            "Give them the same header, or delete them."
        )


def _is_a_reading(header: Header, wanted: Mapping[str, str]) -> bool:
    """Whether the best row for a header is the first row of data."""
    titles = header.titles
    numbers = sum(map(is_number, titles))
    if header.sheet.is_titled:
        return False
    if any(map(is_time, titles)):
        return numbers > 0
    if TIME in header.matches:
        return is_number(titles[header.matches[TIME][0]])
    named = any(not wanted[name].startswith("#") for name in header.matches)
    return not named and 2 * numbers > sum(map(bool, titles))


def _numbered(first: Header, wanted: Mapping[str, str]) -> Header:
    rows = list(islice(first.sheet.rows(), ROWS_SEARCHED))
    above = max((line for line, _ in rows if line < first.line), default=0)
    titles = [f"#{at + 1}" for at in range(len(first.titles))]
    numbers = {name: title for name, title in wanted.items() if title in titles}
    return Header(first.sheet, above, titles, match_titles(titles, numbers))


class _Columns:
    """The titles and the first rows of a table, and what they show about each column."""

    def __init__(self, header: Header, wanted: Mapping[str, str], form: LogFormat) -> None:
        self.wanted, self.form = wanted, form
        self.signals = {name: title for name, title in wanted.items() if name != TIME}
        below = (cells for line, cells in header.sheet.rows() if line > header.line)
        rows = list(islice(below, ROWS_SEARCHED))
        subtitles = list(takewhile(lambda row: not any(map(_is_datum, row)), rows))
        # A workbook has no cell for an empty title in the last place.
        spare = 0 if header.sheet.separator else max(map(len, rows), default=0) - len(header.titles)
        self.header = replace(header, titles=header.titles + [""] * spare)
        self.titles = self.header.titles
        self.places = range(len(self.titles))
        self.cells = [_filled(rows[len(subtitles) :], at) for at in self.places]
        self.below = [str(next(iter(_filled(subtitles, at)), "")) for at in self.places]
        self.labels = [title or word for title, word in zip(self.titles, self.below, strict=True)]
        self.stamped = [at for at in self.places if _mostly(is_time, self.cells[at][:9])]

    def by_tag(self) -> Layout | None:
        """The layout with one row for each tag and time, if this is one."""
        form, matches = self.form, self.header.matches
        named = {found[0] for name, found in matches.items() if name != TIME}
        tag = self._chosen(form.tag_column, "--tag-column")
        tag = self._tag_column() if tag is None else tag
        if tag is None or (len(named) > 1 and not form.tag_column):
            return None
        time = self._main_time({tag})
        date = self._date_of(time)
        qualities = tuple(at for at in self.places if is_one_of(self.labels[at], _QUALITY_WORDS))
        value = self._value_column({tag, time, date, *qualities})
        if not form.tag_column and (value is None or named - {value}):
            return None
        if value is None:
            raise InputError("no one column holds the values. Name it with --value-column.")
        if time is None and form.interval is None:
            raise self._missing([TIME])
        if self.titles[0] == "#1":
            qualities = tuple(self.places[value + 1 : value + 2]) if value >= tag else ()
        units = tuple(at for at in self.places if is_one_of(self.labels[at], words.UNITS))
        source = Source(value, time, date, tuple(at for at in qualities if at != time), units)
        return Layout(self.header, self.labels, dict.fromkeys(self.signals, source), tag)

    def side_by_side(self) -> Layout:
        """The layout with a column for each signal."""
        found = {
            name: self.header.position(name, title)
            for name, title in self.signals.items()
            if name in self.header.matches
        }
        above_times = {name: at for name, at in found.items() if self._titles_its_times(at)}
        values = found | {name: at + 1 for name, at in above_times.items()}
        taken = set(values.values())
        main = self._main_time(taken)
        times = {name: self._time_of(at, main, taken) for name, at in values.items()} | above_times
        missing = [name for name in self.signals if name not in found]
        if self.form.interval is not None and TIME not in self.wanted:
            times = dict.fromkeys(values)
        elif None in times.values() or (not times and main is None):
            missing.insert(0, TIME)
        if missing:
            raise self._missing(missing)
        sources = {
            name: Source(
                at,
                times[name],
                self._date_of(times[name]),
                self._qualities(at, taken),
                self._units(at, taken),
            )
            for name, at in values.items()
        }
        labels = list(self.labels)
        for at in above_times.values():
            labels[at : at + 2] = self.below[at], self.titles[at]
        return Layout(self.header, labels, sources, twins=self._twins(main))

    def _chosen(self, title: str | None, option: str) -> int | None:
        if title is None:
            return None
        if not (found := match_titles(self.titles, {option: title}).get(option)):
            raise InputError(f"{option}: there is no column {title!r}. {self._present()}")
        return found[0]

    def _tag_column(self) -> int | None:
        """The column whose cells name signals, or else the one that is titled so."""
        for at in self.places:
            tags = list({cell for cell in self.cells[at] if isinstance(cell, str)})
            if at not in self.stamped and not _mostly(is_number, tags):
                names = {name: title for name, title in self.signals.items() if title[0] != "#"}
                if match_titles(tags, names).keys() - {TIME}:
                    return at
        titled = first_titled(self.labels, words.TAGS, ())
        is_mapped = self.signals.keys() <= self.header.matches.keys()
        if titled is None or (
            is_mapped and not 1 < len(set(self.cells[titled])) < len(self.cells[titled])
        ):
            return None
        return titled

    def _value_column(self, taken: Collection[int | None]) -> int | None:
        chosen = self._chosen(self.form.value_column, "--value-column")
        titled = first_titled(self.labels, words.VALUES, ())
        numeric = [
            at for at in self.places if at not in taken and any(map(is_number, self.cells[at]))
        ]
        only = numeric[0] if len(numeric) == 1 else None
        return next((at for at in (chosen, titled, only) if at is not None), None)

    def _main_time(self, taken: Collection[int]) -> int | None:
        if TIME in self.header.matches:
            return self.header.position(TIME, self.wanted.get(TIME, TIME))
        if TIME in self.wanted:
            raise self._missing([TIME])
        free = [at for at in self.places if at not in taken]
        titled = (at for at in free if is_one_of(self.labels[at], _TIME_WORDS))
        clocks = (at for at in self.stamped if any(":" in str(cell) for cell in self.cells[at]))
        alternating = [0] if len(free) > 1 and not any(self.titles[::2]) else []
        return next(iter([*titled, *clocks, *self.stamped, *alternating]), None)

    def _titles_its_times(self, at: int) -> bool:
        """Whether a tag's name stands above its times, with its values untitled beside them."""
        if self.titles[at + 1 : at + 2] != [""] or not self.cells[at + 1]:
            return False
        alternating = not any(self.titles[1::2]) and TIME not in self.header.matches
        is_titled = is_one_of(self.below[at], _TIME_WORDS)
        return at in self.stamped or is_titled or (alternating and self.form.interval is None)

    def _time_of(self, value: int, main: int | None, taken: Collection[int]) -> int | None:
        """The column that is named after the signal, or else the nearest of the times' kind."""
        for at in self._named_after(value, words.TIMES):
            if at not in taken:
                return at
        if main is None or TIME in self.wanted:
            return main
        others = [at for at in self.places if at not in taken and self._is_like(at, main)]
        if main > min(taken):
            return min((at for at in (main, *others) if at > value), default=main)
        return max(at for at in (main, *others) if at < value and at - 1 not in (main, *others))

    def _is_like(self, at: int, main: int) -> bool:
        label = self.labels[at]
        if at == main or (at in self.stamped) != (main in self.stamped) or not self.cells[at]:
            return False
        if label == self.labels[main]:
            return True
        if at in self.stamped and len(set(self.cells[at])) == len(self.cells[at]):
            is_apart = abs(at - main) > 1 and self._date_of(main) != at
            return is_apart and (not label or label[0] == "#" or _speaks_of_time(label))
        return label[-1:].isdigit() and is_one_of(label, words.TIMES)

    def _twins(self, main: int | None) -> tuple[int, ...]:
        if main is None or TIME in self.wanted or not self.titles[main]:
            return ()
        return tuple(
            takewhile(lambda at: self.titles[at] == self.titles[main], self.places[main:])
        )[1:]

    def _date_of(self, time: int | None) -> int | None:
        """The nearest column that holds dates apart from the time of day, if any."""
        dates = [
            at
            for at, label in enumerate(self.labels)
            if is_one_of(label, words.DATES)
            or (at in self.stamped and at + 1 == time and ":" not in str(self.cells[at][0]))
        ]
        return None if time is None else min(dates, key=lambda at: abs(at - time), default=None)

    def _qualities(self, value: int, taken: Collection[int]) -> tuple[int, ...]:
        """Those named after the signal or right behind it, or else the only one of the rows."""
        plain = [
            at
            for at in self.places
            if at not in taken and is_one_of(self.labels[at], _QUALITY_WORDS)
        ]
        own = [at for at in self._named_after(value, _QUALITY_WORDS) if at not in taken]
        if own or len(plain) != 1:
            return (*own, *takewhile(plain.__contains__, self.places[value + 1 :]))
        is_between = min(taken) < plain[0] < max(taken)
        return () if is_between and plain[0] != value + 1 else (plain[0],)

    def _units(self, value: int, taken: Collection[int]) -> tuple[int, ...]:
        """The columns of units that are named after the signal, or else the one behind it."""
        behind = [
            at for at in self.places[value + 1 :][:1] if is_one_of(self.labels[at], words.UNITS)
        ]
        found = list(self._named_after(value, words.UNITS)) or behind
        return tuple(at for at in found if at not in taken)

    def _named_after(self, value: int, kind: Collection[str]) -> Iterator[int]:
        title = self.titles[value]
        names = {letters(bare(title)), stem(title, words.VALUES)} - {None}
        return (at for at in self.places if stem(self.titles[at], kind) in names)

    def _present(self) -> str:
        if self.titles[0] == "#1":
            return f"The file has no header, so its columns are #1 to {self.titles[-1]}."
        present = ", ".join(repr(title[:40]) for title in self.titles[:40] if title)
        garbled = "" if present.isascii() else " If the titles look garbled, pass --encoding."
        return f"Line {self.header.line} has {present}.{garbled}"

    def _missing(self, names: list[str]) -> InputError:
        titles = {TIME: TIME, **self.wanted}
        absent = ", ".join(
            name if titles[name] == name else f"{name} (mapped to {titles[name]!r})"
            for name in names
        )
        spacing = " For evenly spaced rows without times, pass --interval." if TIME in names else ""
        return InputError(
            f"no column for {absent}. {self._present()} "
            f"Name each column with --map {names[0]}=COLUMN.{spacing}"
        )


def _speaks_of_time(label: str) -> bool:
    return is_one_of(label, words.TIMES) or stem(label, words.TIMES) is not None


def _is_datum(cell: Any) -> bool:
    return is_number(cell) or is_time(cell)


def _filled(rows: list[list[Any]], at: int) -> list[Any]:
    return [row[at] for row in rows if at < len(row) and row[at] != ""]


def _mostly(test: Any, cells: list[Any]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)
