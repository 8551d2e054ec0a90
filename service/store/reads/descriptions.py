"""What is told about streams other than their estimates. Times are Unix seconds."""

from dataclasses import dataclass

from mdm_core import Counters, Spec
from service.store.cache import Cache
from service.store.errors import DamagedStream
from service.store.layout.stream_hash import StoredStream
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


def describe(stream_id: str, stored: StoredStream) -> Description:
    estimator = stored.estimator(stream_id)
    return Description(
        id=stream_id,
        spec=estimator.spec,
        channels=estimator.channels,
        status=estimator.estimate().status,
        counters=estimator.counters(),
        bad_rows=stored.info.bad_rows,
        last_reason=stored.info.last_reason,
        created=stored.info.created,
        updated=stored.info.updated,
    )


class Summaries:
    """Rows of the list, which is polled and so must not cost an estimate for each stream.

    A status comes from the stream's latest history point. A young stream may have none yet, and
    is estimated only until it is seen to have warmed up.
    """

    def __init__(self, cache_bytes: int) -> None:
        self._seen: Cache[tuple[bytes, str]] = Cache(cache_bytes)

    async def of(self, found: dict[str, StoredStream | DamagedStream]) -> list[Summary]:
        known = [self._known_status(*pair) for pair in found.items()]
        summaries = await off_loop(lambda: list(map(_summary, found, found.values(), known)))
        for stored, status, summary in zip(found.values(), known, summaries, strict=True):
            if status is None and summary.samples and isinstance(stored, StoredStream):
                key = (summary.id, stored.info.point_time)
                self._seen.put(key, (stored.version, summary.status))
        return summaries

    def _known_status(self, stream_id: str, stored: StoredStream | DamagedStream) -> str | None:
        if isinstance(stored, DamagedStream):
            return None
        info = stored.info
        if info.status == "ready" or info.samples == info.point_samples:
            return info.status
        version, status = self._seen.get((stream_id, info.point_time)) or (b"", None)
        return status if status == "ready" or version == stored.version else None


def _summary(stream_id: str, stored: StoredStream | DamagedStream, status: str | None) -> Summary:
    try:
        if isinstance(stored, DamagedStream):
            raise stored
        estimator = stored.estimator(stream_id)
        status = status or estimator.estimate().status
    except DamagedStream:
        return Summary(stream_id, "damaged")
    return Summary(stream_id, status, stored.info.samples, stored.info.updated)
