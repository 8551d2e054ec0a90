"""The changes that a stream can undergo, as functions from one record to the next."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from mdm_core import Batch, Estimator, Receipt
from service.store import history
from service.store.records import Info, Record

# Below both, applying samples takes less than handing them to a thread would.
_LIGHT_ROWS = 64
_LIGHT_STATE_BYTES = 24_000
_MAX_REASON = 500


class Fed(NamedTuple):
    """What became of the samples, and of rows that were skipped as bad."""

    receipt: Receipt
    bad_rows: int = 0
    last_reason: str | None = None


class Update(NamedTuple):
    record: Record
    estimator: Estimator  # in the record's state
    fed: Fed
    point: bytes = b""  # to add to the history
    clears_history: bool = False


class Edit(Protocol):
    def is_light(self, record: Record) -> bool:
        """Whether `update` is sure to be quick enough for the event loop."""

    def update(self, record: Record, estimator: Estimator) -> Update:
        """Runs again, with a newer record, whenever another writer came first."""


@dataclass(frozen=True, slots=True)
class Feed:
    """About `rows` samples, which `apply` gives to a stream's estimator.

    `apply` may be called more than once, from any thread; only its last call counts.
    """

    rows: int
    apply: Callable[[Estimator], Fed]

    @classmethod
    def of(cls, batch: Batch) -> Self:
        z = batch.z
        has_rows = isinstance(z, list | tuple) or (isinstance(z, np.ndarray) and z.ndim > 0)
        return cls(len(z) if has_rows else 1, lambda estimator: Fed(estimator.apply(batch)))

    def is_light(self, record: Record) -> bool:
        return (
            self.rows <= _LIGHT_ROWS
            and len(record.state) <= _LIGHT_STATE_BYTES
            and not history.is_due(record.info, record.info.samples + self.rows, time.time())
        )

    def update(self, record: Record, estimator: Estimator) -> Update:
        fed, now, old = self.apply(estimator), time.time(), record.info
        info = Info(
            created=old.created,
            updated=now,
            point_time=old.point_time,
            point_samples=old.point_samples,
            status=old.status,
            samples=estimator.samples,
            bad_rows=old.bad_rows + fed.bad_rows,
            last_reason=_as_text(fed.last_reason) if fed.last_reason else old.last_reason,
        )
        point = b""
        if history.is_due(old, info.samples, now):
            estimate = estimator.estimate()
            info.point_time, info.point_samples, info.status = now, info.samples, estimate.status
            point = history.pack(estimate, now)
        # After the estimate, so that the state keeps the work that it took.
        state = estimator.to_bytes()
        return Update(Record.after(record.version, state, info), estimator, fed, point)


class Reset:
    def is_light(self, record: Record) -> bool:
        return False

    def update(self, record: Record, estimator: Estimator) -> Update:
        estimator = Estimator(estimator.spec)
        blank = first_record(estimator)
        info = replace(blank.info, created=record.info.created)
        fed = Fed(Receipt(accepted=0, duplicates=0, rejected=0, samples=0))
        record = Record.after(record.version, blank.state, info)
        return Update(record, estimator, fed, clears_history=True)


def first_record(estimator: Estimator) -> Record:
    state, now = estimator.to_bytes(), time.time()
    info = Info(created=now, updated=now, point_time=now, status=estimator.estimate().status)
    return Record.after(b"", state, info)


def _as_text(reason: str) -> str:
    """A reason may quote a sender's bytes, which need not be valid in JSON."""
    return reason[:_MAX_REASON].encode(errors="replace").decode()
