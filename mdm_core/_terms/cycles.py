"""The lengths of cycles: roughly from any running sums, and exactly from a whole record."""

import numpy as np

from mdm_core._arrays import Floats, Ints, rounded
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples
from mdm_core._terms.shapes import cycle_gain

_PERIODS = 2 ** np.linspace(0.3, 2.3, 129)  # in blocks of the length at which a cycle shows most
_FEWEST_BLOCKS = 8  # with fewer, a variance rises and falls by chance
_ALIKE = 0.1  # of the peak's deviation, within which a cycle must give those beside it
MOST_SAMPLES, _PADDING = 2**18, 8  # of a periodogram
_NEIGHBOURS = 24  # frequencies on either side, from which the noise under a peak is judged
_STANDS_OUT = 40.0  # times their median power; noise passes that once in 10¹² frequencies
_MOST_CYCLES = 3


def rough_period(m: Floats, variances: Floats, blocks: Floats, order: int) -> float | None:
    """Return the period, in samples, of a cycle that explains a peak among blocks' variances.

    Further past the peak a cycle's share swings with the exact period, so only one length counts.

    Args:
        m: the blocks' lengths, each twice the one before.
        variances: of the order-th difference of their means.
        blocks: how many are behind each.
    """
    power, sure = variances * m, blocks > _FEWEST_BLOCKS  # white noise has the same at any length
    peaks = 1 + np.flatnonzero(sure[1:-1] & (power[1:-1] > np.maximum(power[:-2], power[2:])))
    for peak in peaks[np.argsort(-power[peaks])]:  # a random walk makes higher ones by chance
        near, periods = slice(peak - 1, peak + 2), np.maximum(m[peak] * _PERIODS, 2.0)
        gains, floor = cycle_gain(1 / periods, order, m[near]) * m[near], power[sure].min()
        expected = floor + (power[peak] - floor) * gains / gains[:, 1:2]
        misfit = np.abs(np.sqrt(expected) - np.sqrt(power[near])).max(axis=1)
        if power[peak] > 1.5 * power[:peak].min() and misfit.min() < _ALIKE * power[peak] ** 0.5:
            return float(periods[misfit.argmin()])
    return None


def exact_periods(samples: Samples, model: Model, channel: int) -> list[float]:
    """Return the periods of the sharp peaks in a channel's periodogram, longest first.

    A cycle that a known input has too is the response to that input, and is left out.
    """
    if samples.matrices or len(samples) <= 4 * _NEIGHBOURS:
        return []
    # Differences, which keep a wandering level from burying the peaks, on an even grid.
    step = float(np.nanmean(samples.interval))
    times = np.nan_to_num(samples.interval, nan=step).cumsum()
    grid = step * np.arange(1, len(samples) + 1)
    series = [samples.z[:, channel], *samples.u.T]
    changes = np.diff([np.interp(grid, times[~np.isnan(z)], z[~np.isnan(z)]) for z in series])
    changes -= changes.mean(axis=1, keepdims=True)
    size = _PADDING * changes.shape[1]
    power, clear = _peaks(changes[0])
    for of_input in changes[1:]:
        driven = _peaks(of_input)[1]
        clear = clear[(np.abs(clear[:, None] - driven) > _PADDING).all(axis=1)]
    periods: list[float] = []
    for peak in clear[np.argsort(-power[clear])]:
        before, here, after = np.log(power[peak - 1 : peak + 2])
        slots = size / (peak + (before - after) / (2 * (before - 2 * here + after)))
        # A strong peak has side lobes of its own.
        apart = all(abs(size / slots - size / other) > _NEIGHBOURS * _PADDING for other in periods)
        if apart and slots > 2.5 and len(periods) < _MOST_CYCLES:
            periods.append(slots)
    period = step * (1.0 if model.continuous else model.dt or 1.0)
    return [rounded(slots * period, 6) for slots in sorted(periods, reverse=True)]


def _peaks(changes: Floats) -> tuple[Floats, Ints]:
    """Return the periodogram, and where it has a peak that stands out."""
    power = np.abs(np.fft.rfft(changes * np.hanning(len(changes)), _PADDING * len(changes))) ** 2
    inner = power[1:-1]
    peaks = 1 + np.flatnonzero((inner > power[:-2]) & (inner >= power[2:]))
    padded = np.pad(power[::_PADDING], _NEIGHBOURS + 1, mode="reflect")
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1)
    below = (around[peaks // _PADDING + 1] < power[peaks, None] / _STANDS_OUT).sum(axis=1)
    return power, peaks[(below > _NEIGHBOURS) & (peaks > 3 * _PADDING)]
