"""The streaming estimator."""

from collections.abc import Callable
from typing import Any, Self

from mdm_core._arrays import overflow_allowed
from mdm_core._cancel import checking
from mdm_core._checks.delivery import dropped_notice
from mdm_core._delivery.inbox import Inbox
from mdm_core._delivery.timeline import Timeline
from mdm_core._estimate.report import report_stream
from mdm_core._gathered import Gathered
from mdm_core._inputs.batch import Batch, Counters, Receipt
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._inputs.spec import Spec
from mdm_core._results import Estimate, Notice
from mdm_core._stored import state as stored
from mdm_core._streaming.journal import Journal
from mdm_core._streaming.reconfigure import changed_plan, stream_plan
from mdm_core._streaming.work import check_work, watchdog

Cancelled = Callable[[], object] | None


class Estimator:
    """Learns Q and R in one pass and constant memory.

    The result does not depend on how the samples are batched, nor on trips through `to_bytes`.
    Use an instance from one thread at a time, also for `estimate`.

    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> estimator = Estimator({"model": {"F": [[1]], "H": [[1]]}})
    >>> estimator.update(rng.normal(size=9000).cumsum() + rng.normal(0, 2, 9000)).accepted
    9000
    >>> estimator.estimate().alpha.round()
    array([1., 4.])
    """

    def __init__(self, spec: Spec | dict[str, Any]) -> None:
        plan = stream_plan(spec)
        self._open(stored.State(plan, Timeline(plan), Inbox(plan.model), b""))

    def _open(self, state: stored.State) -> None:
        self._plan, self._timeline, self._inbox = state[:3]
        self._stream = Journal(state.plan, state.stream)
        self._flushed: Self | None = None

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Resume from `to_bytes`. Raises StateError for damaged bytes or a newer format."""
        estimator = cls.__new__(cls)
        estimator._open(stored.unpack(bytes(data)))
        return estimator

    def to_bytes(self) -> bytes:
        """Return the whole state, spec included, in a versioned format that later releases read."""
        return stored.pack(self._state())

    @property
    def spec(self) -> Spec:
        return self._plan.spec

    @property
    def channels(self) -> tuple[str, ...]:
        return self._plan.model.channels

    @property
    def samples(self) -> int:
        return self._timeline["samples"]

    @property
    def next_seq(self) -> int:
        """The number that the next new sample should carry."""
        return self._timeline["next_seq"]

    def update(
        self,
        z: Any,
        *,
        t: Any = None,
        time_unit: str | None = None,
        u: Any = None,
        seq: int | None = None,
        F: Any = None,
        G: Any = None,
        E: Any = None,
        H: Any = None,
        D: Any = None,
        sigma: Any = None,
        sender: str | None = None,
        track: Any = None,
        scale: Any = None,
        source: Any = None,
    ) -> Receipt:
        """Apply the batch with these fields."""
        return self.apply(
            Batch(z, t, time_unit, u, seq, F, G, E, H, D, sigma, sender, track, scale, source)
        )

    def apply(
        self, batch: Batch, *, max_work: float | None = None, cancelled: Cancelled = None
    ) -> Receipt:
        """Apply a batch whole. After any exception the estimator is as it was.

        Args:
            max_work: raise TooMuchWork if the batch would take more seconds than this, by a
                fixed model of the cost. From 10 on, a single sample always passes.
            cancelled: asked between short pieces of work. Once it is true, CancelledError is
                raised.
        """
        timeline, arrivals = self._timeline, self._timeline.check(batch)
        before, self._flushed = timeline.snapshot(), None
        try:
            due, receipt = timeline.place(arrivals)
            if not due or (len(due) == 1 and self._inbox.put(due[0])):
                return receipt
            samples, sent = self._after_inbox(due), len(arrivals)
            del arrivals  # its labels take more memory than the samples
            if max_work is not None:
                earlier = timeline["steps"] - len(samples)
                whole = bool(samples.matrices) or self._stream.opened().merged
                check_work(
                    self._plan, samples, sent=sent, earlier=earlier, whole=whole, limit=max_work
                )
            guarded = max_work is not None or cancelled is not None
            self._consume(samples, watchdog(cancelled, max_work, sent) if guarded else None)
        except BaseException:
            timeline.roll_back(before)
            raise
        return receipt

    def reconfigure(self, spec: Spec | dict[str, Any]) -> None:
        """Go on under a changed spec, and keep the data.

        `half_life`, `lateness`, `expire_after`, `current`, `wander` and the names of channels,
        states and parameters may differ. Anything else raises SpecError, as does a spec that a new
        estimator would refuse. `angles` follows its channels' new names.
        """
        plan = changed_plan(self._plan, spec)
        old = self.from_bytes(self.to_bytes())
        if old._inbox.count:  # these came under the old spec, whether or not anyone has looked
            old._consume(old._inbox.samples(), None)
        state = stored.unpack(stored.pack(old._state()._replace(plan=plan)))
        stored.unpack_stream(plan, state.stream)  # if it is going to fail, then now
        self._open(state)

    def dropped(self) -> Notice | None:
        """Return the `samples_dropped` warning while it is raised. It costs no estimate."""
        return dropped_notice(self._timeline)

    @overflow_allowed
    def estimate(self, dt: float | None = None, *, cancelled: Cancelled = None) -> Estimate:
        """Report on every sample so far. `dt` is the interval for a continuous model's Q."""
        check = watchdog(cancelled) if cancelled else None
        whole = self._with_every_sample(check)
        with checking(check):
            return report_stream(whole._gathered(dt))

    @overflow_allowed
    def counters(self, *, cancelled: Cancelled = None) -> Counters:
        check = watchdog(cancelled) if cancelled else None
        whole = self._with_every_sample(check)
        with checking(check):
            return whole._gathered().counters()

    def _with_every_sample(self, check: Callable[[], None] | None) -> Self:
        """Empty the inbox. Samples that wait for late ones must go on waiting, so use a copy."""
        if self._inbox.count:
            self._consume(self._inbox.samples(), check)
        if not self._timeline.waiting:
            return self
        if self._flushed is None:
            other = self.from_bytes(self.to_bytes())
            other._consume(other._after_inbox(other._timeline.flush()), check)
            self._flushed = other
        return self._flushed

    def _gathered(self, dt: float | None = None) -> Gathered:
        stream = self._stream.opened()
        seen = self._timeline, stream.readings.channels, [part.current() for part in stream.parts]
        shaping = {p: [part.current() for part in own] for p, own in stream.shaping.items()}
        return Gathered(self._plan, *seen, dt, shaping=shaping)

    def _after_inbox(self, due: list[Samples]) -> Samples:
        waiting = [self._inbox.samples()] if self._inbox.count or not due else []
        return join_samples(waiting + due, self._plan.model)

    def _consume(self, samples: Samples, check: Callable[[], None] | None) -> None:
        """Take in samples that begin with the inbox's. If that raises, nothing has changed."""
        self._stream.consume(samples, check)
        self._inbox.clear()

    def _state(self) -> stored.State:
        return stored.State(self._plan, self._timeline, self._inbox, self._stream.packed())
