"""Buffered pushes."""

import logging
import time
from typing import Any, Self, Unpack

from mdm_client._drivers import Awaiting, Blocking, operation
from mdm_client._errors import ClientError, UnavailableError
from mdm_client._exchange import Plan
from mdm_client._outbox import Columns, Outbox, many_samples, one_sample
from mdm_client._wire import Fields, batch_columns, is_frame, needs_channels
from mdm_core import Receipt

_log = logging.getLogger("mdm_client")
_LEAST_REST_S = 1.0


class _Writer:
    def __init__(self, http: Any, outbox: Outbox, max_delay: float, retries: int) -> None:
        self._http = http
        self._outbox = outbox
        self._max_delay_s = max_delay
        self._retries = retries
        self._resting_until_s = 0.0

    @property
    def pending(self) -> int:
        """The number of samples that the service has not acknowledged yet."""
        return self._outbox.pending

    @property
    def receipt(self) -> Receipt:
        """The sum of the service's receipts so far, with the stream's latest total."""
        return self._outbox.receipt

    @operation
    def append(self, z: Any, **fields: Unpack[Fields]) -> Plan[None]:
        """Buffer one sample, and send the buffer if it is due."""
        if is_frame(z):
            z, fields = yield from self._unpacked(z, fields)
            z = z[0] if len(z) == 1 else z
            fields = _of_only_row(fields)
        yield from self._write(one_sample(z, fields))

    @operation
    def extend(self, z: Any, **fields: Unpack[Fields]) -> Plan[None]:
        """Buffer several samples, one per row, and send the buffer if it is due."""
        if needs_channels(z):
            z, fields = yield from self._unpacked(z, fields)
        yield from self._write(many_samples(z, fields))

    def skip(self, count: int = 1) -> None:
        """Note samples that were taken but will not be sent. The service counts them as missed."""
        self._outbox.skip(count)

    @operation
    def flush(self) -> Plan[None]:
        """Send the whole buffer. After an UnavailableError it is kept, and flush may be retried."""
        yield from self._outbox.drain(self._retries)

    def _unpacked(self, frame: Any, fields: Fields) -> Plan[tuple[Any, Fields]]:
        """Return a frame's readings in the order of the stream's channels, and its stamps."""
        columns: Any = batch_columns(
            frame, fields, (yield from self._outbox.channels(self._retries))
        )
        return columns.pop("z"), columns | ({"time_unit": "ns"} if "t" in columns else {})

    def _write(self, columns: Columns) -> Plan[None]:
        outbox = self._outbox
        if outbox.pending + len(columns["z"]) > outbox.capacity:
            try:
                yield from self._offer(self._retries)
            except ClientError as error:
                # Whatever befell older samples, the new ones are taken unless there is no room.
                outbox.add(columns, failure=error)
                raise
        outbox.add(columns)
        due = outbox.pending >= outbox.batch_size or outbox.waited_s() >= self._max_delay_s
        if due and time.monotonic() >= self._resting_until_s:
            yield from self._offer(retries=0)

    def _offer(self, retries: int) -> Plan[None]:
        started_s = time.monotonic()
        try:
            yield from self._outbox.drain(retries)
        except UnavailableError as error:
            _log.warning("%d samples stay buffered: %s", self.pending, error)
            # A service that hangs until the timeout may take a fifth of the caller's time at most.
            now_s = time.monotonic()
            self._resting_until_s = now_s + max(_LEAST_REST_S, 4 * (now_s - started_s))


def _of_only_row(fields: Any) -> Any:
    """A frame of one row comes with columns of one entry, where `append` takes the entry."""
    columns = {name: fields.get(name) for name in ("t", "track", "scale", "source")}
    return fields | {name: c[0] for name, c in columns.items() if type(c) is list and len(c) == 1}


class Writer(_Writer, Blocking):
    """Numbers and buffers one stream's samples. Made by `Client.writer`; flushes on exit."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.flush()


class AsyncWriter(_Writer, Awaiting):
    """A `Writer` whose `append`, `extend` and `flush` are awaited. Made by `AsyncClient.writer`."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.flush()
