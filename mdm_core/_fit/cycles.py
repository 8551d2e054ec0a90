"""The exact lengths of a record's cycles, which running sums can only give roughly."""

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._fit.record import OutOfOrder, Record

_MOST_SLOTS, _PADDING = 2**18, 8
_NEIGHBOURS = 24  # frequencies on either side, from which the noise under a peak is judged
_STANDS_OUT = 40.0  # times their median power; noise passes that once in 10¹² frequencies
_MOST_CYCLES = 3


def find_periods(record: Record, channel: int) -> list[float]:
    """Return the periods of the sharp peaks in a channel's periodogram, longest first."""
    try:
        changes, period = _changes(record, channel)
    except OutOfOrder:  # the record now reads sorted
        changes, period = _changes(record, channel)
    if len(changes) < 4 * _NEIGHBOURS:
        return []
    size = _PADDING * len(changes)
    power = np.abs(np.fft.rfft(changes * np.hanning(len(changes)), size)) ** 2
    inner = power[1:-1]
    peaks = 1 + np.flatnonzero((inner > power[:-2]) & (inner >= power[2:]))
    padded = np.pad(power[::_PADDING], _NEIGHBOURS + 1, mode="reflect")
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1)
    floor = np.median(around[peaks // _PADDING + 1], axis=1)
    periods: list[float] = []
    clear = peaks[(power[peaks] > _STANDS_OUT * floor) & (peaks > 3 * _PADDING)]
    for peak in clear[np.argsort(-power[clear])]:
        before, here, after = np.log(power[peak - 1 : peak + 2])
        slots = size / (peak + (before - after) / (2 * (before - 2 * here + after)))
        # A strong peak has side lobes of its own.
        apart = all(abs(size / slots - size / other) > _NEIGHBOURS * _PADDING for other in periods)
        if apart and slots > 2.5 and len(periods) < _MOST_CYCLES:
            periods.append(slots)
    return [float(f"{slots * period:.6g}") for slots in sorted(periods, reverse=True)]


def _changes(record: Record, channel: int) -> tuple[Floats, float]:
    """Return the differences of the readings on an even grid, and its period.

    Differences keep a wandering level from burying the peaks.
    """
    readings, intervals = [], []
    for samples in record.read():
        if samples.matrices:
            return np.zeros(0), 1.0
        readings.append(samples.z[:, channel])
        intervals.append(samples.interval)
        if sum(map(len, readings)) >= _MOST_SLOTS:
            break
    z, interval = np.concatenate(readings)[:_MOST_SLOTS], np.concatenate(intervals)[:_MOST_SLOTS]
    step = float(np.nanmean(interval))
    times, seen = np.nan_to_num(interval, nan=step).cumsum(), ~np.isnan(z)
    changes = np.diff(np.interp(step * np.arange(1, len(z) + 1), times[seen], z[seen]))
    model = record.plan.model
    return changes - changes.mean(), step * (1.0 if model.continuous else model.dt or 1.0)
