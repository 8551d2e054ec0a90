"""Allan deviations of a record, in constant memory, and of the model that was fitted to it.

A channel whose model integrates, such as a clock's phase or a position, is differenced twice.
Any other is a rate: it is summed first, which compares the means of neighbouring stretches.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_OVERLAP = 8  # differences per averaging time; more would hardly lower the scatter
_OCTAVES = 40


class AllanSums:
    """Takes one channel's readings batch by batch, and keeps a few of them per octave."""

    def __init__(self, integrated: bool) -> None:
        self._integrated = integrated
        self._count, self._total, self._offset = 0, 0.0, 0.0
        self._tails = [np.empty((0, 2))] * _OCTAVES
        self._sums = np.zeros((_OCTAVES, 3))  # differences, their half squares, their spans

    def add(self, seconds: Floats, readings: Floats) -> None:
        seconds, readings = seconds[~np.isnan(readings)], readings[~np.isnan(readings)]
        if not len(readings):
            return
        if not self._count:
            self._offset = readings[0]
        phase = readings - self._offset
        if not self._integrated:
            phase = self._total + np.cumsum(phase)
            self._total = phase[-1]
        points = np.column_stack([seconds, phase])
        for octave in range(_OCTAVES):
            stride = max(2**octave // _OVERLAP, 1)
            self._add_octave(octave, points[-self._count % stride :: stride], 2**octave // stride)
        self._count += len(readings)

    def _add_octave(self, octave: int, points: Floats, lag: int) -> None:
        points = np.concatenate([self._tails[octave], points])
        self._tails[octave] = points[-2 * lag :].copy()
        span, rise = (points[lag:] - points[:-lag]).T
        span = np.where(span > 0, span, np.nan)  # the clock stood still or went back
        rate = rise / (span if self._integrated else 2**octave)
        change, tau = rate[lag:] - rate[:-lag], (span[lag:] + span[:-lag]) / 2
        sound = ~np.isnan(tau)
        self._sums[octave] += sound.sum(), (change[sound] ** 2).sum() / 2, tau[sound].sum()

    def deviation(self) -> tuple[Floats, Floats]:
        """Return averaging times, up to a quarter of the record, and the deviations."""
        shown = (self._sums[:, 0] > 0) & (4 * 2.0 ** np.arange(_OCTAVES) <= self._count)
        count, squares, spans = self._sums[shown].T
        return spans / count, np.sqrt(squares / count)


def integrates(F: Floats, h: Floats) -> bool:
    """Whether the channel with this row of H follows a state that is the sum of another."""
    growth = F - np.eye(len(F))
    return bool((h @ growth).any() and np.isclose(np.diag(F)[h != 0], 1, rtol=1e-12).any())


def model_deviation(
    F: Floats, Q: Floats, h: Floats, r: float, dt: float, octaves: int
) -> tuple[Floats, Floats]:
    """Return what AllanSums is expected to give for an evenly sampled channel of this model."""
    if integrates(F, h):
        unit = dt
    else:
        # One more state sums the readings, and so their noise becomes process noise.
        lift = np.vstack([np.eye(len(F)), h])
        F, Q = np.pad(lift @ F, ((0, 0), (0, 1))), lift @ Q @ lift.T
        F[-1, -1] = 1
        Q[-1, -1] += r
        h, r, unit = np.eye(len(F))[-1], 0.0, 1.0
    moves = [(F, Q)]
    for _ in range(octaves):
        F, Q = F @ F, F @ Q @ F.T + Q
        moves.append((F, Q))
    # The last Q is the spread of the state in mid-record.
    one, variances = np.eye(len(F)), []
    for move, noise in moves[:-1]:
        start, middle = h @ (move - one) @ (move - one), h @ (move - 2 * one)
        variances.append(start @ Q @ start + middle @ noise @ middle + h @ noise @ h + 6 * r)
    spans = 2.0 ** np.arange(octaves)
    return spans * dt, np.sqrt(np.maximum(variances, 0) / 2) / (spans * unit)
