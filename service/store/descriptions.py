"""What is told about streams other than their estimates. Times are Unix seconds."""

from dataclasses import dataclass

from mdm_core import Counters, Spec
from service.store.cache import Cache
from service.store.errors import DamagedStream
from service.store.records import Record
from service.store.threads import off_loop


@dataclass(frozen=True, slots=True)
class Description:
    id: str
    spec: Spec
    channels: tuple[str, ...]
    status: str
    counters: Counters
    bad_rows: int
    last_reason: str | None
    created: float
    updated: float


@dataclass(frozen=True, slots=True)
class Summary:
    id: str
    status: str  # an estimate's, or "damaged"
    samples: int | None = None
    updated: float | None = None


@dataclass(frozen=True, slots=True)
class Page:
    streams: list[Summary]
    next_cursor: str | None
    total: int  # in the deployment, whatever the search


def describe(stream_id: str, record: Record) -> Description:
    estimator = record.estimator(stream_id)
    return Description(
        id=stream_id,
        spec=estimator.spec,
        channels=estimator.channels,
        status=estimator.estimate().status,
        counters=estimator.counters(),
        bad_rows=record.info.bad_rows,
        last_reason=record.info.last_reason,
        created=record.info.created,
        updated=record.info.updated,
    )


class Summaries:
    """Rows of the list, which is polled and so must not cost an estimate for each stream.

    A status comes from the stream's latest history point. A young stream may have none yet, and
    is estimated only until it is seen to have warmed up.
    """

    def __init__(self, cache_bytes: int) -> None:
        self._seen: Cache[tuple[bytes, str]] = Cache(cache_bytes)

    async def of(self, found: dict[str, Record | DamagedStream]) -> list[Summary]:
        known = [self._known_status(*pair) for pair in found.items()]
        summaries = await off_loop(lambda: list(map(_summary, found, found.values(), known)))
        for record, status, summary in zip(found.values(), known, summaries, strict=True):
            if status is None and summary.samples and isinstance(record, Record):
                key = (summary.id, record.info.point_time)
                self._seen.put(key, (record.version, summary.status))
        return summaries

    def _known_status(self, stream_id: str, record: Record | DamagedStream) -> str | None:
        if isinstance(record, DamagedStream):
            return None
        info = record.info
        if info.status == "ready" or info.samples == info.point_samples:
            return info.status
        version, status = self._seen.get((stream_id, info.point_time)) or (b"", None)
        return status if status == "ready" or version == record.version else None


def _summary(stream_id: str, record: Record | DamagedStream, status: str | None) -> Summary:
    try:
        if isinstance(record, DamagedStream):
            raise record
        estimator = record.estimator(stream_id)
        status = status or estimator.estimate().status
    except DamagedStream:
        return Summary(stream_id, "damaged")
    return Summary(stream_id, status, record.info.samples, record.info.updated)
