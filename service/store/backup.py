"""Streams and templates as a file that any deployment can read, unlike Redis's own dumps.

The file is gzipped JSON lines: a header with the format, one line for each template and each
stream, with the fields of its hash in base64, and a last line that counts them. A reader passes
over names that it does not know, so a later release can add some and keep the format.
"""

import base64
import gzip
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import IO, Any

import orjson

from service.store.errors import BadName, StoreError, unwrap
from service.store.layout import keys, stream_hash
from service.store.layout.index import Index
from service.store.layout.templates import Templates
from service.store.redis.database import Database, Script
from service.store.redis.failures import WrongType

_FORMAT = 2
_READABLE_FORMATS = (1, _FORMAT)  # The hashes and states within have versions of their own.
_STREAMS_PER_PIPELINE = 100
_WRONG_SHAPE = (AttributeError, KeyError, StopIteration, TypeError, ValueError)

_RESTORE = Script("""
if ARGV[1] == 'keep' and redis.call('EXISTS', KEYS[1]) == 1 then return 0 end
redis.call('DEL', KEYS[1])
redis.call('HSET', KEYS[1], unpack(ARGV, 3))
if ARGV[2] ~= '0' then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
return 1
""")


class BadBackup(StoreError):
    """The file is not a whole backup that this release can read."""


@dataclass
class Tally:
    streams: int = 0
    templates: int = 0
    passed_over: list[str] = field(default_factory=list)


async def back_up(database: Database, path: Path) -> Tally:
    """Each stream is copied at one instant, byte for byte, so a damaged one is kept as it is."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as raw:
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=raw) as file:
                tally = await _write(database, file)
            raw.flush()
            os.fsync(raw)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return tally


async def _write(database: Database, file: gzip.GzipFile) -> Tally:
    def write(line: dict[str, Any]) -> None:
        file.write(orjson.dumps(line) + b"\n")

    tally = Tally()
    write({"mdm_backup": _FORMAT})
    for name, template in (await Templates(database).all()).items():
        write({"template": name, "value": template})
        tally.templates += 1
    remaining = iter(sorted(await database.scan(keys.STREAM_PATTERN)))
    while share := list(islice(remaining, _STREAMS_PER_PIPELINE)):
        replies = await database.run([("HGETALL", key) for key in share])
        for key, held in zip(share, replies, strict=True):
            if isinstance(held, WrongType):
                tally.passed_over.append(keys.id_of(key))
            elif unwrap(held):  # Empty, if it was deleted since the scan.
                held.pop(b"claim", None)
                fields = {name.decode(): base64.b64encode(held[name]).decode() for name in held}
                write({"stream": keys.id_of(key), "fields": fields})
                tally.streams += 1
    write({"lines": tally.streams + tally.templates})
    return tally


async def restore(database: Database, index: Index, path: Path, *, replace: bool) -> Tally:
    """Nothing is written unless the whole file is sound. What exists stays, unless `replace`."""
    tally, templates = Tally(), Templates(database)
    with path.open("rb") as file:
        for _ in _entries(file, path):
            pass
        file.seek(0)
        entries = _entries(file, path)
        while share := list(islice(entries, _STREAMS_PER_PIPELINE)):
            for name, template in (entry[1:] for entry in share if entry[0] == "template"):
                if replace or await templates.get(name) is None:
                    await templates.put(name, template)
                    tally.templates += 1
                else:
                    tally.passed_over.append(f"template {name}")
            if streams := {name: fields for kind, name, fields in share if kind == "stream"}:
                await _restore_streams(database, index, streams, replace, tally)
    return tally


async def _restore_streams(
    database: Database, index: Index, streams: dict[str, Any], replace: bool, tally: Tally
) -> None:
    commands, expiring = [], []
    for name, fields in streams.items():
        expire_ms = 0
        if fields.get("format") in stream_hash.READABLE_FORMATS:
            fields["version"] = stream_hash.next_version()  # A push under way must not match it.
            # The term starts afresh, or an old backup's streams would vanish as they are restored.
            if (info := stream_hash.parse_info(fields.get("info", b""))) and info.expire_after:
                expire_ms = info.expire_ms
                expiring.append(name)
        pairs = [part for pair in fields.items() for part in pair]
        mode = "replace" if replace else "keep"
        commands.append(_RESTORE(keys.key_of(name), mode, expire_ms, *pairs))
    await index.add(*streams)
    await index.watch_expiry(*expiring)
    for name, written in zip(streams, await database.run(commands, durable=True), strict=True):
        if unwrap(written):
            tally.streams += 1
        else:
            tally.passed_over.append(name)
    await index.add(*streams)
    await index.watch_expiry(*expiring)


def _entries(file: IO[bytes], path: Path) -> Iterator[tuple[str, str, Any]]:
    """Yield the kind, name and content of each line, and check the file's end."""
    try:
        lines = map(orjson.loads, gzip.GzipFile(fileobj=file))
        if (found := next(lines)["mdm_backup"]) not in _READABLE_FORMATS:
            raise BadBackup(
                f"{path} is a backup of format {found!s:.20}, and this release reads up to "
                f"{_FORMAT}. Upgrade mdm."
            )
        for count, line in enumerate(lines):
            if line.get("lines") == count and next(lines, None) is None:
                return
            kind = "template" if "template" in line else "stream"
            keys.check_name(line[kind])
            yield kind, line[kind], line["value"] if kind == "template" else _fields(line)
        raise EOFError
    except (gzip.BadGzipFile, zlib.error, EOFError, BadName, *_WRONG_SHAPE):
        raise BadBackup(
            f"{path} is cut short, damaged, or not from `mdm backup`. Nothing was restored."
        ) from None


def _fields(line: dict[str, Any]) -> dict[str, bytes]:
    if not line["fields"]:
        raise ValueError("a stream without fields")
    return {name: base64.b64decode(text, validate=True) for name, text in line["fields"].items()}
