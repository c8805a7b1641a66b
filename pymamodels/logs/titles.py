"""What a column's title says about the column."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

from pymamodels.storage.text import fold
from pymamodels.storage.units import is_unit, usual_seconds_in

TIMES = (
    *("time", "timestamp", "datetime", "dateandtime", "elapsed", "elapsedtime", "t"),
    *("tiempo", "hora", "zeit", "uhrzeit", "zeitstempel", "temps", "heure", "tempo"),
    *("unixtime", "epoch", "sourcetimestamp", "timestring", "ts"),
)
DATES = ("date", "fecha", "datum")
VALUES = ("value", "valuey", "varvalue", "val", "reading", "wert", "messwert", "valor", "valeur")
TAGS = (
    *("tag", "tagname", "varname", "variable", "signal", "point", "pointname", "item", "itemid"),
    *("sensor", "channel", "field", "parameter", "nodeid", "tagid", "messstelle", "name"),
)
QUALITIES = ("quality", "opcquality", "qualitycode", "qual", "qualität", "calidad", "qualité")
STATUSES = ("status", "statuscode", "validity", "valid", "flag", "estado")
DOUBTS = ("questionable",)

UNITS = ("unit", "units", "uom", "engunit", "engunits", "eu", "einheit", "unidad", "unité")
# Short words that stand where a unit might, some of which Pint knows: PV would be petavolts.
_REMARKS = (
    *("pv", "sp", "op", "mv", "cv", "set", "act", "meas", "raw", "lab", "calc", "est", "sim"),
    *("avg", "mean", "smp", "in", "out", "top", "feed", "flow", "temp", "tank", "new", "old"),
    *("time", "date", "tag", "name", "unit", "bad", "good", "nan", "null", "none", "n/a", "na"),
)
# Also of units in other languages, which Pint does not know.
_PART_OF_A_UNIT = re.compile(
    r"[/°%^*]|\b(?:p[eoa]r\b|pro\b|grad|degr|kilo|lit|ton|prozent|po\w?r ?ci?ent)", re.IGNORECASE
)

_BRACKETS = re.compile(r"\s*(?:[(（]((?:[^()（）]|\([^()]*\))*)[)）]|\[([^\[\]]*)\]|\{([^{}]*)\})")
_UNIT = re.compile(_BRACKETS.pattern + r"\s*$")
_TIME_WITH_UNIT = re.compile(r"(?:(.+?)(?:[\s_/,]+(?i:in )?|(?<=[a-z])(?=[A-Z])))?([A-Za-zµμ]+)")
_COUNTER = re.compile(r"[\s._]*\d+$")
_JOINTS = " _.-:/|()[]"


def split_unit(title: str) -> tuple[str, str | None]:
    """Split a title such as "Time (min)", "time_s" or "Seconds" into its name and its unit."""
    if bracket := _UNIT.search(title):
        return title[: bracket.start()], bracket[1] or bracket[2] or bracket[3]
    if (suffix := _TIME_WITH_UNIT.fullmatch(title)) and usual_seconds_in(suffix[2]):
        return suffix[1] or title, suffix[2]
    return title, None


def bracketed(title: str) -> list[str]:
    """What stands in each pair of brackets. Of "(in kg/h)" that is the unit alone."""
    texts = ("".join(groups).strip() for groups in _BRACKETS.findall(title))
    return [re.sub(r"^(?:in|en) +", "", text) for text in texts if text]


def without_brackets(title: str) -> str:
    """The title without any brackets and their content."""
    return _BRACKETS.sub("", title).strip()


def is_remark(text: str) -> bool:
    """Whether text in a unit's place describes the column, as "PV", "FIC-101" or "jacket" do.

    Any other text that Pint does not know may still be a unit, as barg and Nm3/h are.
    """
    if fold(text) in _REMARKS or text.isdecimal() and len(text) < 3:
        return True
    if _PART_OF_A_UNIT.search(text) or is_unit(text):
        return False
    words = re.findall(r"[^\W\d_]+", text)
    if any(len(word) > 2 and fold(word) not in _REMARKS and is_unit(word) for word in words):
        return False
    is_numbered = re.fullmatch(r"(?:\d+-)?[^\W\d_]+(?:[ _-]\d+|\d{3})[\w.]*", text) is not None
    is_long = any(len(word) > 4 and word[1:].islower() for word in words)
    is_known = bool(words) and all(fold(word) in _REMARKS for word in words)
    return is_numbered or (not text[:1].isdigit() and (is_long or is_known))


@lru_cache(maxsize=4096)
def letters(title: str) -> str:
    """The title without case, spaces and dashes."""
    return re.sub(r"^[#%]|[\s_/-]", "", fold(title))  # Loggers write the header as a comment.


def bare(title: str) -> str:
    """The title without a unit in brackets."""
    return _UNIT.sub("", title)


def is_one_of(title: str, words: Collection[str]) -> bool:
    """Whether the title is one of the words, perhaps numbered as in "Time 2" or "Time.1"."""
    name = split_unit(title)[0]
    plain = letters(_COUNTER.sub("", name))
    # T1 and TS2 are instruments.
    return letters(name) in words or (len(plain) > 2 and plain in words)


def stem(title: str, words: Collection[str]) -> str | None:
    """The letters of "FC101" in "FC101 Time" or "time_FC101", if the rest is one of the words."""
    for text in dict.fromkeys([split_unit(title)[0], title]):
        for joint in re.finditer(r"[\s_.:/|(\[-]+|(?<=[a-z\d])(?=[A-Z])", text):
            halves = text[: joint.start()].strip(_JOINTS), text[joint.end() :].strip(_JOINTS)
            for name, word in (halves, halves[::-1]):
                if name and len(word) > 2 and letters(word) in words:
                    return letters(bare(name + ")" * name.count("(")))
    return None


def first_titled(titles: list[str], words: Sequence[str], taken: Collection[int]) -> int | None:
    """The free column whose title is the earliest of the words."""
    names = {at: letters(split_unit(title)[0]) for at, title in enumerate(titles)}
    fitting = (at for word in words for at in names if names[at] == word and at not in taken)
    return next(fitting, None)
