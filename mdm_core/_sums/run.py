"""One part's running state, and the single path by which samples enter it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mdm_core._arrays import Fields, Floats, Ints, fill_from
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._steps.parts import Part
from mdm_core._steps.steps import Steps
from mdm_core._sums.cone import Cone
from mdm_core._sums.least_squares import Design, Sums, new_sums, reweigh
from mdm_core._sums.monitor.monitor import Monitor
from mdm_core._sums.unbounded.gains import Filter, new_filter, new_gains
from mdm_core._sums.unbounded.gate import new_gate
from mdm_core._sums.unbounded.recursion import Rules, Trace, new_trace, new_vectors, run_unbounded
from mdm_core._sums.windowed.sliding import add_windows


@dataclass(frozen=True, eq=False)
class Task:
    """A part, and how its parameters are to be estimated."""

    part: Part
    window: int | None = None  # None when unbounded
    efficient: bool = True
    reject: bool = False
    decay: float = 1.0
    adaptive: bool = False  # whether to let go of the past where the noise is seen to change

    @cached_property
    def cone(self) -> Cone:
        return Cone(self.part.BQ, self.part.BR, self.part.known)

    @cached_property
    def unit_weights(self) -> Floats:
        """For each parameter, the size at which it adds about 1 to a covariance in one step."""
        part = self.part
        Q = part.moves_over(part.usual_interval)[0].Q[0]
        size = np.abs(Q).max(axis=(1, 2), initial=0) + np.abs(part.R).max(axis=(1, 2))
        return 1 / np.where(size > 1e-150, size, 1.0)

    def design(self, weights: Floats, centre: Floats) -> Design:
        return Design(weights, self.cone.level(weights), centre)

    def no_samples(self) -> Samples:
        model = self.part.model
        return Samples(
            np.empty((0, len(model.H))), np.empty((0, model.known_inputs)), np.empty(0), {}
        )


@dataclass(eq=False)
class Run:
    """All that is kept of the samples so far.

    The unbounded recursion runs for every method. Beside a sliding window it still supplies the
    design weights, the outlier gate, the checks on the model, and a benchmark for the window.
    """

    count: int  # samples taken in
    filter: Filter
    sums: Sums
    gate: Any
    monitor: Monitor
    window_sums: Sums | None
    tail: Samples  # the last L − 1 samples, as the gate left them
    changed_at: Ints  # (p,), the sample at which each parameter last changed, or 0
    # −2 log-likelihood of the residues at the design weights, less a constant. It is not stored.
    deviance: float = 0.0

    @classmethod
    def empty(cls, task: Task) -> Self:
        m, n = task.part.model.H.shape
        p = len(task.part.known)
        window_sums = new_sums(p) if task.window else None
        monitor = Monitor(task.part, task.decay)
        return cls(
            0,
            new_filter(n, p),
            new_sums(p),
            new_gate(m),
            monitor,
            window_sums,
            task.no_samples(),
            np.zeros(p, np.int64),
        )

    def _arrays(self) -> Fields:
        """Those of fixed size."""
        arrays = {"filter": self.filter._asdict(), "sums": self.sums._asdict(), "gate": self.gate}
        return arrays | ({"window_sums": self.window_sums._asdict()} if self.window_sums else {})

    def fields(self) -> Fields:
        tail = {"tail": self.tail.fields()} if self.window_sums else {}
        count = np.array(self.count)
        return {"count": count, "monitor": self.monitor.fields(), **self._arrays(), **tail}

    def restore(self, stored: Fields) -> None:
        fill_from(stored, self._arrays())
        self.count = int(stored["count"])
        self.monitor.restore(stored["monitor"])
        if "tail" in stored:
            self.tail = Samples.from_fields(stored["tail"])

    def copy(self) -> Self:
        def copied(group: Any) -> Any:
            return group and group._make(array.copy() for array in group)

        groups = copied(self.filter), copied(self.sums)
        gate, monitor = self.gate.copy(), self.monitor.copy()
        return type(self)(
            self.count,
            *groups,
            gate,
            monitor,
            copied(self.window_sums),
            self.tail,
            self.changed_at.copy(),
            self.deviance,
        )

    def adopt(self, task: Task, design: Design) -> None:
        """Prepare for samples under new design weights."""
        self.filter.status["steady"] = 0
        for sums in (self.sums, self.window_sums if task.efficient else None):
            if sums:  # With forgetting, a quieter present may as well take over early.
                reweigh(sums, design.level, task.part.known, both_ways=task.decay == 1)

    def take(self, task: Task, steps: Steps, design: Design, *, gated: bool, live: bool) -> Trace:
        """Run the unbounded recursion, and return the trace of the steps that it took.

        If it stopped early, `restarted` has one more entry: that of the step it stopped at.
        """
        (count, m), (_, n, k), p = steps.z.shape, steps.G.shape, len(design.weights)
        trace, rules = new_trace(count, m), Rules(task.decay, gated, task.reject, live)
        work = new_gains(n, m, p, k), new_vectors(n, m, p), trace
        first = self.count + 1
        taken = run_unbounded(self.filter, self.sums, self.gate, steps, first, design, rules, *work)
        trace = Trace(
            trace.scores[:taken],
            trace.rejected[:taken],
            trace.restarted[: taken + 1],
            trace.deviance,
        )
        self.deviance += trace.deviance[0]
        self.count += taken
        return trace

    def slide(self, task: Task, samples: Samples, trace: Trace, design: Design) -> None:
        """Move the sliding window over the samples that `take` has just traced."""
        assert task.window and self.window_sums
        if not len(trace.scores):
            return
        samples = join_samples(self.tail, screened(samples, trace), task.part.model)
        add_windows(
            self.window_sums, task.part, samples, task.window, task.efficient, design, task.decay
        )
        self.tail = samples[np.arange(max(len(samples) - task.window + 1, 0), len(samples))]


def screened(samples: Samples, trace: Trace) -> Samples:
    """Return the traced samples without the readings that the gate rejected."""
    samples = samples[: len(trace.scores)]
    interval = np.where(trace.restarted[: len(samples)], np.nan, samples.interval)
    return replace(samples, z=np.where(trace.rejected, np.nan, samples.z), interval=interval)
