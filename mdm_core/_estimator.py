"""The streaming estimator."""

from typing import Any, Self

from mdm_core._arrays import overflow_allowed
from mdm_core._delivery.inbox import Inbox
from mdm_core._delivery.timeline import Timeline
from mdm_core._errors import SpecError
from mdm_core._estimate.report import count, report
from mdm_core._estimate.results import Estimate
from mdm_core._estimate.table import Outcome
from mdm_core._inputs.batch import Batch, Counters, Receipt
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._inputs.spec import Spec
from mdm_core._plan import plan_for
from mdm_core._stored import state as stored
from mdm_core._stream import Stream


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
        plan = plan_for(spec)
        if plan.spec.method == "weighted":
            raise SpecError(
                'method: "weighted" needs the whole record, so it cannot run on a stream. Use '
                '"efficient", which is as accurate, or send the record to /v1/fit or fit().'
            )
        plan.check()
        self._open(stored.State(plan, Timeline(plan.model), Inbox(plan.model), b""))

    def _open(self, state: stored.State) -> None:
        self._plan, self._timeline, self._inbox = state[:3]
        self._stream: Stream | None = None
        self._packed: bytes | None = state.stream  # None once `_stream` has moved on

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Resume from `to_bytes`. Raises StateError for damaged bytes or a newer format."""
        estimator = cls.__new__(cls)
        estimator._open(stored.unpack(bytes(data)))
        return estimator

    def to_bytes(self) -> bytes:
        """Return the whole state, spec included, in a versioned format that later releases read."""
        if self._packed is None:
            self._packed = stored.pack_stream(self._opened())
        return stored.pack(stored.State(self._plan, self._timeline, self._inbox, self._packed))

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
    ) -> Receipt:
        """Apply the batch with these fields."""
        return self.apply(Batch(z, t, time_unit, u, seq, F, G, E, H, D, sigma, sender))

    def apply(self, batch: Batch) -> Receipt:
        """Apply a batch whole. After a BatchError the estimator is as it was."""
        samples, stamps = self._timeline.check(batch)
        if samples.matrices:
            self._plan.check_own_matrices(samples)
        samples, receipt = self._timeline.place(samples, stamps, batch.seq)
        if receipt.accepted and not self._inbox.put(samples):
            self._consume(join_samples(self._inbox.take(), samples, self._plan.model))
        return receipt

    @overflow_allowed
    def estimate(self, dt: float | None = None) -> Estimate:
        """Report on every sample so far. `dt` is the interval for a continuous model's Q."""
        outcomes = self._outcomes()
        return report(self._plan, self._timeline, self._opened().readings.channels, outcomes, dt)

    @overflow_allowed
    def counters(self) -> Counters:
        return count(self._plan, self._timeline, self._outcomes())

    def _outcomes(self) -> list[Outcome]:
        if self._inbox.count:
            self._consume(self._inbox.take())
        return [Outcome(part.task, part.current()) for part in self._opened().parts]

    @overflow_allowed
    def _consume(self, samples: Samples) -> None:
        self._opened().consume(samples)
        self._packed = None

    def _opened(self) -> Stream:
        if self._stream is None:
            self._stream = stored.unpack_stream(self._plan, self._packed or b"")
        return self._stream
