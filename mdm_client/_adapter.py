"""Keeps a running Kalman filter's Q and R in step with a stream."""

import logging
import threading
from typing import Any, Protocol, Self, Unpack

import numpy as np
from numpy.typing import NDArray

from mdm_client._client import Client
from mdm_client._errors import BufferFullError, ClientError, InvalidError
from mdm_client._outbox import Outbox, one_sample
from mdm_client._wire import Fields
from mdm_core import Estimate

Floats = NDArray[np.float64]

_log = logging.getLogger("mdm_client")

_BATCH_SIZE = 1000
# The least eigenvalue of R's correlation matrix; below it an inverse loses half its digits.
_LEAST_EIGENVALUE = 1e-8


class Filter(Protocol):
    """What the adapter needs of a filter. filterpy's linear, extended and unscented ones fit."""

    Q: Any
    R: Any


class FilterAdapter:
    """Sends a filter's measurements and fetches its Q and R, on a thread of its own.

    The filter is only written to inside `observe`, `apply` and `sync`, so a step never sees its
    matrices change halfway.

    Attributes:
        estimate: the latest estimate fetched, usable or not.
        error: why the latest exchange failed, or None.
        dropped: samples left out because the buffer was full or the service refused them.
    """

    def __init__(
        self,
        kf: Filter,
        client: Client,
        stream: str,
        *,
        dt: float | None = None,
        interval: float = 1.0,
        capacity: int = 100_000,
    ) -> None:
        """Start following the stream, which must exist by the time values are wanted.

        Args:
            dt: the filter's step in seconds, for a continuous model. Default: the stream's.
            interval: seconds between exchanges with the service.
            capacity: the most samples held while the service is away.
        """
        if not isinstance(client, Client):
            raise InvalidError("client: give a Client. The adapter's thread suits asyncio too.")
        if not interval > 0:
            raise InvalidError(f"interval: got {interval!r}. Give a number of seconds above 0.")
        self.estimate: Estimate | None = None
        self.error: ClientError | None = None
        self.dropped = 0
        self._kf, self._client, self._stream, self._dt = kf, client, stream, dt
        self._outbox = Outbox(stream, None, _BATCH_SIZE, capacity)
        self._fresh: dict[str, Floats] = {}
        self._overflowing = False
        self._handover = threading.Lock()  # never held during I/O
        self._exchanging = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(
            target=self._follow, args=(interval,), name="mdm-adapter", daemon=True
        )
        self._thread.start()

    def observe(self, z: Any, **fields: Unpack[Fields]) -> bool:
        """Queue one measurement, or None for a step without one, and then `apply`."""
        if z is None:
            self._outbox.skip(1)
        else:
            self._queue(z, fields)
        return self.apply()

    def apply(self) -> bool:
        """Give the filter the values fetched since the last call. Return whether there were any."""
        with self._handover:
            fresh, self._fresh = self._fresh, {}
        for name, matrix in fresh.items():
            setattr(self._kf, name, matrix)
        return bool(fresh)

    def sync(self) -> bool:
        """Send, fetch and `apply` now, waiting for the service: for replaying a recording."""
        if error := self._exchange():
            raise error
        return self.apply()

    def close(self) -> None:
        """Stop the thread and send what is queued. If that raises, close may be called again."""
        self._closing.set()
        self._thread.join()
        self._send()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _queue(self, z: Any, fields: Fields) -> None:
        try:
            self._outbox.add(one_sample(z, fields))
            self._overflowing = False
        except BufferFullError:
            # An outage of the service must not stop the filter.
            self._outbox.skip(1)
            self._count_dropped(1)
            if not self._overflowing:
                _log.warning("%r: the buffer is full, so new samples are dropped.", self._stream)
            self._overflowing = True

    def _count_dropped(self, count: int) -> None:
        with self._handover:
            self.dropped += count

    def _follow(self, interval_s: float) -> None:
        while not self._closing.is_set():
            self._exchange()
            self._closing.wait(interval_s)

    def _exchange(self) -> ClientError | None:
        """Fetch even if sending failed: a token may have the right to read only."""
        with self._exchanging:
            failure = None
            for step in (self._send, self._fetch):
                try:
                    step()
                except ClientError as error:
                    failure = failure or error
            if failure and str(failure) != str(self.error):
                _log.warning("%r: %s", self._stream, failure)
            self.error = failure
            return failure

    def _send(self) -> None:
        try:
            self._client._run(self._outbox.drain(self._client._retries))
        except ClientError as error:
            self._count_dropped(len(error.batch.z) if error.batch else 0)
            raise

    def _fetch(self) -> None:
        estimate = self._client.estimate(self._stream, self._dt)
        if estimate is self.estimate:
            return
        usable = {}
        if estimate.status != "warming_up":
            # Asked each time, since the stream may have been created anew with another model.
            usable = _usable(estimate, self._client.describe(self._stream)["spec"]["model"])
        for name, matrix in usable.items():
            held = np.shape(getattr(self._kf, name))
            if len(held) == 2 and held != matrix.shape:
                raise InvalidError(
                    f"{name}: the stream's has shape {matrix.shape} and the filter's {held}. "
                    "Give the stream the filter's model."
                )
        with self._handover:
            self._fresh |= usable
        self.estimate = estimate


def _usable(estimate: Estimate, model: dict[str, Any]) -> dict[str, Floats]:
    """Return those of Q and R that a filter can run on, in its states and channels."""
    # A continuous model's Q is the state's already.
    Q = _shaped(estimate.Q, model.get("E") if "F" in model else None)
    R = _shaped(estimate.R, model.get("D"))
    usable = {} if Q is None else {"Q": Q}
    return usable | {"R": R} if R is not None and _invertible(R) else usable


def _shaped(covariance: Floats, shaping: list[list[float]] | None) -> Floats | None:
    """Return the covariance of shaping @ noise as a new array, or None if an entry is unknown."""
    gain = np.eye(len(covariance)) if shaping is None else np.array(shaping)
    if not np.isfinite(covariance).all() or gain.shape[1] != len(covariance):
        return None
    product = gain @ covariance @ gain.T
    return (product + product.T) / 2


def _invertible(R: Floats) -> bool:
    """Judge by the correlations, so that the units of the channels do not matter."""
    variances = np.diag(R)
    if not (variances > 0).all():
        return False
    deviations = np.sqrt(variances)
    return bool(np.linalg.eigvalsh(R / np.outer(deviations, deviations))[0] > _LEAST_EIGENVALUE)
