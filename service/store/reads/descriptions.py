"""What is told about a stream other than its estimate. Times are Unix seconds."""

from dataclasses import dataclass

from mdm_core import Counters, Spec
from service.store.errors import contained
from service.store.layout.stream_hash import Condition, StoredStream


@dataclass(frozen=True, slots=True)
class Description:
    id: str
    spec: Spec
    channels: tuple[str, ...]
    status: str
    reason: str | None  # why it is damaged
    counters: Counters
    bad_rows: int
    last_reason: str | None
    created: float
    updated: float


def describe(stream_id: str, stored: StoredStream, condition: Condition) -> Description:
    estimator = stored.estimator(stream_id)
    with contained(stream_id):
        counters = estimator.counters()
    return Description(
        id=stream_id,
        spec=estimator.spec,
        channels=estimator.channels,
        status=condition.status,
        reason=condition.reason,
        counters=counters,
        bad_rows=stored.info.bad_rows,
        last_reason=stored.info.last_reason,
        created=stored.info.created,
        updated=stored.info.updated,
    )
