"""What is told about a stream other than its estimate. Times are Unix seconds."""

from dataclasses import dataclass

from mdm_core import Counters, Spec
from service.store.layout.stream_hash import StoredStream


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


def describe(stream_id: str, stored: StoredStream, status: str) -> Description:
    estimator = stored.estimator(stream_id)
    return Description(
        id=stream_id,
        spec=estimator.spec,
        channels=estimator.channels,
        status=status,
        counters=estimator.counters(),
        bad_rows=stored.info.bad_rows,
        last_reason=stored.info.last_reason,
        created=stored.info.created,
        updated=stored.info.updated,
    )
