"""Units of measure as models and files spell them, and Pint's conversions between them."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

# Pint knows only the English of these, and loading it takes longer than reading most logs.
_SPELLINGS = {
    1e-9: "ns nsec nanosecond nanoseconds",
    1e-6: "us μs usec μsec microsecond microseconds",
    1e-3: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunden seg segundos secondes",
    60.0: "min mins minute minutes minuten minutos",
    3600.0: "h hr hrs hour hours std stunden horas heures",
    86400.0: "d day days tage días dias jours",
}
_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
_RESPELLINGS = [
    (re.compile(pattern), usual)
    for pattern, usual in (
        (r"^[-–—]+$", "1"),
        (r"^(?i:deg(?:rees?)?\.?|grad|[o°˚])?[ _]?([CF])$", r"deg\1"),
        (r"^(?i:deg(?:rees?)?\.?|grad|[°˚])[ _]?K$", "K"),
        (r"^(?i:deg(?:rees?)?) (?=\w{6})", ""),
        (r"^(bar|psi|[kM]Pa) ?\(?a\)?$", r"\1"),
        (r"(?<=[A-Za-z])(-?[1-9])(?!\w)", r"**\1"),
        (r"[·⋅]|(?<=\w)\.(?=[A-Za-z])", "*"),
        (r"^/", "1/"),
        (r"\bK(?=W|J|Pa)", "k"),
    )
]
# Pint's short ton, millitonne, nanometre and mega-Btu are seldom what a plant means by these,
# and Mmol or Ml may be a milli with a capital.
_DOUBTFUL = re.compile(r"\b(?:(?i:tons?|mt|nm\*\*3|mbtu)|M(?:mol|bar|[gmMlLs]))\b")
# Words and their powers. Pint would work out any arithmetic, however long that takes.
_PLAIN = re.compile(r"1|(?:1 ?/)?(?:(?:[^\W\d]|\))(?:\*\*-?\d(?:\.5)?)?|[ °%/(]|\*(?!\*))+")


class Conversion(NamedTuple):
    """A number in the new unit is `factor` times that in the old one, plus `offset`."""

    factor: float
    offset: float


UNCHANGED = Conversion(1.0, 0.0)


def seconds_in(unit: str | None) -> float | None:
    """Return the seconds in one `unit`, or None if it is no unit of time."""
    if seconds := usual_seconds_in(unit):
        return seconds
    found = conversion(unit, "s") if unit else None
    return found.factor if found else None


def usual_seconds_in(word: str | None) -> float | None:
    """As `seconds_in`, for a word that may well be no unit: only the usual spellings count."""
    return _SECONDS.get((word or "").strip(" ()[].").casefold())


def is_unit(label: str) -> bool:
    """Say whether Pint knows the label."""
    return any(True for _ in _meanings(label))


def conversion(old: str, new: str) -> Conversion | None:
    """How to convert from one label to another, or None if they are unknown or do not fit."""
    if _tidy(old) == _tidy(new):
        return UNCHANGED
    if not (is_unit(old) and is_unit(new)):
        (old_top, _, old_rest), (new_top, _, new_rest) = old.partition("/"), new.partition("/")
        # What both count, such as euros or normal cubic metres, need not be known.
        if old_rest and new_rest and _tidy(old_top) == _tidy(new_top) != "1":
            return conversion(f"1/{old_rest}", f"1/{new_rest}")
        return UNCHANGED if _tidy(old).casefold() == _tidy(new).casefold() else None
    quantity = _registry().Quantity
    for source in _meanings(old):
        for target in _meanings(new):
            if _kind(source) == _kind(target) and _is_same_ratio(old, new):
                zero, one = (quantity(x, source).to(target).magnitude for x in (0.0, 1.0))
                return Conversion(float(f"{one - zero:.12g}"), float(f"{zero:.12g}"))
    return None


def _registry() -> Any:
    """Pyomo's, which also has the units that the user or IDAES defined."""
    from pyomo.environ import units  # Slow to import, and the command line's help needs none.

    return units.pint_registry


def _tidy(label: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", label.replace("˚", "°")).split())
    text = text.replace("\N{MINUS SIGN}", "-").replace("^", "**")
    for pattern, usual in _RESPELLINGS:
        text = pattern.sub(usual, text)
    return text


def _meanings(label: str) -> Iterator[Any]:
    """Pint's unit for the label as it stands, and then for its small letters, as in KG/H."""
    text, registry = _tidy(label), _registry()
    if len(text) > 60 or not _PLAIN.fullmatch(text) or _DOUBTFUL.search(text):
        return
    with suppress(Exception):  # The parser raises all kinds of error.
        yield _linear(registry.parse_units(text))
    # Only the case tells milli from mega.
    words = re.findall(r"[^\W\d]+", text.lower())
    if all({"", "kilo"} & {each[0] for each in registry.parse_unit_name(w)} for w in words):
        with suppress(Exception):
            yield _linear(registry.parse_units(text.lower()))


def _linear(unit: Any) -> Any:
    """Refuse a logarithmic unit, such as the decibel."""
    quantity = _registry().Quantity
    zero, one, two = (quantity(x, unit).to_root_units().magnitude for x in (0.0, 1.0, 2.0))
    if abs(two - 2 * one + zero) > 1e-9 * abs(two):
        raise ValueError(unit)
    return unit


def _kind(unit: Any) -> Any:
    """Finer than the dimension, by which 1 rpm would be 6.28 per minute."""
    return _registry().Quantity(1.0, unit).to_root_units().units


def _is_same_ratio(old: str, new: str) -> bool:
    """Whether the two are not, say, kg/kg and mol/mol, which Pint takes both for plain numbers."""
    if "/" not in old or "/" not in new or not next(_meanings(new)).dimensionless:
        return True
    return conversion(old.partition("/")[0], new.partition("/")[0]) is not None
