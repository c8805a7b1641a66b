"""Find a log's header row, and the column of each name in it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

from pymamodels.errors import InputError
from pymamodels.logs import titles as words
from pymamodels.logs.delimited import Row
from pymamodels.logs.numbers import is_number
from pymamodels.logs.sheets import Sheet
from pymamodels.logs.spelling import is_time
from pymamodels.logs.titles import bare, first_titled, letters, stem
from pymamodels.storage.tables import from_text
from pymamodels.storage.text import fold

TIME = "time"
ROWS_SEARCHED = 200
_LETTER = re.compile(r"[^\W\d]")
_NUMBER = re.compile(r"#[1-9]\d*")


@dataclass(frozen=True)
class Header:
    """A sheet's header row, and the positions whose titles fit each name best."""

    sheet: Sheet
    line: int
    titles: list[str]
    matches: dict[str, list[int]]

    def rows_above(self) -> list[Row]:
        """The rows between the start of the sheet and the header."""
        return list(takewhile(lambda row: row[0] < self.line, self.sheet.rows()))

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


def _best_row(sheet: Sheet, wanted: Mapping[str, str]) -> Header | None:
    headers = []
    for line, cells in islice(sheet.rows(), ROWS_SEARCHED):
        titles = [str(cell) for cell in cells]
        headers.append(Header(sheet, line, titles, match_titles(titles, wanted)))
    if not headers:
        return None
    # A wider header below the first data is that of a joined export.
    best = max(headers, key=lambda header: (_named(header, wanted), len(header.matches)))
    if _is_data(best) and not _named(best, wanted):
        return best
    above_data = takewhile(lambda row: not _is_data(row), headers[headers.index(best) + 1 :])
    return max([best, *above_data], key=_merit)


def _named(row: Header, wanted: Mapping[str, str]) -> int:
    """The columns that are found by their titles. A tag beside its reading is no title."""
    if not row.matches or (any(map(is_number, row.titles)) and any(map(is_time, row.titles))):
        return 0
    return sum(not _NUMBER.fullmatch(wanted.get(name, "")) for name in row.matches)


def _is_data(row: Header) -> bool:
    filled = [title for title in row.titles if title]
    return len(filled) > 1 and 2 * sum(is_number(x) or is_time(x) for x in filled) >= len(filled)


def _merit(header: Header) -> tuple[int, int]:
    """Rank by the names found. Without any, the widest row of words or readings is the one."""
    filled = sum(x[:1].isalpha() or is_number(x) or is_time(x) for x in header.titles)
    # A split at the wrong mark leaves the right one inside the cells.
    is_split = not any(mark in title for title in header.titles for mark in "\t;")
    return len(header.matches), filled if is_split and header.sheet.separator != " " else 0


# From strict to lenient, as (form of the wanted title, form of the file's title).
# Case counts first, because a model may have both T and t.
_COMPARISONS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (str.strip, from_text),
    (str.strip, bare),
    (fold, fold),
    (letters, letters),
    (letters, lambda title: letters(bare(title))),
    (letters, lambda title: stem(title, words.VALUES) or letters(title)),
)


def match_titles(titles: list[str], wanted: Mapping[str, str]) -> dict[str, list[int]]:
    """Return the positions of the titles that fit each name best."""
    matches = {
        name: [int(title[1:]) - 1]
        for name, title in wanted.items()
        if _NUMBER.fullmatch(title) and int(title[1:]) <= len(titles)
    }
    taken = {found[0] for found in matches.values()}
    # Most rows that are searched are data, in which no name need be looked for.
    is_numbered = not all(map(_LETTER.search, wanted.values()))
    worded = {at: title for at, title in enumerate(titles) if is_numbered or _LETTER.search(title)}
    for wanted_form, file_form in _COMPARISONS if worded else ():
        forms = {at: file_form(title) for at, title in worded.items() if at not in taken}
        for name, title in wanted.items():
            if name not in matches:
                form = wanted_form(title)
                if found := [at for at in forms if forms[at] == form]:
                    matches[name] = found
                    taken.update(found)
    if worded and TIME not in wanted:
        position = first_titled(titles, words.TIMES + words.DATES, taken)
        if position is not None:
            matches[TIME] = [position]
    return matches
