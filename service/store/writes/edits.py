"""The changes that a stream can undergo, as functions from one stored stream to the next."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np

from mdm_core import Batch, Estimate, Estimator, Notice, Receipt, Spec, SpecError
from service.store.errors import DamagedStream, contained
from service.store.layout import history
from service.store.layout.figures import Figures, source_of
from service.store.layout.stream_hash import Condition, Info, StoredStream

# Past these, merely unpacking the state or checking the batch is too long for the event loop.
_QUICK_ROWS = 64
_QUICK_ARRAY_VALUES = 64_000
_QUICK_STATE_BYTES = 64_000
_MAX_REASON = 500


class Limits(TypedDict):
    """The keywords of `Estimator.apply` that bound its work."""

    max_work: float
    cancelled: Callable[[], bool] | None


class Fed(NamedTuple):
    """What became of the samples, and of rows that were skipped as bad."""

    receipt: Receipt
    bad_rows: int = 0
    last_reason: str | None = None


class Update(NamedTuple):
    stored: StoredStream
    estimator: Estimator  # in the stored state
    fed: Fed = Fed(Receipt(accepted=0, duplicates=0, rejected=0, samples=0))
    new_history: bytes = b""  # empty if it stays as it is
    new_figures: bytes = b""  # likewise
    expire_ms: int | None = None  # a new time to live, or 0 for none; None if it runs on
    began_dropping: Notice | None = None


class Edit:
    __slots__ = ()
    urgent = False  # whether it goes ahead of other writers

    def needs_history(self, stored: StoredStream) -> bool:
        return False

    def may_be_quick(self, stored: StoredStream) -> bool:
        """Whether `update` may be tried on the event loop, under a small `max_work`."""
        return False

    def update(
        self, stream_id: str, stored: StoredStream, estimator: Estimator, limits: Limits
    ) -> Update:
        """Runs again, with the newer stream, whenever another writer came first."""
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class Feed(Edit):
    """About `rows` samples, which `apply(estimator, **limits)` gives to a stream's estimator.

    `apply` may be called more than once, from any thread; only its last call counts. It passes
    the limits on to `Estimator.apply`, and lets through the errors that they cause.
    """

    rows: int
    apply: Callable[..., Fed]
    is_small_array: bool = False

    @classmethod
    def of(cls, batch: Batch) -> Self:
        z = batch.z
        is_array = isinstance(z, np.ndarray) and z.ndim > 0
        rows = len(z) if is_array or isinstance(z, list | tuple) else 1
        return cls(rows, partial(_apply, batch), is_array and z.size <= _QUICK_ARRAY_VALUES)

    def needs_history(self, stored: StoredStream) -> bool:
        return history.is_due(stored.info, stored.info.samples + self.rows, time.time())

    def may_be_quick(self, stored: StoredStream) -> bool:
        is_small = self.rows <= _QUICK_ROWS or self.is_small_array
        return is_small and len(stored.state) <= _QUICK_STATE_BYTES

    def update(
        self, stream_id: str, stored: StoredStream, estimator: Estimator, limits: Limits
    ) -> Update:
        fed, now, old = self.apply(estimator, **limits), time.time(), stored.info
        dropped = estimator.dropped()
        info = Info(**vars(old))
        info.updated, info.samples, info.dropping = now, estimator.samples, dropped is not None
        if fed.bad_rows or fed.last_reason:
            info.bad_rows += fed.bad_rows
            info.last_reason = _as_text(fed.last_reason) if fed.last_reason else old.last_reason
        estimate, new_history = None, b""
        if stored.history is not None and history.is_due(old, info.samples, now):
            info.point_time, info.point_samples = now, info.samples
            try:
                with contained(stream_id):
                    estimate = estimator.estimate()
            except DamagedStream as error:  # The samples are kept, and later ones may mend it.
                info.condition = Condition.of(error)
            else:
                info.condition = Condition.of(estimate)
                with suppress(history.DamagedHistory):  # It stays, and reading it says so.
                    new_history = history.append(stored.history, estimate, now)
        # After the estimate, so that the state keeps the work that it took.
        after = StoredStream.after(stored.version, estimator.to_bytes(), info)
        new_figures = _figures(estimate, after) if estimate else b""
        began = None if old.dropping else dropped
        expire_ms = info.expire_ms or None
        return Update(after, estimator, fed, new_history, new_figures, expire_ms, began)


class Reset(Edit):
    urgent = True  # It must not wait for the work that it is meant to stop.

    def update(
        self, stream_id: str, stored: StoredStream, estimator: Estimator, limits: Limits
    ) -> Update:
        estimator = Estimator(estimator.spec)
        blank = new_stream(estimator)
        info = replace(blank.info, created=stored.info.created, reset_at=blank.info.created)
        after = StoredStream.after(stored.version, blank.state, info)
        return Update(after, estimator, new_history=history.EMPTY, expire_ms=info.expire_ms or None)


@dataclass(frozen=True, slots=True)
class Patch(Edit):
    """A JSON merge patch (RFC 7396) of the spec."""

    changes: object

    def update(
        self, stream_id: str, stored: StoredStream, estimator: Estimator, limits: Limits
    ) -> Update:
        if not isinstance(self.changes, dict):
            raise SpecError('patch: must be a JSON object such as {"half_life": 1000}.')
        estimator.reconfigure(Spec.parse(_merge(estimator.spec.to_dict(), self.changes)))
        expire_after = estimator.spec.expire_after
        estimate = estimator.estimate()  # A patch that leaves no estimate is not stored.
        info = replace(stored.info, expire_after=expire_after)
        info.condition = Condition.of(estimate)
        after = StoredStream.after(stored.version, estimator.to_bytes(), info)
        # A new term counts from now, or the patch itself could delete a stream that is idle.
        is_new_term = expire_after != stored.info.expire_after
        expire_ms = info.expire_ms if is_new_term else None
        return Update(after, estimator, new_figures=_figures(estimate, after), expire_ms=expire_ms)


def new_stream(estimator: Estimator) -> StoredStream:
    state, spec, now = estimator.to_bytes(), estimator.spec, time.time()
    info = Info(created=now, updated=now, point_time=now, expire_after=spec.expire_after)
    info.slow_estimate = bool(spec.terms) or spec.model.preset == "auto"
    info.condition = Condition.of(estimator.estimate())
    return StoredStream.after(b"", state, info)


def _apply(batch: Batch, estimator: Estimator, **limits: Any) -> Fed:
    return Fed(estimator.apply(batch, **limits))


def _figures(estimate: Estimate, stored: StoredStream) -> bytes:
    return Figures.of(estimate.to_dict(), source_of(stored.state), stored.info.updated).pack()


def _merge(target: object, patch: object, depth: int = 2) -> Any:
    """A spec's objects nest two deep. Anything deeper is left for `Spec.parse` to refuse."""
    if not isinstance(patch, dict) or depth == 0:
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = _merge(merged.get(name), value, depth - 1)
    return merged


def _as_text(reason: str) -> str:
    """A reason may quote a sender's bytes, which need not be valid in JSON."""
    return reason[:_MAX_REASON].encode(errors="replace").decode()
