"""A subsystem's passes over a record: forward until its spikes and jumps are known, then back."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from mdm_core._arrays import Floats, Ints
from mdm_core._cancel import checkpoint
from mdm_core._filtering.backward import StepBack, smooth_chunk
from mdm_core._filtering.belief import Belief
from mdm_core._filtering.forward import GATE, JUMP, LIMIT, REJECTED, Chunk, History, filter_chunk
from mdm_core._filtering.subsystem import Subsystem

_WINDOWS = (4, 16, 64)  # readings on each side; they show jumps of 4, 2 and 1 standard deviations
# Q is divided by 8 at a time, and at last by √8. Within a factor of 1.7 of the best Q, a smoother's
# error is as good as least, and its variance within 25% of honest.
_STEP = 8.0
_LEAST_SEARCH = 512.0  # jumps show only once Q is small, so a first step for the worse says little
_CHANCE = 1.0  # of deviance; it stops Q well short of zero, where the band would be too narrow
_LOOK = 20_000  # samples
_MEDIAN_SIZE = 0.6745  # of a standard normal number
_NO_GATE = np.zeros(0, GATE)


class Forward(NamedTuple):
    """A finished pass of the filter. Only each chunk's start is kept, so memory stays small."""

    subsystem: Subsystem
    marks: Any  # (N, m)
    predicted: Floats  # (N, 2, m), each reading's prediction and its standard deviation
    starts: list[tuple[int, History]]

    @property
    def scores(self) -> Floats:
        """(N, m), the normalised innovations. NaN without a reading or a prediction."""
        mean, std = self.predicted[:, 0], self.predicted[:, 1]
        return np.where((std > 0) & (std < np.inf), (self.subsystem.z - mean) / std, np.nan)

    @property
    def deviance(self) -> float:
        """−2 log likelihood. A spike or a jump costs as much as a score at the limit."""
        scores, total = self.scores, LIMIT**2 * np.count_nonzero(self.marks & (REJECTED | JUMP))
        for c, read in enumerate(~np.isnan(self.subsystem.z.T)):
            used = ~np.isnan(scores[:, c]) & (self.marks[:, c] & REJECTED == 0)
            if used.any():
                each = scores[used, c] ** 2 + 2 * np.log(self.predicted[used, 1, c])
                total += each.mean() * np.count_nonzero(read)
        return float(total)


class Passes:
    def __init__(self, advance: Callable[[int], object]) -> None:
        """`advance` is told of each chunk's number of samples."""
        self._advance = advance

    def plain(self, subsystem: Subsystem) -> Forward:
        return self._forward(subsystem, np.zeros(subsystem.z.shape, np.uint8), _NO_GATE)

    def robust(self, subsystem: Subsystem) -> Forward:
        """Leave out the spikes and open the state at the jumps."""
        no_marks, units = np.zeros(subsystem.z.shape, np.uint8), np.ones(subsystem.z.shape[1])
        best = self._forward(subsystem, no_marks.copy(), _gate(units))
        # Under a Q or an R that is too small every reading looks wild, though none stands out.
        units = np.array([_spread(own[~np.isnan(own)]) for own in best.scores.T]) ** 2
        if (units > 2).any():
            best = self._forward(subsystem, no_marks, _gate(units))
        for window in _WINDOWS:
            marks = best.marks & JUMP
            for c, scores in enumerate(best.scores.T):
                marks[_shifts(scores, best.marks[:, c], window), c] = JUMP
            if np.count_nonzero(marks) > np.count_nonzero(best.marks & JUMP):
                trial = self._forward(subsystem, marks, _gate(units))
                best = min(best, trial, key=lambda one: one.deviance)
        return best

    def between_jumps(self, subsystem: Subsystem) -> Forward:
        """A plain filter's Q pays for the jumps. This one takes them at once, and may need less."""
        best = self.robust(subsystem)
        if not (best.marks & JUMP).any() and len(subsystem.z) > _LOOK:
            # Jumps that Q hides altogether are frequent, so the record's start shows them.
            start = replace(subsystem, samples=subsystem.samples[:_LOOK])
            if not (self.between_jumps(start).marks & JUMP).any():
                return best
        lowest, chosen = best.deviance, 1.0

        def consider(factor: float) -> None:
            nonlocal best, lowest, chosen
            trial = self.robust(subsystem.calmer(factor))
            if (trial.marks & JUMP).any() and trial.deviance < lowest - _CHANCE:
                best, lowest, chosen = trial, trial.deviance, factor

        factor = 1.0
        while factor < _LEAST_SEARCH or factor == chosen:
            consider(factor := factor * _STEP)
        for factor in (chosen * _STEP**0.5, chosen / _STEP**0.5) if chosen > 1 else ():
            consider(factor)
        return best

    def _forward(self, subsystem: Subsystem, marks: Any, gate: Any) -> Forward:
        count, m = subsystem.z.shape
        done = Forward(subsystem, marks, np.empty((count, 2, m)), [])
        start, state = 0, subsystem.first_belief()
        while start < count:
            done.starts.append((start, state))
            stop = min(start + subsystem.chunk_rows, count)
            history = self._filter(done, subsystem.chunk(start, stop), start, state, gate)
            # A run of wild readings that the chunk cuts short is judged with the next one.
            pending = gate["run_start"][(gate["run"] > 0) & (gate["run_start"] > 0)]
            rows = int(pending.min()) if len(pending) and stop < count else stop - start
            gate["run"] = 0
            start, state = start + rows, History._make(part[rows].copy() for part in history)
        return done

    def _filter(
        self, forward: Forward, chunk: Chunk, start: int, state: History, gate: Any
    ) -> History:
        checkpoint()
        count, n = len(chunk.z), len(state.x)
        history = History._make(np.empty((count + 1, *part.shape), part.dtype) for part in state)
        for part, first in zip(history, state, strict=True):
            part[0] = first
        rows, belief = slice(start, start + count), Belief.zeros(n, 1, 2 * n)
        marks, predicted, scratch = forward.marks[rows], forward.predicted[rows], np.empty((n, n))
        filter_chunk(chunk, marks, gate, history, predicted, belief.memory, belief.sizes, scratch)
        self._advance(count)
        return history

    def backward(self, forward: Forward) -> Iterator[tuple[slice, Floats]]:
        """Yield the chunks, the last one first, with what `smooth_chunk` gives of each."""
        subsystem, n = forward.subsystem, len(forward.starts[0][1].x)
        beliefs = [Belief.zeros(size, 1, 2 * n) for size in (n, n, 2 * n)]
        memories = tuple(space.memory for space in (*beliefs, StepBack.zeros(n, 2 * n)))
        stop, width = len(subsystem.z), len(subsystem.states) + len(subsystem.channels)
        for start, state in reversed(forward.starts):
            chunk, out = subsystem.chunk(start, stop), np.empty((stop - start, 2, 2, width))
            history = self._filter(forward, chunk, start, state, _NO_GATE)
            marks, is_last = forward.marks[start:stop], stop == len(subsystem.z)
            smooth_chunk(chunk, marks, history, is_last, subsystem.signal_states, out, memories)
            yield slice(start, stop), out
            stop = start


def _gate(units: Floats) -> Any:
    gate = np.zeros(len(units), GATE)
    gate["unit"], gate["power"] = units, 1.0
    return gate


def _spread(values: Floats) -> float:
    """The standard deviation that outliers do not move, or 1 if that is more."""
    return max(float(np.median(np.abs(values))) / _MEDIAN_SIZE, 1.0) if len(values) > 16 else 1.0


def _shifts(scores: Floats, marks: Any, window: int) -> Ints:
    """Return where one channel's scores move to one side, too little for any to pass the limit.

    The shift is measured against its own spread over the record, and against the noise nearby, so
    that neither a model that fits badly nor a loud stretch passes for a row of jumps.
    """
    rows = np.flatnonzero(~np.isnan(scores))
    if len(rows) < 8 * window:
        return rows[:0]
    kept = np.where(marks[rows] & REJECTED, 0.0, scores[rows])
    after, shift = _contrast(kept, window)
    nearby = uniform_filter1d(np.diff(kept, prepend=0.0) ** 2 / 2, 64 + 2 * window)
    limit = LIMIT * np.sqrt(np.maximum(nearby, _spread(shift) ** 2))
    # The filter's catching up is a shift too, but one towards zero.
    found = (np.abs(shift) > limit) & (after * np.sign(shift) > limit)
    if not found.any():
        return rows[:0]
    # A jump's first readings may have been taken for spikes, so they count in placing it.
    size = np.abs(_contrast(np.clip(scores[rows], -limit, limit), window)[1])
    size *= maximum_filter1d(found, 3)
    return rows[(size > 0) & (size == maximum_filter1d(size, 4 * window + 1))]


def _contrast(scores: Floats, window: int) -> tuple[Floats, Floats]:
    """The sum from each score on, and that less the sum before it, each of variance 1."""
    totals = np.cumsum(np.pad(scores, (window + 1, window - 1)))
    sums = (totals[window:] - totals[:-window]) / np.sqrt(window)
    return sums[window:], (sums[window:] - sums[:-window]) / np.sqrt(2)
