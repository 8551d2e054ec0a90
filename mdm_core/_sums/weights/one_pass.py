"""One pass over a stream in constant memory, with design weights that follow the estimate.

Every decision depends on the samples alone, so the result does not depend on their batching.
"""

import math

import numpy as np

from mdm_core._arrays import Fields, copied
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._sums.least_squares import Design
from mdm_core._sums.tally import Intake, Tally, Task
from mdm_core._sums.unbounded.recursion import CHANGED, FINISHED, USELESS_WEIGHTS
from mdm_core._sums.weights.design import refreshed
from mdm_core._sums.weights.iteration import EXACT, ROUGH, Iteration
from mdm_core._sums.weights.refresh import SCHEDULE, next_due

WARM_UP = 256  # samples that are held and fitted by iteration
_REFRESHES_PER_HALF_LIFE, _LEAST_WAIT = 4, 8


class OnePass:
    """One part of a stream.

    It warms up at the start, and again whenever its weights prove useless: a channel shows noise
    for the first time, or readings keep failing the gate.
    """

    def __init__(self, task: Task, *, monitored: bool = True) -> None:
        self.task, self._monitored = task, monitored
        self.tally = Tally.empty(task)
        self.design: Design | None = None
        self.held: Samples | None = task.no_samples()  # None outside a warm-up
        self._fitted: Tally | None = None
        half_life = math.log(0.5) / math.log(task.decay) if task.decay < 1 else math.inf
        longest_wait = int(min(max(half_life / _REFRESHES_PER_HALF_LIFE, _LEAST_WAIT), 2**62))
        self._schedule = np.array([(0, 0, longest_wait)], SCHEDULE)
        self._age, self._due = self._schedule["age"], self._schedule["due"]  # views, (1,)

    @property
    def age(self) -> int:
        return int(self._age[0])

    def fields(self) -> Fields:
        schedule = {name: np.array(self._schedule[name][0]) for name in ("age", "due")}
        fields = {"run": self.tally.fields(), **schedule}
        if self.design is not None:
            fields["design"] = self.design._asdict()
        if self.held is not None:
            fields["held"] = self.held.fields()
        return fields

    def restore(self, stored: Fields) -> None:
        self.tally.restore(stored["run"])
        self._age[0] = stored["age"]
        self._due[0] = min(stored["due"], next_due(self._schedule))  # the half-life may be new
        if "design" in stored:
            self.design = Design(*(stored["design"][name].copy() for name in Design._fields))
        self.held = Samples.from_fields(stored["held"]) if "held" in stored else None

    def current(self) -> Tally:
        """Return the tally with every sample in it. Held ones are fitted, and stay held."""
        if not self.held:
            return self.tally
        if self._fitted is None:
            self._fitted = self._fit(self.held, EXACT).tally
        return self._fitted

    def consume(self, samples: Samples) -> None:
        self._fitted = None
        while len(samples):
            samples = self._stream(samples) if self.held is None else self._hold(self.held, samples)

    def _hold(self, held: Samples, samples: Samples) -> Samples:
        room = WARM_UP - len(held)
        taken = samples[np.arange(min(room, len(samples)))]  # a copy: the caller reuses its arrays
        self.held = join_samples([held, taken], self.task.part.model)
        if len(self.held) == WARM_UP:
            iteration = self._fit(self.held, ROUGH)
            self.tally, self.held, self._age[0] = iteration.tally, None, WARM_UP
            self._refresh(iteration.design, force=True)
        return samples[room:]

    def _fit(self, samples: Samples, tolerance: float) -> Iteration:
        iteration = Iteration(self.tally, self.design, tolerance, monitored=self._monitored)
        return iteration.converge_on(samples, self.task.part.steps(samples))

    def _stream(self, samples: Samples) -> Samples:
        task, tally = self.task, self.tally
        # A new warm-up wastes the chunk's other steps, so chunks grow with the time since the last.
        chunk = samples[: min(16 * max(self.age, WARM_UP), task.part.chunk_rows)]
        steps, first = task.part.steps(chunk), tally.count + 1
        intake = Intake(tally, steps, chunk.scale, gated=True, live=True)
        reason, design = self._advance(intake, chunk)
        taken = intake.taken
        if self._monitored:
            tally.monitor.observe(steps, intake.trace.between(0, taken), first)
        if reason == CHANGED:
            self._age[0] = tally.forget_changed(design)
            self._refresh(design, force=True)
        elif reason == USELESS_WEIGHTS:
            self.held = samples[np.array([taken])]
            if intake.trace.restarted[taken]:
                self.held.interval[0] = np.nan
            taken += 1
        return samples[taken:]

    def _advance(self, intake: Intake, chunk: Samples) -> tuple[int, Design]:
        """Take the chunk in, refreshing on the way. Return why that ended, and the last design."""
        task, reason = self.task, FINISHED
        shaped = self._monitored and task.part.model.moments
        assert self.design is not None
        if task.cone.separate and not (task.window or task.adaptive or shaped):
            # The usual case needs nothing from here, so the kernel makes the refreshes itself.
            self.design = copied(self.design)
            return intake.advance(self.design, len(chunk), self._schedule), self.design
        while reason == FINISHED and (start := intake.taken) < len(chunk):
            design, wait = self.design, int(self._due[0]) - self.age
            reason = intake.advance(design, min(start + wait, len(chunk)))
            self._age += intake.taken - start
            trace = intake.trace.between(start, intake.taken)
            if task.window:
                self.tally.slide(chunk[start:], trace, design)
            if shaped:
                first = self.tally.count + 1 - len(trace.scores)
                self.tally.add_shapes(chunk[start:], trace, first, design)
            if reason == FINISHED and intake.taken == start + wait:
                self._refresh(design, force=False)
        return reason, self.design

    def _refresh(self, design: Design, *, force: bool) -> None:
        task, tally = self.task, self.tally
        if tally.changes:
            tally.changes.judge(tally.sums, self.age, tally.changed_at)
        self.design = refreshed(task, tally.sums, design, force=force)
        if self.design.weights is not design.weights:
            tally.adopt(self.design)
        if tally.changes:
            tally.changes.prepare(tally.sums, design, self.design, tally.count, tally.changed_at)
        self._due[0] = next_due(self._schedule)


def merge(task: Task, parts: list[OnePass]) -> OnePass:
    """Go on as one problem, once samples bring matrices that may couple the parts.

    The sums carry over. The filters do not: the next sample must be marked as a restart.
    """
    merged = OnePass(task)
    tally = merged.tally
    for one in parts:
        done, part = one.current(), one.task.part
        tally.count = done.count
        tally.gate[part.channels], tally.jumps[part.channels] = done.gate, done.jumps
        tally.changed_at[part.parameters] = done.changed_at
        tally.monitor.take_over(done.monitor, part.channels)
        for whole, own in [(tally.sums, done.sums), (tally.window_sums, done.window_sums)]:
            if whole and own:
                for target, source in zip(whole[:-1], own[:-1], strict=True):
                    target[np.ix_(*[part.parameters] * source.ndim)] = source
                whole.counts[:] = max(whole.counts.tolist(), own.counts.tolist())
    return merged
