"""Tell a file's format by its first bytes, never by its name, and open it.

A format that needs a library has a module with `topics(path, request)`. It is imported only
when it is needed, because its library is slow to load and may not be installed.
"""

import gzip
import io
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from mdm_core import MdmError
from service.readers.cells.names import printable
from service.readers.formats.text.forms import text_topics
from service.readers.formats.text.lines import read_text
from service.readers.formats.unread import refuse_known_binary
from service.readers.options import TableError
from service.readers.source import COPY_NAME, Needed, Request, Rows, Source, Topic


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class _Format(NamedTuple):
    title: str
    module: str
    start: bytes  # a pattern that the first bytes match


_ROS_2 = _Format("ROS 2 bag", "logs.ros2", rb"SQLite format 3\0")
# A position from any talker, behind a stamp or a tag block too; or any sentence of a receiver.
_NMEA = _Format(
    "NMEA log",
    "logs.nmea",
    rb'.*(?<!")\$[A-OQ-Z][A-Z](?:GGA|GNS|RMC|GLL),|(?:.*\s|\W*)(?:NMEA,)?\$(?:G[A-Z]|BD)[A-Z]{3},',
)
_MAT_4 = rb"[\0\x0a\x14\x1e\x28\x32\x33\1]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]\w*\0"
_FORMATS = (
    _Format("ROS 1 bag", "logs.ros1", rb"#ROSBAG V"),
    _ROS_2,
    _Format("MCAP file", "logs.mcap", rb"\x89MCAP"),
    _Format("ULog file", "logs.ulog", rb"ULog\x01\x12\x35"),
    _Format("ArduPilot log", "logs.ardupilot", rb"\xa3\x95\x80|\W{0,3}FMT, ?\d+, ?\d+, ?\w+,"),
    _Format("Parquet file", "arrays.parquet", rb"PAR1\W"),
    _Format("NumPy file", "arrays.npy", rb"\x93NUMPY|PK\x03\x04.{26}[^/]{1,200}?\.npy"),
    _Format("spreadsheet or zip archive", "text.xlsx", rb"PK\x03\x04"),
    _Format("MAT-file", "arrays.mat", rb"MATLAB \d\.\d MAT-file|" + _MAT_4),
    _Format("GPX file", "logs.gpx", rb"[^\w<]*(?:<[?!].*)?<gpx"),
    _NMEA,
)
FILE_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".dat", ".log", ".pos", ".gz", ".bag", ".db3", ".mcap", ".ulg"),
    *(".gpx", ".nmea", ".parquet", ".xlsx", ".npy", ".npz", ".mat", ".bin"),
    *(".json", ".jsonl", ".ndjson", ".lp"),
)  # for a file dialogue
_GZIP = b"\x1f\x8b"
_START_BYTES = 4096


class _Peeked(io.RawIOBase):
    """A file whose first bytes can be looked at, although a pipe cannot be rewound."""

    def __init__(self, file: Readable) -> None:
        self._file = file
        self.start = self._unread = file.read(_START_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._file.read(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        return len(data)


def open_topics(
    file: Readable | None, path: Path | None, request: Request, gunzip: bool
) -> list[Topic]:
    """Return the file's tables. `path` spares a copy, and is all that a ROS 2 bag's folder has."""
    if file is None:
        assert path
        return _library_topics(_ROS_2, path, request)
    raw = _Peeked(file)
    if gunzip and raw.start.startswith(_GZIP):
        with _reporting("gzip file"):
            raw, path = _Peeked(gzip.GzipFile(fileobj=io.BufferedReader(raw))), None
    refuse_known_binary(raw.start)
    form = _format_of(raw.start)
    # A table may hold sentences in a column, and a user who names its delimiter means the table.
    if form and not (form is _NMEA and request.options.delimiter):
        if form is _ROS_2 and not re.fullmatch(r"[^?#%]*\.db3", str(path)):
            path = None  # the library goes by the suffix, and puts the path into a URL
        return _library_topics(form, path or _copy(raw, request), request)
    refuse_known_binary(raw.start, receivers=True)
    return text_topics(read_text(io.BufferedReader(raw), request), request)


def is_binary(start: bytes) -> bool:
    """Whether a file that starts so needs a library. Text tables and records do not."""
    return _format_of(start[:_START_BYTES]) is not None


def _format_of(start: bytes) -> _Format | None:
    spellings = (start, start.replace(b"\0", b""))  # UTF-16 has a zero beside each letter
    return next((f for f in _FORMATS if any(re.match(f.start, s, re.S) for s in spellings)), None)


def _copy(raw: _Peeked, request: Request) -> Path:
    """The libraries want a file on disk, in which they can seek."""
    folder = request.resources.enter_context(tempfile.TemporaryDirectory(prefix="mdm-"))
    path = Path(folder, COPY_NAME)
    with path.open("wb") as copy, _reporting("gzip file"):
        shutil.copyfileobj(raw, copy)
    return path


def _library_topics(form: _Format, path: Path, request: Request) -> list[Topic]:
    def guarded(topic: Topic) -> Source:
        with _reporting(form.title):
            source = topic.open()

        def read(needed: Needed) -> Iterator[Rows]:
            with _reporting(form.title):
                yield from source.read(needed)

        return replace(source, read=read)

    with _reporting(form.title):
        if form.module in ("text.xlsx", "arrays.npy") and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:  # it unpacks no more than a member declares
                request.limits.check_bytes(sum(part.file_size for part in archive.infolist()))
        topics = import_module(f"{__package__}.{form.module}").topics(path, request)
    if not topics:
        raise TableError(f"The {form.title} holds no samples. Check that it is the right file.")
    return [replace(topic, open=partial(guarded, topic)) for topic in topics]


@contextmanager
def _reporting(title: str) -> Iterator[None]:
    """A library that meets damaged bytes can raise almost anything."""
    try:
        yield
    except (MdmError, MemoryError, PermissionError):
        raise
    except ImportError as error:
        raise TableError(
            f"Reading this {title} needs the package {(error.name or 'logs').split('.')[0]}. "
            "Install it with: pip install 'mdm-noise[logs]'"
        ) from None
    except Exception as error:
        cause = printable(str(error)).rstrip(".") or type(error).__name__
        raise TableError(
            f"The {title} is cut short or damaged ({cause}). "
            "Copy it again, or repair it with the tools of the program that wrote it."
        ) from error
