"""The changes that a stream can undergo, as functions from one stored stream to the next."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from mdm_core import Batch, Estimator, Receipt
from service.store.layout import history
from service.store.layout.stream_hash import Info, StoredStream

# Below both, applying samples takes less than handing them to a thread would.
_LIGHT_ROWS = 64
_LIGHT_STATE_BYTES = 24_000
_LIGHT_SECONDS = 0.004  # as long as a batch of known cost may hold the event loop
_REGULAR_ROWS = 1024  # fewer may only have been held for a warm-up, and say nothing of the cost
_MAX_REASON = 500


class Fed(NamedTuple):
    """What became of the samples, and of rows that were skipped as bad."""

    receipt: Receipt
    bad_rows: int = 0
    last_reason: str | None = None


class Update(NamedTuple):
    stored: StoredStream
    estimator: Estimator  # in the stored state
    fed: Fed
    point: bytes = b""  # to add to the history
    clears_history: bool = False


class Edit(Protocol):
    @property
    def regular_rows(self) -> int:
        """The number of samples if all cost the same, being complete and evenly spaced; else 0."""

    def is_light(self, stored: StoredStream, seconds_per_row: float) -> bool:
        """Whether `update` is quick enough for the event loop, given the last cost of a row."""

    def update(self, stored: StoredStream, estimator: Estimator) -> Update:
        """Runs again, with the newer stream, whenever another writer came first."""


@dataclass(frozen=True, slots=True)
class Feed:
    """About `rows` samples, which `apply` gives to a stream's estimator.

    `apply` may be called more than once, from any thread; only its last call counts.
    """

    rows: int
    apply: Callable[[Estimator], Fed]
    regular_rows: int = 0

    @classmethod
    def of(cls, batch: Batch) -> Self:
        z = batch.z
        has_rows = isinstance(z, list | tuple) or (isinstance(z, np.ndarray) and z.ndim > 0)
        rows = len(z) if has_rows else 1
        even = rows >= _REGULAR_ROWS and _is_regular(batch)
        return cls(rows, lambda estimator: Fed(estimator.apply(batch)), rows * even)

    def is_light(self, stored: StoredStream, seconds_per_row: float) -> bool:
        return (
            (self.rows <= _LIGHT_ROWS or 0 < self.regular_rows * seconds_per_row < _LIGHT_SECONDS)
            and len(stored.state) <= _LIGHT_STATE_BYTES
            and not history.is_due(stored.info, stored.info.samples + self.rows, time.time())
        )

    def update(self, stored: StoredStream, estimator: Estimator) -> Update:
        fed, now, old = self.apply(estimator), time.time(), stored.info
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
        return Update(StoredStream.after(stored.version, state, info), estimator, fed, point)


class Reset:
    regular_rows = 0

    def is_light(self, stored: StoredStream, seconds_per_row: float) -> bool:
        return False

    def update(self, stored: StoredStream, estimator: Estimator) -> Update:
        estimator = Estimator(estimator.spec)
        blank = new_stream(estimator)
        info = replace(blank.info, created=stored.info.created)
        fed = Fed(Receipt(accepted=0, duplicates=0, rejected=0, samples=0))
        stored = StoredStream.after(stored.version, blank.state, info)
        return Update(stored, estimator, fed, clears_history=True)


def new_stream(estimator: Estimator) -> StoredStream:
    state, now = estimator.to_bytes(), time.time()
    info = Info(created=now, updated=now, point_time=now, status=estimator.estimate().status)
    return StoredStream.after(b"", state, info)


def _is_regular(batch: Batch) -> bool:
    z = batch.z
    bare = all(part is None for part in (batch.t, batch.F, batch.G, batch.E, batch.H, batch.D))
    return bare and isinstance(z, np.ndarray) and z.dtype.kind == "f" and not np.isnan(z).any()


def _as_text(reason: str) -> str:
    """A reason may quote a sender's bytes, which need not be valid in JSON."""
    return reason[:_MAX_REASON].encode(errors="replace").decode()
