"""Find the unit that a log states for a signal, and convert it to the model's."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pymamodels.errors import InputError
from pymamodels.logs.layout import Layout, Source
from pymamodels.logs.numbers import Share, is_number
from pymamodels.logs.table import Track
from pymamodels.logs.titles import bracketed, is_remark, letters, without_brackets
from pymamodels.storage.units import UNCHANGED, Conversion, conversion, is_unit, usual_seconds_in

_TAIL = re.compile(r"[\s_,;:]+(?:in\s+|/\s*)?|/")
_SIGN_OF_A_UNIT = re.compile(r"[/°%℃℉²³⁻]|[a-z]-\d$")


@dataclass(frozen=True)
class _Label:
    """Text that may be a signal's unit. It `is_sure` where it stands in a unit's own place."""

    text: str
    line: int
    is_sure: bool


def stated_conversion(
    layout: Layout, track: Track, name: str, unit: str | None
) -> tuple[Conversion, str | None]:
    """The conversion of a signal to the model's `unit`, and the label that calls for it."""
    found: dict[Conversion, _Label] = {}
    unknown = []
    # Outside a unit's own place, a dash only marks an empty cell.
    for label in (x for x in _labels(layout, track, name) if x.is_sure or x.text.strip("-–—")):
        if unit is None:
            _refuse_without_model_unit(name, label)
        elif (each := conversion(label.text, unit)) is not None:
            _refuse_if_part_of_a_tag(name, label, each)
            found.setdefault(each, label)
        elif _is_meant_as_unit(label):
            unknown.append(label)
    if len(found) > 1:
        first, second, *_ = found.values()
        raise InputError(
            f"{name} is in {first.text!r} on line {first.line}, and in {second.text!r} on line "
            f"{second.line}. Save the rows of each unit in a file of their own. If all have one "
            f"unit, name it with --unit {name}=UNIT."
        )
    # Beside a unit that fits, a short word is a remark, as in "T (jkt) [°C]".
    for label in unknown:
        if not found or (label.is_sure and _SIGN_OF_A_UNIT.search(label.text)):
            raise InputError(f"line {label.line}: {unconvertible(name, label.text, unit)}")
    if not found:
        return UNCHANGED, None
    ((each, label),) = found.items()
    if label.text == "%" and _holds_shares(track, name):
        return conversion("1", unit or "1") or each, "%"
    return each, label.text


def unconvertible(name: str, label: str, unit: str | None) -> InputError:
    """The refusal of a label that is unknown, or that does not fit the model's unit."""
    return InputError(
        f"cannot convert {name} from {label!r} to the model's {unit!r}. Spell the log's unit in "
        f"another way with --unit {name}=UNIT, or convert the column yourself. If its numbers "
        f"have the model's unit, pass --unit {name}=."
    )


def undeclared(name: str, label: str) -> InputError:
    """The refusal of a label for a signal that has no unit in the model."""
    return InputError(
        f"the log has {name} in {label!r}, but the model does not say which unit it expects. "
        f'Add "{name}" to units= of its Process. If the numbers need no conversion, you may pass '
        f"--unit {name}= instead."
    )


def _refuse_without_model_unit(name: str, label: _Label) -> None:
    if _is_meant_as_unit(label) and conversion(label.text, "1") != UNCHANGED:
        raise InputError(f"line {label.line}: {undeclared(name, label.text)}")


def _refuse_if_part_of_a_tag(name: str, label: _Label, found: Conversion) -> None:
    """T_F may be in Fahrenheit, or be the feed's temperature."""
    if not label.is_sure and found != UNCHANGED and re.fullmatch("[A-Za-z]{1,2}", label.text):
        raise InputError(
            f"line {label.line}: {label.text!r} may be the unit of {name}, or part of a name. "
            f"Pass --unit {name}={label.text} for the first, and --unit {name}= for the second."
        )


def _is_meant_as_unit(label: _Label) -> bool:
    if label.is_sure:
        return not is_remark(label.text)
    return bool(_SIGN_OF_A_UNIT.search(label.text)) and is_unit(label.text)


def _holds_shares(track: Track, name: str) -> bool:
    cells = track.pieces(track.sources[name].value)[0]
    return isinstance(next(filter(is_number, cells), None), Share)


def _labels(layout: Layout, track: Track, name: str) -> Iterator[_Label]:
    source, line = track.sources[name], layout.header.line
    for title in filter(None, dict.fromkeys([track.tag, layout.labels[source.value]])):
        yield from (each for each in _in_title(title, line) if not _is_of_name(each, title, name))
    for at, cells in layout.header.rows_above():
        if len(cells) >= len(layout.header.titles):
            cell = str(cells[source.value])
            above = _in_cell(cell, at, is_sure=False)
            yield from (each for each in above if each.text in (cell, cell[1:-1]))
    for at, cells in track.headings.items():
        words = [cell for cell in cells if isinstance(cell, str) and cell]
        is_sure = 2 * sum(map(is_remark, words)) <= len(words)
        yield from _in_cell(cells[source.value], at, is_sure)
    for at, cells in track.interruptions.items():
        yield from _in_cell(cells[source.value], at, is_sure=False)
    yield from _beside_the_readings(layout, track, source)


def _is_of_name(label: _Label, title: str, name: str) -> bool:
    """Whether the label only spells the signal's name, as the A of c[A] and the C of T_C do."""
    rest = re.sub(r"[][()]", "", title) if label.is_sure else without_brackets(title)
    return f"[{label.text}]" in name or letters(rest) == letters(re.sub(r"[][()]", "", name))


def _beside_the_readings(layout: Layout, track: Track, source: Source) -> Iterator[_Label]:
    # A row of units counts as data if the log has no times, or if its time is a number.
    for piece in (piece for piece in track.pieces(source.value) if piece.dtype == object):
        for at, cell in piece.drop_duplicates().items():
            if isinstance(cell, str) and _SIGN_OF_A_UNIT.search(cell) and not is_remark(cell):
                yield _Label(cell, at, is_sure=False)
    for position in source.units:
        for piece in track.pieces(position):
            for at, cell in piece.drop_duplicates().items():
                yield from _in_cell(cell, at, is_sure=True)
    if track.tag is not None and not source.units:
        others = track.blocks[0].iloc[0].drop([layout.tag, source.value])
        for cell in others:
            yield from _in_cell(cell, others.name, is_sure=False)


def _in_cell(cell: Any, line: int, is_sure: bool) -> Iterator[_Label]:
    """A cell that is a unit, or that describes the signal and may end in one."""
    if not isinstance(cell, str) or not cell or is_number(cell):
        return
    if without_brackets(cell) and (is_unit(cell) or not bracketed(cell)) and not is_remark(cell):
        yield _Label(cell, line, is_sure)
        if is_sure or is_unit(cell):
            return
    for label in _in_title(cell, line):
        yield _Label(label.text, line, label.is_sure and is_sure)


def _in_title(title: str, line: int) -> Iterator[_Label]:
    """What stands in brackets, or else the longest end of the title that is a unit."""
    if texts := [text for text in bracketed(title) if not is_remark(text)]:
        yield from (_Label(text, line, is_sure=True) for text in texts)
        return
    rest = without_brackets(title)
    rate = re.search(r"\s(\S+/(\w+))$", rest)
    if rate and usual_seconds_in(rate[2]) and not is_unit(rate[1]):
        yield _Label(rate[1], line, is_sure=True)
        return
    for joint in _TAIL.finditer(rest):
        tail = rest[joint.end() :].strip("<>")
        for text in (tail, re.sub("_(per_)?", "/", tail)):
            if not is_remark(text) and not text.isdecimal() and is_unit(text):
                yield _Label(text, line, is_sure=False)
                return
