"""One pass over a stream in constant memory, with design weights that follow the estimate.

Every decision depends on the samples alone, so the result does not depend on their batching.
"""

import numpy as np

from mdm_core._arrays import Fields
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._sums.least_squares import Design
from mdm_core._sums.run import Run, Task
from mdm_core._sums.weights.design import refreshed
from mdm_core._sums.weights.iteration import EXACT, ROUGH, Iteration

WARM_UP = 256  # samples that are held and fitted by iteration
# Weights are refreshed each time the count has grown by 1/8, and by 1/4 once they are well known.
_EARLY_GROWTH, _LATE_GROWTH, _LATE = 8, 4, 4096
_REFRESHES_PER_HALF_LIFE = 4


class OnePass:
    """One part of a stream.

    It warms up at the start, and again whenever its weights prove useless: a channel shows noise
    for the first time, or readings keep failing the gate.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.run = Run.empty(task)
        self.design: Design | None = None
        self.held: Samples | None = task.no_samples()  # None outside a warm-up
        self.age = 0  # samples since the last warm-up began
        self.due = 0  # the age of the next refresh
        self._fitted: Run | None = None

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
        iteration = Iteration(self.task, self.run, self.design, tolerance)
        steps = self.task.part.steps(samples)
        while not iteration.done:
            iteration.begin()
            iteration.feed(samples, steps)
            iteration.end()
        return iteration

    def _stream(self, samples: Samples) -> Samples:
        task, design = self.task, self.design
        assert design is not None
        chunk = samples[: min(self.due - self.age, task.part.chunk_rows)]
        steps, first = task.part.steps(chunk), self.run.count + 1
        trace = self.run.take(task, steps, design, gated=True, live=True)
        self.run.monitor.observe(steps, trace, first)
        if task.window:
            self.run.slide(task, chunk, trace, design)
        taken = len(trace.scores)
        self.age += taken
        if taken < len(chunk):
            self.held = samples[np.array([taken])]
            self.held.interval[trace.restarted[taken:]] = np.nan
            return samples[taken + 1 :]
        if self.age == self.due:
            self._refresh(design, force=False)
        return samples[taken:]

    def _refresh(self, design: Design, *, force: bool) -> None:
        task = self.task
        self.design = refreshed(task, self.run.sums, design, force=force)
        if self.design.weights is not design.weights:
            self.run.adopt(task, self.design)
        wait = self.age // (_EARLY_GROWTH if self.age < _LATE else _LATE_GROWTH)
        if task.decay < 1:
            wait = min(
                wait, max(int(np.log(0.5) / np.log(task.decay) / _REFRESHES_PER_HALF_LIFE), 8)
            )
        self.due = self.age + wait


def merge(task: Task, parts: list[OnePass]) -> OnePass:
    """Go on as one problem, once samples bring matrices that may couple the parts.

    The sums carry over. The filters do not: the next sample must be marked as a restart.
    """
    merged = OnePass(task)
    run = merged.run
    for one in parts:
        done, part = one.current(), one.task.part
        run.count = done.count
        run.gate[part.channels] = done.gate
        run.monitor.take_over(done.monitor, part.channels)
        for whole, own in [(run.sums, done.sums), (run.window_sums, done.window_sums)]:
            if whole and own:
                for target, source in zip(whole[:-1], own[:-1], strict=True):
                    target[np.ix_(*[part.parameters] * source.ndim)] = source
                whole.counts[:] = max(whole.counts.tolist(), own.counts.tolist())
    return merged
