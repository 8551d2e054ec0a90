"""A subsystem's passes over a record: forward until its spikes and jumps are known, then back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._cancel import checkpoint
from mdm_core._filtering.backward import StepBack, smooth_chunk
from mdm_core._filtering.belief import Belief
from mdm_core._filtering.forward import (
    IN_BURST,
    JUMP,
    REJECTED,
    SPIKE,
    SPIKE_GATE,
    Chunk,
    History,
    filter_chunk,
)
from mdm_core._filtering.patterns import AFTER_BURST, bursts, loudness, shifts, spread
from mdm_core._filtering.subsystem import Subsystem
from mdm_core._sums.unbounded.gate import LIMIT

_WINDOWS = (4, 16, 64)  # readings on each side; they show jumps of 4, 2 and 1 standard deviations
# Q is divided by 8 at a time, and at last by √8. Within a factor of 1.7 of the best Q, a smoother's
# error is as good as least, and its variance within 25% of honest.
_STEP = 8.0
_LEAST_SEARCH = 512.0  # jumps show only once Q is small, so a first step for the worse says little
_CHANCE = 1.0  # of deviance; it stops Q well short of zero, where the band would be too narrow
_LOOK = 20_000  # samples that are searched first, to spare a long record without jumps
_HONEST = 0.9  # the mean square of the scores, below which a smaller R is worth a second search
_NO_GATE = np.zeros(0, SPIKE_GATE)


@dataclass(frozen=True)
class Forward:
    """A finished pass of the filter. Only each chunk's start is kept, so memory stays small."""

    subsystem: Subsystem
    marks: Any  # (N, m)
    predicted: Floats  # (N, 2, m), each reading's prediction and its standard deviation
    starts: list[tuple[int, History]]

    @cached_property
    def scores(self) -> Floats:
        """(N, m), the normalised innovations. NaN without a reading or a prediction."""
        mean, std = self.predicted[:, 0], self.predicted[:, 1]
        return np.where((std > 0) & (std < np.inf), (self.subsystem.z - mean) / std, np.nan)

    @cached_property
    def spreads(self) -> Floats:
        return np.array([spread(scores) for scores in self.scores.T])

    @property
    def breaks(self) -> bool:
        """Whether it met what a fit takes for process noise: a jump, or a burst of garbage."""
        return bool(((self.marks & JUMP != 0) | (self.marks == IN_BURST | SPIKE)).any())

    @cached_property
    def deviance(self) -> float:
        """−2 log likelihood. A spike or a jump costs as much as a score at the limit."""
        scores, total = self.scores, LIMIT**2 * np.count_nonzero(self.marks & (REJECTED | JUMP))
        for c, read in enumerate(~np.isnan(self.subsystem.z.T)):
            used = ~np.isnan(scores[:, c]) & (self.marks[:, c] & REJECTED == 0)
            if used.any():
                each = scores[used, c] ** 2 + 2 * np.log(self.predicted[used, 1, c])
                total += each.mean() * np.count_nonzero(read)
        return float(total)


class Smoother:
    def __init__(self, advance: Callable[[int], object]) -> None:
        """`advance` is told of each chunk's number of samples."""
        self._advance = advance

    def plain(self, subsystem: Subsystem) -> Forward:
        return self._forward(subsystem, np.zeros(subsystem.z.shape, np.uint8), None)

    def robust(self, subsystem: Subsystem) -> Forward:
        """Allow for loud stretches, leave out spikes and bursts, and open the state at jumps."""
        best = self._without_bursts(subsystem)
        outside_bursts = np.where(best.marks & IN_BURST, np.nan, best.scores)
        factors = np.column_stack([loudness(scores) for scores in outside_bursts.T])
        for louder in subsystem.louder(factors) if (factors > 1).any() else ():
            best = _likelier(best, self._forward(louder, best.marks & IN_BURST))
        return self._with_small_jumps(best)

    def between_jumps(self, subsystem: Subsystem) -> Forward:
        """A plain filter pays for jumps with its Q and R. This one opens at them instead."""
        first = self.robust(subsystem)
        best = self._with_least_Q(first)
        used = best.scores[(best.marks & REJECTED == 0) & ~np.isnan(best.scores)]
        if best.breaks and used.any() and (power := np.mean(used**2)) < _HONEST:
            best = _likelier(best, self._with_least_Q(self._calmer(first.subsystem, 1, 1 / power)))
        return best

    def _with_least_Q(self, first: Forward) -> Forward:
        subsystem = first.subsystem
        if not first.breaks and len(subsystem.z) > _LOOK:
            # Jumps that Q hides altogether are frequent, so the record's start shows them.
            start = replace(subsystem, samples=subsystem.samples[:_LOOK])
            if not self._with_least_Q(self._calmer(start, 1)).breaks:
                return first
        best, chosen = first, 1.0

        def consider(factor: float) -> None:
            nonlocal best, chosen
            trial = self._calmer(subsystem, factor)
            if trial.breaks and trial.deviance < best.deviance - _CHANCE:
                best, chosen = trial, factor

        factor = 1.0
        while factor < _LEAST_SEARCH or factor == chosen:
            consider(factor := factor * _STEP)
        for factor in (chosen * _STEP**0.5, chosen / _STEP**0.5) if chosen > 1 else ():
            consider(factor)
        return best

    def _calmer(self, subsystem: Subsystem, Q_by: float, R_by: float = 1.0) -> Forward:
        return self._with_small_jumps(self._without_bursts(subsystem.calmer(Q_by, R_by)))

    def _without_bursts(self, subsystem: Subsystem) -> Forward:
        first = self._forward(subsystem, np.zeros(subsystem.z.shape, np.uint8))
        mean, std = first.predicted[:, 0], first.predicted[:, 1] * first.spreads
        burst = np.column_stack(list(map(bursts, subsystem.z.T, mean.T, std.T)))
        while burst.any():
            trial = self._forward(subsystem, (burst > 0) * np.uint8(IN_BURST))
            # It is none if the signal has moved, or if the filter had no state to judge it by.
            after = burst != np.roll(burst, -AFTER_BURST, axis=0)
            stayed_away = after & (trial.marks & REJECTED != 0)
            mistaken = burst[(burst > 0) & (stayed_away | np.isinf(trial.predicted[:, 1]))]
            if not len(mistaken):
                return trial
            burst[np.isin(burst, mistaken)] = 0
        return first

    def _with_small_jumps(self, best: Forward) -> Forward:
        # Under a Q or an R that is too small every reading looks wild, though none stands out.
        subsystem, units = best.subsystem, best.spreads**2
        if (units > 2).any():
            best = self._forward(subsystem, best.marks & IN_BURST, units)
        for window in _WINDOWS:
            marks = best.marks & (JUMP | IN_BURST)
            for c, scores in enumerate(best.scores.T):
                marks[shifts(scores, best.marks[:, c] & REJECTED != 0, window), c] |= JUMP
            if (marks & ~best.marks).any():
                best = _likelier(best, self._forward(subsystem, marks, units))
        return best

    def _forward(self, subsystem: Subsystem, marks: Any, units: Any = 1.0) -> Forward:
        """`units` are the gate's, for all channels or each. With None, there is no gate."""
        count, m = subsystem.z.shape
        gate = np.zeros(0 if units is None else m, SPIKE_GATE)
        gate["unit"], gate["power"] = units, 1.0
        done = Forward(subsystem, marks.copy(), np.empty((count, 2, m)), [])
        start, state = 0, subsystem.first_belief()
        while start < count:
            done.starts.append((start, state))
            stop = min(start + subsystem.chunk_rows, count)
            history = self._filter(done, subsystem.chunk(start, stop), start, state, gate)
            # A streak of wild readings that the chunk cuts short is judged with the next one.
            pending = gate["streak_start"][(gate["streak"] > 0) & (gate["streak_start"] > 0)]
            rows = int(pending.min()) if len(pending) and stop < count else stop - start
            gate["streak"] = 0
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


def _likelier(one: Forward, other: Forward) -> Forward:
    return other if other.deviance < one.deviance else one
