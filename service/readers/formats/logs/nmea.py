"""NMEA 0183 logs, through pynmea2. The position and date sentences of one time make a row."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import chain, islice
from math import nan
from pathlib import Path
from typing import Any

import numpy as np
import pynmea2

from service.readers.formats.text.lines import blocks_of, read_text
from service.readers.options import NANOSECONDS, TableError
from service.readers.source import Cells, Needed, Request, Rows, Source, Topic, block_rows

_SENTENCE = re.compile(r"\$[A-OQ-Z][A-Z](GGA|GNS|RMC|GLL|ZDA),[^$*]*(\*[0-9A-Fa-f]{2})?")
_LEAST_FIELDS = {"GGA": 14, "GNS": 12, "RMC": 11, "GLL": 6, "ZDA": 6}  # of a whole sentence
# Dead reckoning, a position typed in and a simulator's are no measurements.
_NO_FIX = (None, 0, 6, 7, 8)  # GGA's quality
_NO_FIX_MODES = {"N", "E", "M", "S"}  # the same as a letter, which GNS has for each constellation
_MODE_FIELD = {"GNS": 5, "RMC": 11, "GLL": 6}
_NAMES = ["time", "latitude", "longitude", "altitude", "hdop", "quality"]
_DAY_NS = NANOSECONDS["d"]


@dataclass
class _Epoch:
    line: int
    clock: int  # nanoseconds since midnight
    day: int | None = None  # since 1970
    valid: bool = True
    latitude: float = nan
    longitude: float = nan
    altitude: float = nan
    hdop: float = nan
    quality: float = nan

    def add(self, sentence: Any) -> None:
        kind = sentence.sentence_type
        if kind in ("RMC", "ZDA") and all(
            sentence.data[8:9] if kind == "RMC" else sentence.data[1:4]
        ):
            self.day = (sentence.datestamp - date(1970, 1, 1)).days
        # After a GNS for all constellations, one for each may follow with no position and no mode.
        if kind == "ZDA" or (kind == "GNS" and not sentence.data[5]):
            return
        self.valid &= bool(_has_fix(sentence) and sentence.lat and sentence.lon)
        if not self.valid:
            self.latitude = self.longitude = nan
        elif kind in ("GGA", "GNS"):
            self.latitude, self.longitude = sentence.latitude, sentence.longitude
            self.hdop, self.altitude = (float(text or nan) for text in sentence.data[7:9])
            self.quality = float(sentence.gps_qual) if kind == "GGA" else self.quality
        elif np.isnan(self.latitude):
            self.latitude, self.longitude = sentence.latitude, sentence.longitude


def _has_fix(sentence: Any) -> bool:
    kind = sentence.sentence_type
    if kind == "GGA":
        return sentence.gps_qual not in _NO_FIX
    modes = set("".join(sentence.data[_MODE_FIELD[kind] :][:1]))  # older receivers give none
    return (kind == "GNS" or sentence.status == "A") and not (modes and modes <= _NO_FIX_MODES)


def topics(path: Path, request: Request) -> list[Topic]:
    def read(needed: Needed) -> Iterator[Rows]:
        epochs = _dated(_epochs(path, request))
        while block := list(islice(epochs, block_rows(len(_NAMES)) // 4)):
            stamps = [(epoch.day or 0) * _DAY_NS + epoch.clock for epoch in block]
            columns: dict[int, Cells] = {0: np.array(stamps, "M8[ns]")}
            for k, name in enumerate(_NAMES[1:], 1):
                columns[k] = np.array([getattr(epoch, name) for epoch in block])
            yield Rows([epoch.line for epoch in block], columns)

    return [Topic("", "", lambda: Source(_NAMES, read, "line", is_log=True))]


def _epochs(path: Path, request: Request) -> Iterator[_Epoch]:
    """A serial line garbles a sentence now and then, so those are counted and left out."""
    epoch, damaged = None, 0
    with path.open("rb") as file:
        blocks = blocks_of(read_text(file, request), request)
        for number, line in chain.from_iterable(enumerate(b.lines, b.first) for b in blocks):
            for match in _SENTENCE.finditer(line):
                try:
                    sentence = pynmea2.parse(match[0].strip())
                    if len(sentence.data) < _LEAST_FIELDS[match[1]]:
                        raise ValueError("cut short")
                    text = sentence.data[4 if match[1] == "GLL" else 0]
                    if not text:
                        continue  # the receiver has not found the time yet
                    clock = _nanoseconds(text)
                    if epoch is None or clock != epoch.clock:
                        if epoch:
                            yield epoch
                        epoch = _Epoch(number, clock)
                    epoch.add(sentence)
                except (ValueError, TypeError, ArithmeticError):
                    damaged += 1
    if epoch is None:
        raise TableError(
            "The NMEA log has no whole GGA, GNS, RMC or GLL sentence with a time. Turn one on, or "
            f"read other sentences as a table with {request.options.spell('delimiter', 'comma')}."
        )
    yield epoch
    if damaged:
        request.notes.append(
            f"Sentences that are cut short or fail their checksum are left out: {damaged:,}."
        )


def _nanoseconds(hhmmss: str) -> int:
    if not re.fullmatch(r"\d{6}(?:\.\d*)?", hhmmss):
        raise ValueError("not a time of day")
    return round((int(hhmmss[:2]) * 3600 + int(hhmmss[2:4]) * 60 + Decimal(hhmmss[4:])) * 10**9)


def _dated(epochs: Iterator[_Epoch]) -> Iterator[_Epoch]:
    """GGA has no date. Such a row lies on the day that brings it nearest to its neighbour."""
    start = list(islice(epochs, 1000))
    known = (e.day * _DAY_NS + e.clock for e in start if e.day is not None and e.valid)
    near = next(known, start[0].clock if start else 0)
    for epoch in chain(start, epochs):
        if epoch.day is None or not epoch.valid:  # without a fix, the date is often 1980's
            epoch.day = (near - epoch.clock + _DAY_NS // 2) // _DAY_NS
        near = epoch.day * _DAY_NS + epoch.clock
        yield epoch
