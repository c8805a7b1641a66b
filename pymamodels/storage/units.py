"""Units of time, as models and files spell them."""

_SPELLINGS = {
    1e-9: "ns nsec nanosecond nanoseconds",
    1e-6: "us μs usec μsec microsecond microseconds",
    1e-3: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunden seg segundos secondes",
    60.0: "min mins minute minutes minuten minutos",
    3600.0: "h hr hrs hour hours std stunden horas heures",
    86400.0: "d day days",
}
_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}


def seconds_in(unit: str | None) -> float | None:
    """Return the seconds in one `unit`, or None if it is no unit of time."""
    return _SECONDS.get((unit or "").strip(" ()[].").casefold())
