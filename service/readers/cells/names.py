"""What a column's name says about its contents."""

import re

_TIME = {
    *("t", "ts", "time", "timestamp", "stamp", "datetime", "date", "epoch", "utc", "unixtime"),
    *("elapsed", "uptime", "zeit", "zeitstempel", "datum", "temps", "tiempo", "fecha", "tijd"),
}
_QUALIFIERS = {"unix", "gps", "local", "host", "sys", "system", "boot", "log", "sample", "rel"}
_COUNTERS = {
    *("index", "idx", "id", "sample", "row", "seq", "step", "frame"),
    *("year", "month", "day", "hour", "minute"),
}
_UNITS = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "ms": ("ms", "msec", "millis", "millisecond", "milliseconds"),
    "us": ("us", "µs", "μs", "usec", "micros", "microsecond", "microseconds"),
    "ns": ("ns", "nsec", "nanos", "nanosecond", "nanoseconds"),
    "min": ("min", "mins", "minutes"),
    "h": ("h", "hr", "hrs", "hours"),
    "d": ("d", "days", "mjd"),
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words}
_TIME_BY_ITSELF = {"sec", "secs", "seconds", "ms", "millis", "milliseconds", "micros", "nanos"}
_BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]")
_UNIT_SYMBOL = re.compile(r"[(\[].*|units?|.*[°%/^²].*|[kmµμunp]?(?:m|s|g|V|A|Hz|Pa)|deg|rad|-")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def bare(name: str) -> str:
    """The name without its case and its bracketed unit."""
    return _BRACKETED.sub("", name).strip().casefold()


def names_a_time(name: str) -> bool:
    """True for "Time (ms)" and "millis"; false for "rise_time", "T" and "t (°C)"."""
    words = _words(name)
    if words[:1] == ["t"]:
        units = words[1:]
        return all(word in _UNIT_OF for word in units) and (bool(units) or "t" in name)
    if len(words) == 1 and words[0] in _TIME_BY_ITSELF | {"mjd"}:
        return True
    rest = set(_words(_BRACKETED.sub("", name))) - _QUALIFIERS - set(_UNIT_OF)
    return bool(rest) and rest <= _TIME - {"t"}


def names_a_date(name: str) -> bool:
    return bool({"date", "datum", "fecha", "day", "datetime"} & set(_words(name)))


def names_a_counter(name: str) -> bool:
    return bare(name) in _COUNTERS


def unit_in(name: str) -> str | None:
    """The time unit that ends the name, if one does."""
    return _UNIT_OF.get("".join(_words(name)[-1:]))


def is_unit(cell: str) -> bool:
    return bool(_UNIT_SYMBOL.fullmatch(cell))
