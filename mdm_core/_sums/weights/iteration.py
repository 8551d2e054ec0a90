"""Passes over the same samples until the design weights equal the estimate.

With an unbounded window this is Fisher scoring, and its limit is restricted maximum likelihood
under the constraint that Q and R are positive semidefinite.
"""

from typing import Self

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._inputs.samples import Samples
from mdm_core._steps.parts import Steps
from mdm_core._sums.least_squares import Design, Sums
from mdm_core._sums.tally import Tally, Task, screened
from mdm_core._sums.unbounded.recursion import Trace
from mdm_core._sums.weights.design import first_design, guess, lifted

EXACT, ROUGH = 1e-5, 3e-2  # tolerances, in standard errors
# Past this much work, in samples times states times parameters, a pass is too costly to spend on
# digits that no error bar shows. So the tolerance grows with the work, as far as ROUGH.
_CHEAP, _COSTLY = 4000, 150_000
_WORTH_STRETCHING, _LONGEST = 1.5, 4.0  # times its own length, for the step of a costly pass
_NEAR, _PINNED = 0.3, 0.015  # a step in standard errors, and as a share of the weights
_MAX_PASSES = 100
_UNGATED_PASSES = 2  # the gate needs weights of the right size
_SCREENING_PASSES = 6
_GAUSSIAN_QUARTILE = 1.323  # the upper one, of a squared score


class _Weights:
    """One sequence of weights on its way to the fixed point."""

    def __init__(self, task: Task, design: Design, tolerance: float, passes: int = 0) -> None:
        self._task, self.tolerance = task, tolerance
        self.design, self.passes = design, passes
        self._move: Floats | None = None
        self._damping, self._shortest, self._stalled = 1.0, float("inf"), 0

    def advance(self, sums: Sums, *, may_stop: bool) -> bool:
        """Return True if the pass that gave `sums` is the last; otherwise move the weights."""
        task, weights = self._task, self.design.weights
        self.passes += 1
        # Only what the data cannot tell from zero is held off the boundary, and ever less so.
        share = max(0.5 * 10.0 ** min(0, 2 - self.passes), 1e-7)
        estimate = guess(task, sums, share)
        clear = np.abs(estimate.value) * (self.passes > 2) * task.cone.separate
        target = lifted(task, estimate, np.maximum(share * estimate.error - clear, 0))
        move = target - weights
        length = float(np.sqrt(abs(move @ sums.gram @ move) / 2))
        on_its_way = length < 0.9 * self._shortest or self._damping > 1
        self._stalled = 0 if on_its_way else self._stalled + 1
        self._shortest = min(self._shortest, length)
        # Round-off, or a reading on the edge of the gate, can keep the weights from settling.
        stalled = self._stalled >= (4 if length < ROUGH else 12)
        work = sums.counts[1] * len(task.part.model.F) * len(weights)
        costly = work > _COSTLY
        tolerance = max(self.tolerance, min(EXACT * (work / _CHEAP) ** 2, ROUGH))
        held = share > tolerance and (share * estimate.error > clear)[task.cone.sign != 0].any()
        # Under a right model, scoring converges all but quadratically once the data pins every
        # weight to a few per cent, and this pass's own step finishes the job. Needing more passes
        # to get there is the mark of a wrong model.
        pinned = length < _NEAR and (np.abs(move) <= _PINNED * self.design.level).all()
        early = self.passes <= _UNGATED_PASSES + 2
        arrived = (not length > tolerance or (costly and pinned and early)) and not held
        if may_stop and (arrived or stalled or self.passes >= _MAX_PASSES):
            return True
        self._damp(move, sums.gram, _LONGEST if task.cone.separate and costly else 1.0)
        blend = (1 - self._damping) * weights + self._damping * target
        if self._damping > 1:  # going past the target must not take a variance near zero
            blend = task.cone.sign * np.maximum(task.cone.sign * blend, np.abs(target) / 2)
        self.design = task.design(np.where(task.cone.free, blend, weights), estimate.raw)
        return False

    def _damp(self, move: Floats, gram: Floats, longest: float) -> None:
        """Scale the step by the secant rule: under a wrong model scoring overshoots, or creeps."""
        last, self._move = self._move, move
        if last is not None and self.passes > 3 and (size := last @ gram @ last) > 0:
            ratio = float(move @ gram @ last / size)
            scale = self._damping / max(1 - ratio, 0.5)
            self._damping = max(min(scale, longest if scale > _WORTH_STRETCHING else 1.0), 0.02)


class Iteration:
    """Call `begin`, `feed` with every chunk in order, and `end`, until `done`.

    The unbounded recursion converges first. A sliding window then joins, with its own weights.
    """

    def __init__(
        self,
        start: Tally,
        design: Design | None,
        tolerance: float,
        *,
        record: bool = False,
        monitored: bool = True,
        budget: float = np.inf,
    ) -> None:
        """Go on from `start`, which stays as it is.

        Args:
            record: keep the last pass's samples.
            monitored: feed the tally's monitor with the last pass.
            budget: bytes in which to keep a pass until it is known to be the last. A longer one
                is run once more for the monitor.
        """
        self._monitored, self._budget, self._replay = monitored, budget, False
        self._start, self._tolerance, self._record = start, tolerance, record
        self.task = task = start.task
        self._main = _Weights(
            task, design or first_design(task), ROUGH if task.window else tolerance
        )
        self._window: _Weights | None = None
        self._units = np.ones(len(start.gate))
        self.tally, self.done = start, False

    @property
    def design(self) -> Design:
        return self._main.design

    def start_from(self, sums: Sums, design: Design) -> None:
        """Let sums that were made elsewhere, lately under `design`, stand for the first passes."""
        self._main.design, self._main.passes = design, _UNGATED_PASSES
        self._main.advance(sums, may_stop=False)
        # That step was no step of scoring, so the later ones are not to be judged by it.
        self._main = _Weights(self.task, self.design, self._main.tolerance, self._main.passes)

    def finish_with(self, tally: Tally, design: Design) -> None:
        """Take a tally that was made elsewhere as the last pass."""
        self.tally, self._main.design, self.done = tally, design, True

    def converge_on(self, samples: Samples, steps: Steps) -> Self:
        """Make all the passes over a record of one chunk."""
        while not self.done:
            self.begin()
            self.feed(samples, steps)
            self.end()
        return self

    def begin(self) -> None:
        self.tally = tally = self._start.copy()
        if self._replay:
            tally.monitor = tally.monitor.copy()
        tally.adopt(self.design)
        # The start's ξ and C have the scale of other weights, and would swamp these samples'.
        tally.filter.xi[:], tally.filter.C[:] = 0.0, 0.0
        tally.gate["unit"], tally.gate["power"], tally.gate["exceedances"] = self._units, 1.0, 0
        self._scores: Floats | None = None
        self._traced: list[tuple[Samples, Steps, Trace, int]] = []
        self._size = 0

    def feed(self, samples: Samples, steps: Steps) -> None:
        gated, first = self._main.passes >= _UNGATED_PASSES, self.tally.count + 1
        trace = self.tally.take(steps, self.design, gated=gated, scale=samples.scale)
        self._size += steps.nbytes
        if self._replay:
            self._observe(samples, steps, trace, first)
        elif self._monitored and self._size <= self._budget:
            self._traced.append((samples, steps, trace, first))
        if self._scores is None:
            self._scores = trace.scores
        if self._window:
            self.tally.slide(samples, trace, self._window.design)
            if self._record:
                self.tally.record = [*self.tally.record, screened(samples, trace)]

    def end(self) -> None:
        if self._replay:
            self.done = True
        elif self._is_last_pass():
            self._replay = self._monitored and self._size > self._budget
            self.done = not self._replay
            if self.done:
                self.tally.monitor = self.tally.monitor.copy()
                for traced in self._traced:
                    self._observe(*traced)
        self._traced = []

    def _observe(self, samples: Samples, steps: Steps, trace: Trace, first: int) -> None:
        self.tally.monitor.observe(steps, trace, first)
        self.tally.add_shapes(samples, trace, first, self.design)

    def _is_last_pass(self) -> bool:
        """If it is not, prepare the next."""
        task, tally = self.task, self.tally
        if self._window and tally.window_sums:
            return not task.efficient or self._window.advance(tally.window_sums, may_stop=True)
        final = self._main.passes >= _UNGATED_PASSES and bool((self._units == 1).all())
        if not self._main.advance(tally.sums, may_stop=final):
            self._screen()
        elif task.window:
            self._window = _Weights(task, self.design, self._tolerance, self._main.passes)
        else:
            return True
        return False

    def _screen(self) -> None:
        """Narrow the gate for a few passes if most scores are tiny: spikes hide each other."""
        self._units = np.ones(len(self._units))
        screening = 0 <= self._main.passes - _UNGATED_PASSES < _SCREENING_PASSES
        if not (self.task.reject and screening) or self._scores is None:
            return
        for c, scores in enumerate(self._scores.T[: len(self._units)]):
            squares = np.sort(scores[~np.isnan(scores)] ** 2)
            if len(squares) >= 12 and (quartile := squares[3 * len(squares) // 4]) > 0:
                self._units[c] = min(1.0, 4 * quartile / _GAUSSIAN_QUARTILE)
