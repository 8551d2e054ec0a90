"""A scrape, which cannot turn pages: every stream is in it, at worst with figures that are stale.

Each stream starts from the newest figures that this worker or Redis has. Those that are outdated
are then computed while there is time, the oldest first, and what is new goes back to Redis. So
workers share the work, and a fleet too large for one scrape is brought up to date in turns.
"""

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import orjson

from mdm_core import analyze
from service.store.errors import DamagedStream, contained
from service.store.layout import figures, history
from service.store.layout.figures import Figures, source_of
from service.store.layout.keys import key_of
from service.store.layout.stream_hash import StoredStream
from service.store.reads.estimates import Digest, Estimates, FleetEstimate, etag_of
from service.store.redis.database import Database
from service.store.threads import off_loop

_STREAMS_PER_READ = 250
_OVERTIME_SECONDS = 1.0  # for the estimate under way at the deadline, which then goes on alone


@dataclass(slots=True)
class _Entry:
    id: str
    stored: StoredStream
    latest: Digest | None  # this worker's
    source: str = ""
    figures: Figures | None = None
    is_new: bool = False  # whether Redis lacks the figures
    reason: str | None = None  # why there is no estimate

    @property
    def is_current(self) -> bool:
        return bool(self.reason or (self.figures and self.figures.source == self.source))

    @property
    def needs_recall(self) -> bool:
        return not (self.figures or self.reason) and self.stored.info.point_samples > 0

    @property
    def as_of(self) -> float:
        return self.figures.updated if self.figures else -math.inf

    def start(self, packed: object, dt: float | None) -> None:
        # Those in Redis are for the stream's own interval, so they never match another.
        self.source = source_of(self.stored.state) + ("" if dt is None else repr(dt))
        # Figures from before a reset, or of a deleted namesake, are not merely old.
        began, latest = self.stored.info.began, self.latest
        if (kept := Figures.unpack(packed)) and kept.updated >= began:
            self.figures = kept
        if latest is None or self.is_current:
            return
        if latest.etag == etag_of(self.stored.version, dt):
            self.take(latest, self.source)
        elif latest.json and latest.updated >= began and latest.updated > self.as_of:
            self.take(latest, "")

    def take(self, digest: Digest, source: str) -> None:
        self.reason = digest.condition.reason
        if digest.json:
            self.figures = Figures.of(orjson.loads(digest.json), source, digest.updated)
            self.is_new = True

    def recall(self, packed_history: object) -> None:
        """Earlier releases stored no figures, but their last history point has the parameters."""
        if not isinstance(packed_history, bytes):
            return
        with suppress(DamagedStream), contained(self.id), suppress(history.DamagedHistory):
            names = [p.name for p in analyze(self.stored.estimator(self.id).spec).parameters]
            known = self._outline() | {"parameters": history.last_parameters(packed_history, names)}
            # Saved, or each scrape of a large fleet would spend its time here and not on estimates.
            self.figures, self.is_new = Figures.of(known, "", self.stored.info.point_time), True

    def row(self) -> FleetEstimate:
        updated = self.stored.info.updated
        if self.reason:
            return FleetEstimate(self.id, updated, reason=self.reason)
        json = self.figures.json if self.figures else orjson.dumps(self._outline())
        return FleetEstimate(self.id, updated, json, self.is_current)

    def _outline(self) -> dict[str, Any]:
        """What the stream's `info` says of its last history point."""
        known = self.stored.info.condition
        severities = dict.fromkeys(known.warnings, "note") | dict.fromkeys(known.serious, "serious")
        warnings = [{"code": code, "severity": each} for code, each in severities.items()]
        samples = self.stored.info.point_samples
        return {"status": known.status, "samples": samples, "warnings": warnings}


async def scrape(
    database: Database,
    estimates: Estimates,
    streams: dict[str, StoredStream],
    dt: float | None,
    deadline: float,
) -> dict[str, FleetEstimate]:
    """`deadline` is on the monotonic clock. One estimate is begun however late it is."""
    entries = [_Entry(name, stored, estimates.latest(name, dt)) for name, stored in streams.items()]
    for share in _shares(entries):
        await off_loop(_start, share, await _read(database, share, "figures"), dt)
    for share in _shares([e for e in entries if e.needs_recall]):
        await off_loop(_recall, share, await _read(database, share, "history"), deadline)
    with suppress(TimeoutError):
        async with asyncio.timeout(max(deadline - time.monotonic(), 0) + _OVERTIME_SECONDS):
            for entry in sorted((e for e in entries if not e.is_current), key=lambda e: e.as_of):
                entry.take(await estimates.digest(entry.id, entry.stored, dt), entry.source)
                if time.monotonic() > deadline:
                    break
    for share in _shares([each for each in entries if each.is_new and dt is None]):
        await figures.save(database, {e.id: e.figures for e in share if e.figures})
    return {entry.id: entry.row() for entry in entries}


async def _read(database: Database, entries: list[_Entry], field: str) -> list[Any]:
    return await database.run([("HGET", key_of(each.id), field) for each in entries])


def _shares(entries: list[_Entry]) -> list[list[_Entry]]:
    return [entries[i : i + _STREAMS_PER_READ] for i in range(0, len(entries), _STREAMS_PER_READ)]


def _start(entries: list[_Entry], packed: list[Any], dt: float | None) -> None:
    for entry, each in zip(entries, packed, strict=True):
        entry.start(each, dt)


def _recall(entries: list[_Entry], histories: list[Any], deadline: float) -> None:
    """Each spec that is new to this worker needs an analysis, so this too may run out of time."""
    for entry, each in zip(entries, histories, strict=True):
        if time.monotonic() < deadline + _OVERTIME_SECONDS:
            entry.recall(each)
