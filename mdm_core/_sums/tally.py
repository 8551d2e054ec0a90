"""One part's running state, and the single path by which samples enter it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from mdm_core._arrays import Fields, Floats, Ints, copied, fill_from
from mdm_core._cancel import checkpoint
from mdm_core._errors import SpecError
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._steps.parts import Part, Steps
from mdm_core._sums.cone import Cone
from mdm_core._sums.kernel import step_taker
from mdm_core._sums.least_squares import Design, Sums, new_sums
from mdm_core._sums.monitor.monitor import Monitor
from mdm_core._sums.spread import Spread, spread_from, with_steps
from mdm_core._sums.unbounded.filter import Filter, Step, new_filter, step_sizes, with_present_names
from mdm_core._sums.unbounded.gate import new_gate
from mdm_core._sums.unbounded.jumps import JUMPS
from mdm_core._sums.unbounded.recursion import FINISHED, Rules, Trace, new_trace
from mdm_core._sums.weights.changes import Changes
from mdm_core._sums.weights.refresh import SCHEDULE, Parameters, new_scratch
from mdm_core._sums.weights.reweigh import reweigh
from mdm_core._sums.windowed.sliding import add_windows

_NO_SCHEDULE = np.zeros(0, SCHEDULE)
_NO_SCALE = np.zeros(0)
_CHANGED_IN_PLACE = ("filter", "sums", "gate", "jumps", "changes", "changed_at", "window_sums")


@dataclass(frozen=True, eq=False)
class Task:
    """A part, and how its parameters are to be estimated."""

    part: Part
    window: int | None = None  # None when unbounded
    efficient: bool = True
    reject: bool = False
    decay: float = 1.0
    adaptive: bool = False  # whether to forget the past where the noise is seen to change
    restart_at_steps: bool = False  # whether to keep even small steps out of the sums

    def __post_init__(self) -> None:
        if self.adaptive and self.window:
            raise SpecError(
                'half_life: "auto" needs the efficient method with an unbounded window. Leave out '
                "`method` and `window`, or give the half-life as a number of samples."
            )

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

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.part.known, self.cone.sign, self.unit_weights)

    @cached_property
    def rows_between_checkpoints(self) -> int:
        """As many as take about a tenth of a second while the gains are computed afresh."""
        (m, n), p = self.part.model.H.shape, len(self.part.known)
        return max(300_000_000 // ((p + 1) * (p + 2) * (n + m) ** 3), 1)

    def design(self, weights: Floats, centre: Floats) -> Design:
        return Design(weights, self.cone.level(weights), centre)

    def as_stream(self, adaptive: bool) -> Self:
        """Without a window. It is the same task if it can be, with all that it has worked out."""
        same = not self.window and adaptive == self.adaptive
        return self if same else replace(self, window=None, adaptive=adaptive)

    def no_samples(self) -> Samples:
        m, k = len(self.part.model.H), self.part.model.known_inputs
        return Samples(np.empty((0, m)), np.empty((0, k)), np.empty(0), {})


@dataclass(eq=False)
class Tally:
    """All that is kept of the samples so far.

    The unbounded recursion runs for every method. Beside a sliding window it still supplies the
    design weights, the outlier gate, the checks on the model, and a benchmark for the window.
    """

    task: Task
    filter: Filter
    sums: Sums
    gate: Any
    jumps: Any
    changes: Changes | None  # if the task is adaptive
    changed_at: Ints  # (p,), the sample at which each parameter last changed, or 0
    monitor: Monitor
    window_sums: Sums | None
    tail: Samples  # the last L − 1 samples, as the gate left them
    count: int = 0  # samples taken in
    # In a fit, −2 log-likelihood of the residues at the design weights, less a constant.
    deviance: float = 0.0
    spread: Spread | None = None  # with tracks; it is replaced, and never changed
    record: Sequence[Samples] = ()  # kept only for the method that has no running sums

    @classmethod
    def empty(cls, task: Task) -> Self:
        (m, n), p = task.part.model.H.shape, len(task.part.known)
        return cls(
            task=task,
            filter=new_filter(n, p),
            sums=new_sums(p),
            gate=new_gate(m),
            jumps=np.zeros(m, JUMPS),
            changes=Changes(task.part.known) if task.adaptive else None,
            changed_at=np.zeros(p, np.int64),
            monitor=Monitor(task.part, task.decay),
            window_sums=new_sums(p) if task.window else None,
            tail=task.no_samples(),
        )

    @property
    def part(self) -> Part:
        return self.task.part

    def _arrays(self) -> Fields:
        """Those of fixed size."""
        arrays = {"filter": self.filter.fields(), "sums": self.sums._asdict(), "gate": self.gate}
        if self.changes:
            arrays |= {"changes": self.changes.fields(), "changed_at": self.changed_at}
        return arrays | ({"window_sums": self.window_sums._asdict()} if self.window_sums else {})

    def fields(self) -> Fields:
        more = {"tail": self.tail.fields()} if self.window_sums else {}
        # Few streams have a jump, or far readings that may yet prove to be one.
        if any(self.jumps[k].any() for k in ("count", "step")) or self.gate["exceedances"].any():
            more |= {"jumps": self.jumps}
        more |= {"spread": self.spread.fields()} if self.spread else {}
        count = np.array(self.count)
        return {"count": count, "monitor": self.monitor.fields(), **self._arrays(), **more}

    def restore(self, stored: Fields) -> None:
        stored = stored | {"filter": with_present_names(stored["filter"])}
        fill_from(stored, self._arrays() | {"jumps": self.jumps})
        self.count = int(stored["count"])
        self.monitor.restore(stored["monitor"])
        if "tail" in stored:
            self.tail = Samples.from_fields(stored["tail"])
        if "spread" in stored:
            self.spread = spread_from(stored["spread"], len(self.changed_at))

    def copy(self) -> Self:
        """The monitor is shared, since most copies are for passes that never feed it."""
        own = {name: copied(getattr(self, name)) for name in _CHANGED_IN_PLACE}
        return type(self)(**vars(self) | own)

    def adopt(self, design: Design) -> None:
        """Prepare for samples under new design weights."""
        if not self.count:
            return
        self.filter.status["steady"] = 0
        task, memory = self.task, new_scratch(len(design.level))
        # With forgetting, a quieter present may as well take over early.
        both_ways = task.decay == 1 and not task.adaptive
        for sums in (self.sums, self.window_sums if task.efficient else None):
            if sums:
                reweigh(sums, design.level, task.part.known, both_ways, memory)

    def forget_changed(self, design: Design) -> int:
        """Answer the detectors' alarm. Return how many samples the change has lasted."""
        assert self.changes
        self.filter.xi[:], self.filter.C[:] = 0.0, 0.0  # they hold the old noise too
        self.monitor.forget()
        self.spread = None
        return self.changes.forget_changed(self.sums, design, self.count, self.changed_at)

    @property
    def has_changed(self) -> bool:
        return bool(self.changed_at.any() or (self.changes and self.changes.in_doubt))

    def take(
        self, steps: Steps, design: Design, *, gated: bool, scale: Floats | None = None
    ) -> Trace:
        """Run the unbounded recursion over all the steps under one design."""
        intake = Intake(self, steps, scale, gated=gated, live=False)
        intake.advance(design, len(steps.z))
        return intake.trace

    def add_shapes(self, samples: Samples, trace: Trace, first: int, design: Design) -> None:
        """Give the traced samples to the sums behind `moments`, if the spec asks for them."""
        if shapes := self.monitor.shapes:
            shapes.add(screened(samples, trace), trace.rejected, first, design.weights)

    def slide(self, samples: Samples, trace: Trace, design: Design) -> None:
        """Move the sliding window over the samples that the recursion has just traced."""
        task = self.task
        assert task.window and self.window_sums
        if not len(trace.scores):
            return
        samples = join_samples([self.tail, screened(samples, trace)], task.part.model)
        add_windows(
            self.window_sums, task.part, samples, task.window, task.efficient, design, task.decay
        )
        self.tail = samples[np.arange(max(len(samples) - task.window + 1, 0), len(samples))]


class Intake:
    """Steps on their way into a tally, a stretch at a time, with new design weights for each."""

    def __init__(
        self, tally: Tally, steps: Steps, scale: Floats | None, *, gated: bool, live: bool
    ) -> None:
        task, m, (_, n, k), p = tally.task, steps.z.shape[1], steps.G.shape, len(tally.changed_at)
        self.trace, self.taken = new_trace(steps, p), 0
        self._tally, self._track = tally, steps.track
        step, first = Step.zeros(*step_sizes(n, m, p, k)), tally.count + 1
        detectors = tally.changes.detectors.memory if tally.changes else np.empty(0)
        scale = _NO_SCALE if scale is None else np.array(scale)
        rules = Rules(task.decay, gated, task.reject, task.restart_at_steps, live, first, scale)
        state = tally.filter.memory, step.memory, step.sizes, tally.sums, tally.gate, tally.jumps
        job = detectors, steps, rules, self.trace, task.parameters, new_scratch(p)
        self._take = partial(step_taker(n, p, m), *state, *job)

    def advance(self, design: Design, stop: int, schedule: Any = _NO_SCHEDULE) -> int:
        """Go on as far as step `stop`. Return FINISHED, or why the recursion stopped short.

        Args:
            schedule: by which the kernel is to refresh `design`. Both are changed in place.
        """
        reason, tally = FINISHED, self._tally
        while reason == FINISHED and (start := self.taken) < stop:
            checkpoint()
            until = min(stop, start + tally.task.rows_between_checkpoints)
            self.taken, reason, deviance = self._take(schedule, design, start, until)
            tally.count += self.taken - start
            tally.deviance += deviance
            if len(self._track):
                track, g = self._track[start : self.taken], self.trace.g[start : self.taken]
                tally.spread = with_steps(tally.spread, track, g, tally.task.decay)
        return reason


def screened(samples: Samples, trace: Trace) -> Samples:
    """Return the traced samples without the readings that the gate rejected."""
    samples = samples[: len(trace.scores)]
    interval = np.where(trace.restarted, np.nan, samples.interval)
    return replace(samples, z=np.where(trace.rejected, np.nan, samples.z), interval=interval)
