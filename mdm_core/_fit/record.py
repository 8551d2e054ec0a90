"""A whole record, as the samples that its timeline lets through."""

from collections.abc import Callable, Iterable, Iterator

from mdm_core._delivery.timeline import Timeline
from mdm_core._inputs.batch import Batch
from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan
from mdm_core._stream import Readings

# A record whose steps take less is prepared only once: one read in batches, and one in memory.
_KEPT_BYTES, _KEPT_BYTES_IN_MEMORY = 16_000_000, 256_000_000


class Record:
    """The batches as conditioned samples, read again for each pass unless they are kept."""

    def __init__(
        self, plan: Plan, batches: Callable[[], Iterable[Batch]], *, keep_samples: bool
    ) -> None:
        plan.check()
        self.plan, self._batches, self._keep = plan, batches, keep_samples
        self.budget = _KEPT_BYTES_IN_MEMORY if keep_samples else _KEPT_BYTES
        self._kept: list[Samples] | None = None
        self.timeline, self.readings = Timeline(plan.model), Readings(plan)

    def read(self) -> Iterable[Samples]:
        if self._keep and self._kept is None:
            self._kept = list(self._read())
        return self._read() if self._kept is None else self._kept

    def _read(self) -> Iterator[Samples]:
        self.timeline, self.readings = Timeline(self.plan.model), Readings(self.plan)
        for batch in self._batches():
            samples, stamps = self.timeline.check(batch)
            if samples.matrices:
                self.plan.check_own_matrices(samples)
            samples, _ = self.timeline.place(samples, stamps, batch.seq)
            self.readings.condition(samples)
            yield samples
