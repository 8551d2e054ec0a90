"""One pass over a stream in constant memory, with design weights that follow the estimate.

Every decision depends on the samples alone, so the result does not depend on their batching.
"""

import math

import numpy as np

from mdm_core._arrays import Fields
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._sums.least_squares import Design
from mdm_core._sums.run import Intake, Run, Task
from mdm_core._sums.unbounded.recursion import CHANGED, FINISHED, USELESS_WEIGHTS
from mdm_core._sums.weights.design import refreshed
from mdm_core._sums.weights.iteration import EXACT, ROUGH, Iteration

WARM_UP = 256  # samples that are held and fitted by iteration
# Weights are refreshed each time the count has grown by 1/8, and by 1/4 once they are well known.
_EARLY_GROWTH, _LATE_GROWTH, _LATE = 8, 4, 4096
_REFRESHES_PER_HALF_LIFE = 4
_LEAST_WAIT = 4  # samples


class OnePass:
    """One part of a stream.

    It warms up at the start, and again whenever its weights prove useless: a channel shows noise
    for the first time, or readings keep failing the gate.
    """

    def __init__(self, task: Task, *, monitored: bool = True) -> None:
        self.task, self._monitored = task, monitored
        self.run = Run.empty(task)
        self.design: Design | None = None
        self.held: Samples | None = task.no_samples()  # None outside a warm-up
        self.age = 0  # samples since the last warm-up began, or the noise changed
        self.due = 0  # the age of the next refresh
        self._fitted: Run | None = None
        self._longest_wait = math.inf
        if task.decay < 1:
            half_life = math.log(0.5) / math.log(task.decay)
            self._longest_wait = max(int(half_life / _REFRESHES_PER_HALF_LIFE), 2 * _LEAST_WAIT)

    def fields(self) -> Fields:
        fields = {"run": self.run.fields(), "age": np.array(self.age), "due": np.array(self.due)}
        if self.design is not None:
            fields["design"] = self.design._asdict()
        if self.held is not None:
            fields["held"] = self.held.fields()
        return fields

    def restore(self, stored: Fields) -> None:
        self.run.restore(stored["run"])
        self.age, self.due = int(stored["age"]), int(stored["due"])
        self.due = min(self.due, self.age + self._wait())  # the half-life may have been shortened
        if "design" in stored:
            self.design = Design(*(stored["design"][name].copy() for name in Design._fields))
        self.held = Samples.from_fields(stored["held"]) if "held" in stored else None

    def current(self) -> Run:
        """Return the run with every sample in it. Held ones are fitted, and stay held."""
        if not self.held:
            return self.run
        if self._fitted is None:
            self._fitted = self._fit(self.held, EXACT).run
        return self._fitted

    def consume(self, samples: Samples) -> None:
        self._fitted = None
        while len(samples):
            samples = self._stream(samples) if self.held is None else self._hold(self.held, samples)

    def _hold(self, held: Samples, samples: Samples) -> Samples:
        room = WARM_UP - len(held)
        taken = samples[np.arange(min(room, len(samples)))]  # a copy: the caller reuses its arrays
        self.held = join_samples(held, taken, self.task.part.model)
        if len(self.held) == WARM_UP:
            iteration = self._fit(self.held, ROUGH)
            self.run, self.held, self.age = iteration.run, None, WARM_UP
            self._refresh(iteration.design, force=True)
        return samples[room:]

    def _fit(self, samples: Samples, tolerance: float) -> Iteration:
        iteration = Iteration(
            self.task, self.run, self.design, tolerance, monitored=self._monitored
        )
        steps = self.task.part.steps(samples)
        while not iteration.done:
            iteration.begin()
            iteration.feed(samples, steps)
            iteration.end()
        return iteration

    def _stream(self, samples: Samples) -> Samples:
        task, run = self.task, self.run
        # A new warm-up wastes the chunk's other steps, so chunks grow with the time since the last.
        chunk = samples[: min(16 * max(self.age, WARM_UP), task.part.chunk_rows)]
        steps, first, count = task.part.steps(chunk), run.count + 1, len(chunk)
        intake, reason = Intake(task, run, steps, gated=True, live=True), FINISHED
        while reason == FINISHED and (start := intake.taken) < count:
            reason, design = self._advance(intake, count)
            if task.window:
                run.slide(task, chunk[start:], intake.trace.between(start, intake.taken), design)
            if reason == FINISHED and self.age == self.due:
                self._refresh(design, force=False)
        taken = intake.taken
        if self._monitored:
            run.monitor.observe(steps, intake.trace.between(0, taken), first)
        if reason == CHANGED:
            self.age = run.let_go(design)
            self._refresh(design, force=True)
        elif reason == USELESS_WEIGHTS:
            self.held = samples[np.array([taken])]
            if intake.trace.restarted[taken]:
                self.held.interval[0] = np.nan
            taken += 1
        return samples[taken:]

    def _advance(self, intake: Intake, count: int) -> tuple[int, Design]:
        """Go on until a refresh is due here. Return why that stopped, and the latest design."""
        task, design, start, wait = self.task, self.design, intake.taken, self.due - self.age
        assert design is not None
        waits = task.rows_between_checkpoints // wait
        if wait == self._longest_wait and waits and task.cone.separate and not task.window:
            # From here on the refreshes are regular, and so frequent that the kernel makes them.
            design = self.design = Design(*(each.copy() for each in design))
            reason = intake.advance_refreshing(design, min(start + waits * wait, count), wait)
            self.due += max(intake.taken - start - 1, 0) // wait * wait
        else:
            reason = intake.advance(design, min(start + wait, count))
        self.age += intake.taken - start
        return reason, design

    def _refresh(self, design: Design, *, force: bool) -> None:
        task, run = self.task, self.run
        if run.changes:
            run.changes.judge(run.sums, self.age, run.changed_at)
        self.design = refreshed(task, run.sums, design, force=force)
        if self.design.weights is not design.weights:
            run.adopt(task, self.design)
        if run.changes:
            run.changes.prepare(run.sums, design, self.design, run.count, run.changed_at)
        self.due = self.age + self._wait()

    def _wait(self) -> int:
        """How many samples may pass before the next refresh."""
        growth = _EARLY_GROWTH if self.age < _LATE else _LATE_GROWTH
        return int(min(max(self.age // growth, _LEAST_WAIT), self._longest_wait))


def merge(task: Task, parts: list[OnePass]) -> OnePass:
    """Go on as one problem, once samples bring matrices that may couple the parts.

    The sums carry over. The filters do not: the next sample must be marked as a restart.
    """
    merged = OnePass(task)
    run = merged.run
    for one in parts:
        done, part = one.current(), one.task.part
        run.count = done.count
        run.gate[part.channels], run.changed_at[part.parameters] = done.gate, done.changed_at
        run.monitor.take_over(done.monitor, part.channels)
        for whole, own in [(run.sums, done.sums), (run.window_sums, done.window_sums)]:
            if whole and own:
                for target, source in zip(whole[:-1], own[:-1], strict=True):
                    target[np.ix_(*[part.parameters] * source.ndim)] = source
                whole.counts[:] = max(whole.counts.tolist(), own.counts.tolist())
    return merged
