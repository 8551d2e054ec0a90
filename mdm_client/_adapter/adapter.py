"""The adapter: the calls of the filter's loop, and the thread that talks to the service."""

import logging
import threading
from typing import Any, Literal, NamedTuple, Protocol, Self, Unpack

import numpy as np

from mdm_client._adapter.linearised import LinearisedFilter, Reading, is_nonlinear
from mdm_client._adapter.matrices import Floats, usable
from mdm_client._adapter.tuning import Tuning
from mdm_client._client import Client
from mdm_client._errors import BufferFullError, ClientError, InvalidError
from mdm_client._outbox import Outbox, one_sample
from mdm_client._wire import Fields
from mdm_core import Estimate

_log = logging.getLogger("mdm_client")

_BATCH_SIZE = 1000
_ONE_WAY = "Use either observe, or predict and update: both would send each reading."


class Filter(Protocol):
    """What the adapter needs of a filter. filterpy's linear, extended and unscented ones fit."""

    Q: Any
    R: Any


class _Nonlinear(NamedTuple):
    kf: LinearisedFilter
    tuning: Tuning


class FilterAdapter:
    """Sends a filter's measurements and fetches its Q and R, on a thread of its own.

    Beside a linear filter, call `observe`. For an extended or unscented one, call `predict` and
    `update` here in place of the filter's own. The filter is only written to inside the adapter's
    methods, so a step never sees its matrices change halfway.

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
        Q: Any = None,
        R: Any = None,
        noise_on: Literal["state", "input"] = "state",
        spec: dict[str, Any] | None = None,
    ) -> None:
        """Start following the stream.

        For `observe` it must exist by the time values are wanted. For `predict` and `update` the
        adapter creates it, and the last four options are for those two.

        Args:
            dt: the filter's step in seconds, for a continuous model. Default: the stream's.
            interval: seconds between exchanges with the service.
            capacity: the most samples held while the service is away.
            Q: a guess of the process noise, if that is not kf.Q: of u, or of what E shapes.
            R: a guess for each sensor, by its name, where several take turns.
            noise_on: with "input", Q is the noise of u, as in odometry.
            spec: further fields for the stream, such as {"half_life": "auto"}.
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
        self._overflowing, self._logged = False, ""
        self._nonlinear: _Nonlinear | None = None
        self._observing = not is_nonlinear(kf)  # else the first call shows how it is used
        if Q is not None or R is not None or noise_on != "state" or spec is not None:
            self._linearised(Q, R, noise_on, spec)
        self._handover = threading.Lock()  # never held during I/O
        self._exchanging = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(
            target=self._follow, args=(interval,), name="mdm-adapter", daemon=True
        )
        self._thread.start()

    @property
    def forgotten(self) -> int:
        """Samples kept from the stream because the filter was badly tuned when it made them."""
        return self._nonlinear.tuning.forgotten if self._nonlinear else 0

    @property
    def settled(self) -> bool:
        """False while a nonlinear filter's samples are still kept from the stream."""
        return self._nonlinear.tuning.settled if self._nonlinear else self._observing

    @property
    def thinning(self) -> int:
        """How many readings of a source a nonlinear filter takes to be worth one."""
        return self._nonlinear.tuning.thinning if self._nonlinear else 1

    @property
    def Q(self) -> Any:
        """The filter's present Q, in the form of the guess."""
        return self._nonlinear.kf.Q if self._nonlinear else self._kf.Q

    @property
    def R(self) -> Any:
        """The filter's present R, in the form of the guess."""
        by_sensor = self._nonlinear.kf.R if self._nonlinear else {None: self._kf.R}
        return by_sensor.get(None, by_sensor)

    def predict(self, *args: Any, E: Any = None, **options: Any) -> None:
        """`apply`, and call the filter's `predict` with the other arguments.

        Args:
            E: how the noise enters this step, so that kf.Q = E Q Eᵀ. A number scales the noise:
                with the root of the step's length, Q is per second.
        """
        kf, tuning = self._linearised()
        self.apply()
        self._note_overflow(tuning.hold(kf.predict(args, options, E), kf.variances))

    def update(
        self,
        z: Any,
        *args: Any,
        sensor: str | None = None,
        sigma: Any = None,
        context: Any = None,
        source: int | str | None = None,
        **options: Any,
    ) -> None:
        """Call the filter's `update` with the sensor's R and the other arguments.

        Args:
            sigma: the sensor's own accuracy figure. These readings' R is sigma² times the sensor's.
            context: such as a landmark's position. h and its Jacobian are called as h(x, context).
            source: a label for what was seen. Errors last within a source.
        """
        kf, tuning = self._linearised()
        samples = kf.update(z, args, options, Reading(sensor, sigma, context, source))
        self._note_overflow(tuning.hold(samples, kf.variances))

    def observe(self, z: Any, **fields: Unpack[Fields]) -> bool:
        """Queue one measurement, or None for a step without one, and then `apply`."""
        if self._nonlinear:
            raise InvalidError(_ONE_WAY)
        self._observing = True
        if z is None:
            self._outbox.skip(1)
        else:
            self._queue(z, fields)
        return self.apply()

    def apply(self) -> bool:
        """Give the filter the values fetched since the last call. Return whether there were any."""
        if self._nonlinear:
            kf, tuning = self._nonlinear
            return kf.tune(tuning.variances, tuning.thinning)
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
        with self._exchanging:
            self._send(closing=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _linearised(
        self, Q: Any = None, R: Any = None, noise_on: str = "state", spec: Any = None
    ) -> _Nonlinear:
        if self._nonlinear is None:
            kf = LinearisedFilter(self._kf, Q, R, noise_on)
            if self._observing:
                raise InvalidError(_ONE_WAY)
            tuning = Tuning(kf, self._client, self._stream, spec or {}, self._outbox)
            self._nonlinear, self.error = _Nonlinear(kf, tuning), None
        return self._nonlinear

    def _queue(self, z: Any, fields: Fields) -> None:
        try:
            self._outbox.add(one_sample(z, fields))
            self._overflowing = False
        except BufferFullError:
            # An outage of the service must not stop the filter.
            self._outbox.skip(1)
            self._note_overflow(1)

    def _note_overflow(self, count: int) -> None:
        if count:
            self._count_dropped(count)
            if not self._overflowing:
                _log.warning("%r: the buffer is full, so samples are dropped.", self._stream)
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
            # Until its first step, a nonlinear filter may have no stream yet, and that is no fault.
            failure, in_use = None, self._observing or self._nonlinear
            for step in (self._send, self._fetch):
                try:
                    step()
                except ClientError as error:
                    failure = failure or error
            if in_use and failure and str(failure) != self._logged:
                _log.warning("%r: %s", self._stream, failure)
            self.error, self._logged = failure, str(failure) if in_use else ""
            return failure

    def _send(self, *, closing: bool = False) -> None:
        try:
            if self._nonlinear:
                self._note_overflow(self._nonlinear.tuning.prepare(closing=closing))
            self._client._run(self._outbox.drain(self._client._retries))
        except ClientError as error:
            self._count_dropped(len(error.batch.z) if error.batch else 0)
            raise

    def _fetch(self) -> None:
        if self._nonlinear:
            self.estimate = self._nonlinear.tuning.fetch()
            return
        estimate = self._client.estimate(self._stream, self._dt)
        if estimate is self.estimate:
            return
        # The model is asked for each time, since the stream may have been created anew.
        fresh = usable(estimate, lambda: self._client.describe(self._stream)["spec"]["model"])
        for name, matrix in fresh.items():
            held = np.shape(getattr(self._kf, name))
            if len(held) == 2 and held != matrix.shape:
                raise InvalidError(
                    f"{name}: the stream's has shape {matrix.shape} and the filter's {held}. "
                    "Give the stream the filter's model."
                )
        with self._handover:
            self._fresh |= fresh
        self.estimate = estimate
