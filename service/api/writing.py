"""Storing a gateway's rows: each goes to its stream, which a template creates if need be."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from mdm_core import MdmError, Spec
from service.api import limits, metrics
from service.api.logs import log
from service.api.plumbing.worker import Worker
from service.api.schemas.replies import Skipped, WriteReceipt
from service.api.series import Series, sort_into_series
from service.readers.wire.errors import TooLargeError
from service.readers.wire.points import Point
from service.store import Fed, Feed, SpecConflict, StoreError, StreamNotFound, Streams, Unavailable

Reader = Callable[[bytes, str], Iterator[Point]]  # takes a body and the unit of its stamps

_CREATED_AT_ONCE = 8
_ERRORS_SHOWN = 10


async def write_rows(
    worker: Worker,
    body: bytes,
    reader: Reader,
    precision: str,
    resend_on: tuple[type[Exception], ...] = (Unavailable,),
) -> WriteReceipt:
    """Skip and count the rows that cannot be used.

    The request fails only if a stream's error is among `resend_on`: one that the gateway can
    mend by sending the rows again.
    """
    templates = await worker.streams.templates.all()
    series = await worker.jobs.read(_read, body, reader, precision, templates, time.time_ns())
    outcomes = await _feed(worker.streams, series)
    receipts = [outcome.receipt for outcome in outcomes.values() if isinstance(outcome, Fed)]
    metrics.count_receipts(receipts)
    for outcome in outcomes.values():
        if isinstance(outcome, resend_on):
            raise outcome
    errors = [error for name in series if (error := _skipped(name, series[name], outcomes[name]))]
    skipped = sum(error.rows for error in errors)
    if errors:
        metrics.count_skipped(skipped)
        log(logging.WARNING, "rows skipped", skipped=skipped, first=errors[0].model_dump())
    names = ("accepted", "duplicates", "rejected")
    totals = {name: sum(getattr(receipt, name) for receipt in receipts) for name in names}
    return WriteReceipt(**totals, skipped=skipped, errors=errors[:_ERRORS_SHOWN])


def _read(
    body: bytes, reader: Reader, precision: str, templates: dict[str, dict[str, Any]], now_ns: int
) -> dict[str, Series]:
    points = list(islice(reader(body, precision), limits.WRITE_ROWS + 1))
    if len(points) > limits.WRITE_ROWS:
        raise TooLargeError(
            f"body: is past the limit of {limits.WRITE_ROWS:,} rows. Lower metric_batch_size."
        )
    return sort_into_series(points, templates, now_ns)


async def _feed(streams: Streams, series: dict[str, Series]) -> dict[str, Fed | Exception]:
    feeds = {name: Feed(len(each.points), each.apply) for name, each in series.items()}
    outcomes: dict[str, Fed | Exception] = {**await streams.feed_many(feeds)}
    absent = [name for name, outcome in outcomes.items() if isinstance(outcome, StreamNotFound)]
    new = {name: spec for name in absent if (spec := series[name].new_spec)}
    waiting, created = iter(new.items()), {}

    async def create_some() -> None:
        for name, spec in waiting:
            try:
                await streams.create(name, Spec.parse(spec))
            except SpecConflict:
                pass  # Another request came first; the rows go by its spec.
            except (StoreError, MdmError) as error:
                outcomes[name] = error
                if isinstance(error, Unavailable):
                    return
                continue
            created[name] = feeds[name]

    await asyncio.gather(*(create_some() for _ in range(min(len(new), _CREATED_AT_ONCE))))
    return outcomes | await streams.feed_many(created)


def _skipped(name: str, series: Series, outcome: Fed | Exception) -> Skipped | None:
    if isinstance(outcome, Fed):
        rows, reason = outcome.bad_rows, outcome.last_reason
    else:
        last = series.points[-1]
        rows, reason = len(series.points), f"Row {last.row}: {last.fault or outcome}"
        if isinstance(outcome, StreamNotFound) and not last.fault:
            reason += " Or store a template for its measurement whose channels name its fields."
    return Skipped(stream=name[:300] or None, rows=rows, reason=reason or "") if rows else None
