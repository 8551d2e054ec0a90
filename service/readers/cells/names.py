"""What a column's name says about its contents."""

import re

GPS_WEEK = "GPS week"  # heads a column whose neighbour holds the seconds into that week
# The two fields of a time, in ROS and protobuf.
TIME_PARTS = ({"sec", "nanosec"}, {"sec", "nsec"}, {"secs", "nsecs"}, {"seconds", "nanos"})

_TIME = {
    "tst",  # Mosquitto's
    *("t", "ts", "time", "timestamp", "stamp", "datetime", "date", "epoch", "utc", "unixtime"),
    *("elapsed", "uptime", "zeit", "zeitstempel", "datum", "temps", "tiempo", "fecha", "tijd"),
}
_QUALIFIERS = {"unix", "gps", "local", "host", "sys", "system", "boot", "log", "sample", "rel"}
_COUNTERS = {
    *("index", "idx", "id", "sample", "row", "seq", "step", "frame", "fcnt", "f_cnt"),
    *("year", "month", "day", "hour", "minute"),
}
_DEVICES = {
    *("device", "dev", "sensor", "node", "station", "unit", "entity", "host", "tag", "topic"),
    *("vehicle", "vessel", "mmsi", "mac", "serial", "probe", "mote", "source", "site", "channel"),
    *("instance", "inst", "measurement"),
}
_TRACKS = {
    *("track", "tracker", "tracklet", "trajectory", "traj", "object", "obj", "target"),
    *("run", "trial", "episode"),
}
# What may well rise as steadily as a clock does.
_QUANTITIES = {
    *("x", "y", "z", "pos", "position", "east", "north", "easting", "northing", "encoder"),
    *("distance", "dist", "range", "odometer", "height", "alt", "altitude", "depth", "level"),
    *("angle", "phase", "offset", "freq", "frequency", "hz", "energy", "wh", "kwh", "charge"),
    *("weight", "mass", "volume", "pressure", "temp", "temperature", "voltage"),
}
_IDENTIFIERS = {"id", "name", "no", "number", "uid", "eui"}
_UNITS = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "ms": ("ms", "msec", "millis", "millisecond", "milliseconds"),
    "us": ("us", "µs", "μs", "usec", "micros", "microsecond", "microseconds"),
    "ns": ("ns", "nsec", "nanos", "nanosecond", "nanoseconds"),
    "min": ("min", "mins", "minutes"),
    "h": ("h", "hr", "hrs", "hours"),
    "d": ("d", "days", "mjd", "datenum"),
    "yr": ("yr", "years"),
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words}
_TIME_BY_ITSELF = {"sec", "secs", "seconds", "ms", "millis", "milliseconds", "micros", "nanos"}
_BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]")
_UNIT_SYMBOL = re.compile(r"[(\[].*|units?|.*[°%/^²].*|[kmµμunp]?(?:m|s|g|V|A|Hz|Pa)|deg|rad|-")


def words_in(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def bare(name: str) -> str:
    """The name without its case and its bracketed unit."""
    return _BRACKETED.sub("", name).strip().casefold()


def last_part(name: str) -> str:
    """A nested name, such as "meta.device", goes by its last part."""
    return re.sub(r"^(?:[^\s.]+\.)+(?=[^\W\d])", "", name)


def names_a_time(name: str) -> bool:
    """True for "Time (ms)" and "millis"; false for "rise_time", "T" and "t (°C)"."""
    words = words_in(name)
    if words[:1] == ["t"]:
        units = words[1:]
        return all(word in _UNIT_OF for word in units) and (bool(units) or "t" in name)
    if len(words) == 1 and words[0] in _TIME_BY_ITSELF | {"mjd", "datenum"}:
        return True
    rest = set(words_in(_BRACKETED.sub("", name))) - _QUALIFIERS - set(_UNIT_OF)
    return bool(rest) and rest <= _TIME - {"t"}


def mentions_time(name: str) -> bool:
    """True for "heartbeat_time" and "rx_millis", but also for "rise_time"."""
    return not (_TIME | _TIME_BY_ITSELF).isdisjoint(words_in(name))


def names_a_quantity(name: str) -> bool:
    return not _QUANTITIES.isdisjoint(words_in(last_part(name))) and not mentions_time(name)


def names_a_date(name: str) -> bool:
    return bool({"date", "datum", "fecha", "day", "datetime"} & set(words_in(name)))


def names_a_year(name: str) -> bool:
    """True for "year" and "decimal date"."""
    words = set(words_in(name)) - {"decimal", "dec", "fractional", "frac"}
    return words in ({"year"}, {"yr"}) or (words == {"date"} and "dec" in name.lower())


def names_a_frame(name: str) -> bool:
    return set(words_in(name)) - _IDENTIFIERS - {"index", "idx"} in ({"frame"}, {"step"})


def names_a_counter(name: str) -> bool:
    return bare(name) in _COUNTERS


def names_a_device(name: str) -> bool:
    """True for "device", "sensor_id" and "name"; false for "sensor_temperature"."""
    words = set(words_in(name))
    return bool(words) and words <= _DEVICES | _IDENTIFIERS


def names_a_track(name: str) -> bool:
    """True for "track_id" and "run"; false for "target_speed", and for a set point's "target"."""
    words = set(words_in(name))
    return words <= _TRACKS | _IDENTIFIERS and bool(words & _TRACKS) and words != {"target"}


def names_an_id(name: str) -> bool:
    return not _IDENTIFIERS.isdisjoint(words_in(name))


def names_an_accuracy(name: str) -> bool:
    words = words_in(bare(name))
    return "".join(words) in {"hdop", "pdop", "hacc", "eph", "accuracy", "horizontalaccuracy"}


def printable(text: str) -> str:
    """A user's text as it may be shown on a terminal."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())[:180]


def unit_in(name: str) -> str | None:
    """The time unit that ends the name, if one does."""
    return _UNIT_OF.get("".join(words_in(name)[-1:]))


def is_unit(cell: str) -> bool:
    return bool(_UNIT_SYMBOL.fullmatch(cell))
