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
_LIGHT_SECONDS = 0.004  # as long as a batch of known cost may hold the event loop
_EVEN_ROWS = 1024  # fewer may only have been held for a warm-up, and say nothing of the cost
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
    @property
    def even_rows(self) -> int:
        """The number of samples if all cost the same, being complete and evenly spaced; else 0."""

    def is_light(self, record: Record, seconds_per_row: float) -> bool:
        """Whether `update` is quick enough for the event loop, given what even rows last took."""

    def update(self, record: Record, estimator: Estimator) -> Update:
        """Runs again, with a newer record, whenever another writer came first."""


@dataclass(frozen=True, slots=True)
class Feed:
    """About `rows` samples, which `apply` gives to a stream's estimator.

    `apply` may be called more than once, from any thread; only its last call counts.
    """

    rows: int
    apply: Callable[[Estimator], Fed]
    even_rows: int = 0

    @classmethod
    def of(cls, batch: Batch) -> Self:
        z = batch.z
        has_rows = isinstance(z, list | tuple) or (isinstance(z, np.ndarray) and z.ndim > 0)
        rows = len(z) if has_rows else 1
        even = rows >= _EVEN_ROWS and _is_even(batch)
        return cls(rows, lambda estimator: Fed(estimator.apply(batch)), rows * even)

    def is_light(self, record: Record, seconds_per_row: float) -> bool:
        return (
            (self.rows <= _LIGHT_ROWS or 0 < self.even_rows * seconds_per_row < _LIGHT_SECONDS)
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
    even_rows = 0

    def is_light(self, record: Record, seconds_per_row: float) -> bool:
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


def _is_even(batch: Batch) -> bool:
    z = batch.z
    bare = all(part is None for part in (batch.t, batch.F, batch.G, batch.E, batch.H, batch.D))
    return bare and isinstance(z, np.ndarray) and z.dtype.kind == "f" and not np.isnan(z).any()


def _as_text(reason: str) -> str:
    """A reason may quote a sender's bytes, which need not be valid in JSON."""
    return reason[:_MAX_REASON].encode(errors="replace").decode()
