"""A bounded queue of numbered samples that lets go of each only when the service has it."""

import logging
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from mdm_client._errors import (
    BufferFullError,
    ClientError,
    ConflictError,
    InvalidError,
    LimitError,
)
from mdm_client._exchange import Call, Plan, decode, exchange
from mdm_client._wire import (
    Fields,
    batch_columns,
    batch_document,
    checked_sender,
    encode,
    read_receipt,
    stream_path,
    whole_number,
)
from mdm_core import Batch, Receipt

Columns = dict[str, list[Any]]

_log = logging.getLogger("mdm_client")


def many_samples(z: Any, fields: Fields) -> Columns:
    """Check samples, and return one entry for each in every field."""
    columns = batch_columns(z, fields)
    count = len(columns["z"]) if isinstance(columns["z"], list) else 0
    if isinstance(columns.get("track"), list) and len(columns.get("t", ())) == 1:
        columns["t"] *= count  # A frame's detections share their stamp.
    for name in columns.keys() & {"sigma", "scale", "track", "source"}:
        if not isinstance(columns[name], list):
            columns[name] = [columns[name]] * count
    for name, column in columns.items():
        if not isinstance(column, list) or len(column) != len(columns["z"]):
            raise InvalidError(f"{name}: needs one entry per sample. For one sample, use append.")
    # Rows, so that the service cannot take a series for one sample of several channels.
    for name in columns.keys() & {"z", "u"}:
        columns[name] = [row if isinstance(row, list) else [row] for row in columns[name]]
    if "sigma" in columns:  # one figure for each reading, so that all samples can share a request
        pairs = zip(columns["sigma"], columns["z"], strict=True)
        columns["sigma"] = [s if isinstance(s, list) else [s] * len(row) for s, row in pairs]
    return columns


def one_sample(z: Any, fields: Fields) -> Columns:
    """Check one sample, whose z and u may be column vectors as in filterpy."""
    listed: Any = {
        name: value if value is None or name == "time_unit" else [value]
        for name, value in fields.items()
    }
    if getattr(z, "ndim", 0) > 1 or (type(z) in (list, tuple) and z and hasattr(z[0], "__len__")):
        z = _vector(batch_columns(z, {})["z"], "z")  # or it would pass for a record
    columns = many_samples([z], listed)
    if "u" in columns:
        columns["u"] = [_vector(columns["u"][0], "u")]
    return columns


def _vector(entries: list[Any], name: str) -> list[Any]:
    row = [x[0] if isinstance(x, list) and len(x) == 1 else x for x in entries]
    if any(isinstance(x, list) for x in row):
        raise InvalidError(f"{name}: one sample is one vector. For several, use extend.")
    return row


def fetch_channels(stream: str, retries: int) -> Plan[list[str]]:
    response = yield from exchange(Call("GET", stream_path(stream)), retries)
    return decode(response, lambda described: list(described["analysis"]["channels"]))


@dataclass(eq=False)
class _Run:
    """Consecutive samples with the same fields: the body of one request."""

    offset: int  # of its first sample, among all that the outbox has numbered
    columns: Columns
    opened_s: float = field(default_factory=time.monotonic)
    call: Call | None = None  # set on the first send; from then on the run never changes

    @property
    def size(self) -> int:
        return len(self.columns["z"])

    def part(self, start: int, stop: int) -> "_Run":
        columns = {name: column[start:stop] for name, column in self.columns.items()}
        return _Run(self.offset + start, columns, self.opened_s)


class Outbox:
    """One stream's unsent samples. One thread may add while another drains."""

    def __init__(
        self,
        stream: str,
        seq: int | None,
        batch_size: int,
        capacity: int,
        sender: str | None = None,
    ) -> None:
        self._stream = stream
        self._sender = None if sender is None else checked_sender(sender)
        seq = 0 if seq is None and sender else seq
        self._path = stream_path(stream)
        self._first_seq = None if seq is None else whole_number(seq, "seq", least=0)
        self._replaying = seq is not None
        self.capacity = whole_number(capacity, "capacity", least=1)
        self.batch_size = min(whole_number(batch_size, "batch_size", least=1), self.capacity)
        self._runs: deque[_Run] = deque()
        self._numbered = 0
        self._channels: list[str] | None = None
        self._lock = threading.Lock()
        self.pending = 0
        self.receipt = Receipt(0, 0, 0, 0)

    def add(self, columns: Columns, failure: ClientError | None = None) -> None:
        """Take all of the samples, or raise BufferFullError and take none.

        Args:
            failure: what stopped the attempt to make room.
        """
        with self._lock:
            new = _Run(self._numbered, columns)
            if self.pending + new.size > self.capacity:
                full = BufferFullError(
                    f"No room for {new.size} more samples: {self.pending} of at most "
                    f"{self.capacity} are waiting. Offer them again once the service is back, "
                    "offer fewer at a time, or raise capacity."
                )
                full.batch = failure.batch if failure else None
                raise full from failure
            taken = self._top_up(new)
            for start in range(taken, new.size, self.batch_size):
                self._runs.append(new.part(start, start + self.batch_size))
            self._numbered += new.size
            self.pending += new.size

    def channels(self, retries: int) -> Plan[list[str]]:
        """Return the stream's channels. They are fetched once."""
        if self._channels is None:
            self._channels = yield from fetch_channels(self._stream, retries)
        return self._channels

    def skip(self, count: int) -> None:
        """Leave numbers unused, so that the service sees a gap and not a jump in the data."""
        with self._lock:
            self._numbered += whole_number(count, "count", least=0)

    def waited_s(self) -> float:
        """Return the age of the oldest sample."""
        with self._lock:
            return time.monotonic() - self._runs[0].opened_s if self._runs else 0.0

    def drain(self, retries: int) -> Plan[None]:
        """Send, in order, every sample that was added before now."""
        end = self._numbered
        if self.pending and self._first_seq is None:
            response = yield from exchange(Call("GET", self._path), retries)
            next_seq = decode(response, lambda stream: int(stream["counters"]["next_seq"]))
            with self._lock:
                self._first_seq = next_seq if self._first_seq is None else self._first_seq
        while head := self._seal_head(end):
            yield from self._deliver(*head, retries)

    def _top_up(self, new: _Run) -> int:
        """Move the first of the new samples into the last run, and return how many."""
        last = self._runs[-1] if self._runs else None
        if last is None or last.call or last.offset + last.size != new.offset:
            return 0
        if last.columns.keys() != new.columns.keys():
            return 0
        count = max(0, min(self.batch_size - last.size, new.size))
        for name, column in last.columns.items():
            column += new.columns[name][:count]
        return count

    def _seal_head(self, end: int) -> tuple[_Run, Call] | None:
        with self._lock:
            if not self._runs or self._runs[0].offset >= end:
                return None
            run = self._runs[0]
            if run.call is None:
                run.call = Call("POST", self._path + "/measurements")
        run.call.body = run.call.body or encode(self._document(run))
        return run, run.call

    def _document(self, run: _Run) -> dict[str, Any]:
        return batch_document(run.columns, (self._first_seq or 0) + run.offset, self._sender)

    def _deliver(self, run: _Run, call: Call, retries: int) -> Plan[None]:
        try:
            response = yield from exchange(call, retries)
        except InvalidError as error:
            if isinstance(error, LimitError) and run.size > 1:
                self.batch_size = min(self.batch_size, half := (run.size + 1) // 2)
                self._replace(run, run.part(0, half), run.part(half, run.size))
                return
            # Kept, a refused batch would block every later sample.
            self._replace(run)
            raise self._with_batch(error, run) from None
        receipt = decode(response, read_receipt)
        if self._replace(run):
            self._count(receipt)
        if (skipped := receipt.duplicates) and call.deliveries == 1 and not self._replaying:
            clash = ConflictError(
                f"Stream {self._stream!r} skipped {skipped} new samples, because another sender "
                "has used their numbers. Keep to one writer per stream, or give each a sender name."
            )
            raise self._with_batch(clash, run.part(0, skipped))
        if receipt.rejected:
            _log.warning(
                "Stream %r rejected %d samples. If it goes on, its estimate will say why.",
                self._stream,
                receipt.rejected,
            )

    def _replace(self, run: _Run, *parts: _Run) -> bool:
        """Swap the first run for its parts or for nothing, unless another drain already has."""
        with self._lock:
            if not self._runs or self._runs[0] is not run:
                return False
            self._runs.popleft()
            self._runs.extendleft(reversed(parts))
            self.pending -= run.size - sum(part.size for part in parts)
            return True

    def _count(self, new: Receipt) -> None:
        with self._lock:
            old = self.receipt
            self.receipt = Receipt(
                old.accepted + new.accepted,
                old.duplicates + new.duplicates,
                old.rejected + new.rejected,
                new.samples,
            )

    def _with_batch(self, error: ClientError, run: _Run) -> ClientError:
        error.batch = Batch(**self._document(run))
        return error
