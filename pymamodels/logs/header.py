"""Find a log's header row, and the column of each name in it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

from pymamodels.errors import InputError
from pymamodels.logs.numbers import is_number
from pymamodels.logs.sheets import Sheet
from pymamodels.storage.tables import from_text
from pymamodels.storage.text import fold
from pymamodels.storage.units import seconds_in

TIME = "time"
_ROWS_SEARCHED = 200
_TIME_TITLES = (
    *("time", "timestamp", "datetime", "dateandtime", "elapsed", "elapsedtime", "t"),
    *("tiempo", "hora", "zeit", "uhrzeit", "zeitstempel", "temps", "heure", "tempo"),
)
_DATE_TITLES = ("date", "fecha", "datum")
_UNIT = re.compile(r"\s*(?:[(（]([^()（）]*)[)）]|\[([^\[\]]*)\])\s*$")
_TIME_WITH_UNIT = re.compile(r"(?:(.+?)(?:[\s_/,]+(?i:in )?|(?<=[a-z])(?=[A-Z])))?([A-Za-z]+)")


@dataclass(frozen=True)
class Header:
    """A sheet's header row, and the positions whose titles fit each name best."""

    sheet: Sheet
    line: int
    titles: list[str]
    matches: dict[str, list[int]]

    def position(self, name: str, title: str) -> int:
        """Return the one column of `name`, which the user calls `title`."""
        found = self.matches.get(name, [])
        if len(found) > 1:
            numbers = " and ".join(str(position + 1) for position in found)
            raise InputError(
                f"line {self.line}: columns {numbers} both fit {title!r}. "
                f"Choose by number, as in --map '{name}=#{found[0] + 1}'."
            )
        return found[0]

    def date_position(self) -> int | None:
        """Return the column that holds dates apart from the time of day, if any."""
        return _first_titled(self.titles, _DATE_TITLES, taken=set())


def find_header(sheets: Sequence[Sheet], wanted: Mapping[str, str]) -> Header:
    """Return the row, among the first of each sheet, that names most of the `wanted` titles."""
    best = [header for sheet in sheets if (header := _best_row(sheet, wanted))]
    if not best:
        raise InputError("the file has no rows.")
    header = max(best, key=_merit)
    rivals = [other.sheet.name for other in best if _merit(other)[0] == _merit(header)[0]]
    if header.sheet.name is not None and header.matches and len(rivals) > 1:
        raise InputError(
            f"the sheets {', '.join(map(repr, rivals))} all have these columns. "
            "Choose one with --sheet."
        )
    return header


def split_unit(title: str) -> tuple[str, str | None]:
    """Split a title such as "Time (min)", "time_s" or "Seconds" into its name and its unit."""
    if bracket := _UNIT.search(title):
        return title[: bracket.start()], bracket[1] or bracket[2]
    if (suffix := _TIME_WITH_UNIT.fullmatch(title)) and seconds_in(suffix[2]):
        return suffix[1] or title, suffix[2]
    return title, None


def _best_row(sheet: Sheet, wanted: Mapping[str, str]) -> Header | None:
    headers = []
    for line, cells in islice(sheet.rows(), _ROWS_SEARCHED):
        titles = [str(cell) for cell in cells]
        headers.append(Header(sheet, line, titles, _match(titles, wanted)))
    if not headers:
        return None
    # A wider header below the first data is that of a joined export.
    first = headers.index(max(headers, key=lambda header: len(header.matches)))
    above_data = takewhile(lambda row: not _is_mostly_numbers(row), headers[first + 1 :])
    return max([headers[first], *above_data] if headers[first].matches else headers, key=_merit)


def _is_mostly_numbers(row: Header) -> bool:
    return 2 * sum(map(is_number, row.titles)) >= sum(map(bool, row.titles))


def _merit(header: Header) -> tuple[int, int]:
    """Rank by the names found. Without any, the widest row of words is the one to show."""
    words = sum(title[:1].isalpha() for title in header.titles)
    return len(header.matches), 0 if header.sheet.separator == " " else words


def _letters(title: str) -> str:
    return re.sub(r"^[#%]|[\s_/-]", "", fold(title))  # Loggers write the header as a comment.


def _bare(title: str) -> str:
    return _UNIT.sub("", title)


# From strict to lenient, as (form of the wanted title, form of the file's title).
# Case counts first, because a model may have both T and t.
_COMPARISONS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (str.strip, from_text),
    (str.strip, _bare),
    (fold, fold),
    (_letters, _letters),
    (_letters, lambda title: _letters(_bare(title))),
)


def _match(titles: list[str], wanted: Mapping[str, str]) -> dict[str, list[int]]:
    matches = {
        name: [int(title[1:]) - 1]
        for name, title in wanted.items()
        if re.fullmatch(r"#[1-9]\d*", title) and int(title[1:]) <= len(titles)
    }
    taken = {found[0] for found in matches.values()}
    for wanted_form, file_form in _COMPARISONS:
        forms = {at: file_form(title) for at, title in enumerate(titles) if at not in taken}
        for name, title in wanted.items():
            if name not in matches:
                form = wanted_form(title)
                if found := [at for at in forms if forms[at] == form]:
                    matches[name] = found
                    taken.update(found)
    if TIME not in wanted:
        position = _first_titled(titles, _TIME_TITLES + _DATE_TITLES, taken)
        if position is not None:
            matches[TIME] = [position]
    return matches


def _first_titled(titles: list[str], words: Sequence[str], taken: set[int]) -> int | None:
    names = {at: _letters(split_unit(title)[0]) for at, title in enumerate(titles)}
    fitting = (at for word in words for at in names if names[at] == word and at not in taken)
    return next(fitting, None)
