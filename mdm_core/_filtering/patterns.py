"""What a finished pass shows of one channel, which the gate cannot see as it goes.

Scores are normalised innovations, and NaN where the channel has none.
"""

import numpy as np
import scipy  # its parts are slow to import, and this way load only when used

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._filtering.forward import LONGEST_SPIKE
from mdm_core._sums.unbounded.gate import LIMIT
from mdm_core._sums.unbounded.jumps import BURST

_MEDIAN_SIZE = 0.6745  # of a standard normal number
_BLOCK = 64  # readings. Wild ones that last longer are no burst: the noise has grown
_LOUD = 3.0  # times the quiet blocks' noise, which a block of steady noise never reaches
AFTER_BURST = 4  # rows in which the readings must be back at the prediction


def spread(scores: Floats) -> float:
    """The standard deviation that outliers do not move, or 1 if that is more."""
    sizes = np.abs(scores[~np.isnan(scores)])
    return max(float(np.median(sizes)) / _MEDIAN_SIZE, 1.0) if len(sizes) > 16 else 1.0


def loudness(scores: Floats) -> Floats:
    """For each reading, how many times the white noise has grown around it, and mostly 1."""
    rows = np.flatnonzero(~np.isnan(scores))
    count = (len(rows) - 2) // _BLOCK * _BLOCK
    if count < 2 * _BLOCK:
        return np.ones(len(scores))
    size, noise = (
        np.median(np.abs(values[:count]).reshape(-1, _BLOCK), axis=1) / _MEDIAN_SIZE
        for values in (scores[rows], np.diff(scores[rows], 2) / np.sqrt(6))
    )
    growth = noise / max(np.quantile(noise, 0.1), 1.0)
    # Scores that are far larger than their differences are those of a filter that lags.
    growth[(growth < _LOUD) | (size > 1.5 * noise)] = 1.0
    # A loud stretch begins and ends somewhere within the blocks beside it.
    block_of = np.searchsorted(rows[_BLOCK:count:_BLOCK], np.arange(len(scores)))
    return np.asarray(scipy.ndimage.maximum_filter1d(growth, 3)[block_of])


def bursts(z: Floats, predicted: Floats, std: Floats) -> Ints:
    """Give the rows of each likely burst of bad readings a number, and the others 0.

    A burst is a short chain of changes beyond the limit. It is given the next few rows too, which
    show whether the readings have come back.
    """
    rows = np.flatnonzero(~np.isnan(z))
    # A fast target's readings change much, and so do the innovations of a filter that was misled.
    changes = np.minimum(np.abs(np.diff(z[rows])), np.abs(np.diff((z - predicted)[rows])))
    at = rows[1:][changes > LIMIT * np.minimum(std[rows[1:]], std[rows[:-1]])]
    linked, edges = np.diff(at) <= BURST, np.zeros(len(z) + AFTER_BURST, np.int64)
    edges[at[:-1][linked]] += 1
    edges[at[1:][linked] + AFTER_BURST] -= 1
    chain = scipy.ndimage.label(edges.cumsum()[: len(z)])[0]
    lengths = np.bincount(chain) - AFTER_BURST
    return np.asarray(chain * ((lengths > LONGEST_SPIKE) & (lengths <= _BLOCK))[chain])


def shifts(scores: Floats, rejected: Bools, window: int) -> Ints:
    """Return where the scores move to one side, too little for any to pass the limit.

    The shift is measured against its own spread over the record, and against the noise nearby, so
    that neither a model that fits badly nor a loud stretch passes for a row of jumps.
    """
    rows = np.flatnonzero(~np.isnan(scores))
    if len(rows) < 8 * window:
        return rows[:0]
    kept = np.where(rejected[rows], 0.0, scores[rows])
    after, shift = _contrast(kept, window)
    nearby = scipy.ndimage.uniform_filter1d(np.diff(kept, prepend=0.0) ** 2 / 2, 64 + 2 * window)
    limit = LIMIT * np.sqrt(np.maximum(nearby, spread(shift) ** 2))
    # The filter's catching up is a shift too, but one towards zero.
    found = (np.abs(shift) > limit) & (after * np.sign(shift) > limit)
    if not found.any():
        return rows[:0]
    # A jump's first readings may have been taken for spikes, so they count in placing it.
    size = np.abs(_contrast(np.clip(scores[rows], -limit, limit), window)[1])
    size *= scipy.ndimage.maximum_filter1d(found, 3)
    return rows[(size > 0) & (size == scipy.ndimage.maximum_filter1d(size, 4 * window + 1))]


def _contrast(scores: Floats, window: int) -> tuple[Floats, Floats]:
    """The sum from each score on, and that less the sum before it, each of variance 1."""
    totals = np.cumsum(np.pad(scores, (window + 1, window - 1)))
    sums = (totals[window:] - totals[:-window]) / np.sqrt(window)
    return sums[window:], (sums[window:] - sums[:-window]) / np.sqrt(2)
