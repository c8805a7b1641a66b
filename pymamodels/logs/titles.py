"""What a column's title says about the column."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

from pymamodels.storage.text import fold
from pymamodels.storage.units import seconds_in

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

_UNIT = re.compile(r"\s*(?:[(（]([^()（）]*)[)）]|\[([^\[\]]*)\])\s*$")
_TIME_WITH_UNIT = re.compile(r"(?:(.+?)(?:[\s_/,]+(?i:in )?|(?<=[a-z])(?=[A-Z])))?([A-Za-zµμ]+)")
_COUNTER = re.compile(r"[\s._]*\d+$")
_JOINTS = " _.-:/|()[]"


def split_unit(title: str) -> tuple[str, str | None]:
    """Split a title such as "Time (min)", "time_s" or "Seconds" into its name and its unit."""
    if bracket := _UNIT.search(title):
        return title[: bracket.start()], bracket[1] or bracket[2]
    if (suffix := _TIME_WITH_UNIT.fullmatch(title)) and seconds_in(suffix[2]):
        return suffix[1] or title, suffix[2]
    return title, None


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
