"""Each source's skewness and kurtosis from the shape sums, with jackknife intervals."""

from typing import NamedTuple

import numpy as np
import scipy  # its parts are slow to import, and this way load only when used

from mdm_core._arrays import Floats
from mdm_core._sums.monitor.shape_sums import ShapeSums

_LEAST_GROUPS = 3.5  # effective ones, behind an interval
_CLEAR = 2.0  # standard errors by which a variance must exceed zero for its noise to have a shape
LEAST_KURTOSIS = -2.0  # that of a tossed coin. No noise has less, though an estimate may.
# High powers are carried by a few large draws, and a record that lacks them is low in both its
# value and its error. So an interval reaches further on the side to which the groups lean, and a
# positive kurtosis's further up. By simulation, both together cover 92% or more from 1,500 samples.
_LEAN, _UPWARDS = 2.0, 0.3


class Jackknife:
    """The sums' means over all groups, in row 0, and then without each group in turn."""

    def __init__(self, sums: ShapeSums) -> None:
        weight = sums.powers[:, :, 0].sum(axis=1)
        self._used = weight > 0
        self._share = weight[self._used] / weight.sum()
        self.groups = 1 / (self._share @ self._share) if self._used.any() else 0.0
        self._weight = self._totals(sums.powers[:, :, :1])

    def means(self, sums: Floats) -> Floats:
        totals = self._totals(sums)
        flat = totals.reshape(*totals.shape[:2], -1) / self._weight
        return np.nan_to_num(flat, posinf=0, neginf=0).reshape(totals.shape)

    def influences(self, values: Floats) -> Floats:
        """Each group's part of the error of values[0]. Their squares add up to its variance."""
        return ((values[0] - values[1:]).T * np.sqrt(1 - self._share)).T

    def error(self, values: Floats) -> Floats:
        return np.linalg.norm(self.influences(values), axis=0)

    def _totals(self, sums: Floats) -> Floats:
        # Summed anew each time: a total less one group would keep that group's round-off.
        count = len(self._share)
        return np.tensordot(1 - np.eye(count + 1, count, -1), sums[self._used], 1)


class Cumulants(NamedTuple):
    """For s sources. NaN where the data cannot tell."""

    skewness: Floats  # (3, s): the value, and the ends of its 95% interval
    kurtosis: Floats  # (3, s), the excess over a Gaussian's


def find_cumulants(sums: ShapeSums, jackknife: Jackknife, doubt: Floats) -> Cumulants:
    """`doubt` is a relative error of each source's variance that the groups do not show."""
    if jackknife.groups < _LEAST_GROUPS:
        return Cumulants(*np.full((2, 3, len(sums.sources)), np.nan))
    _, m1, m2, m3, m4 = np.moveaxis(jackknife.means(sums.powers), -1, 0)
    shares = jackknife.means(sums.shares)
    variance = _solve(shares[..., 0], m2)
    # Less what the residues' own mean and variance explain, which is most of the powers' scatter.
    skewness = _solve(shares[..., 1], m3 - 3 * m1 * m2) / variance**1.5
    kurtosis = _solve(shares[..., 2], m4 - 3 * m2**2) / variance**2
    clear = variance[0] > _CLEAR * jackknife.error(variance)
    found = Cumulants(
        _with_interval(skewness, jackknife, 1.5 * doubt, 0.0),
        _with_interval(kurtosis, jackknife, 2 * doubt, _UPWARDS),
    )
    clear &= found.kurtosis[2] > LEAST_KURTOSIS  # else the model, or the interval, has failed
    for rows in found:
        rows[:, ~(clear & np.isfinite(rows).all(axis=0))] = np.nan
    return found


def _solve(shares: Floats, cumulants: Floats) -> Floats:
    """Solve each row's system. NaN for a source that the residues do not tell from the others."""
    unit = np.abs(shares[0]).max(axis=0)
    unit[unit == 0] = 1.0
    inverse = np.linalg.pinv(shares / unit, rcond=1e-7)
    told = np.abs((inverse[0] @ (shares[0] / unit)).diagonal() - 1) < 1e-4
    return np.where(told, (inverse @ cumulants[..., None])[..., 0] / unit, np.nan)


def _with_interval(values: Floats, jackknife: Jackknife, doubt: Floats, upwards: float) -> Floats:
    influences, error = jackknife.influences(values), jackknife.error(values)
    lean = ((influences / error) ** 3).sum(axis=0)
    reach = scipy.special.stdtrit(jackknife.groups - 1, 0.975) * np.hypot(error, doubt * values[0])
    below = reach * (1 + _LEAN * np.maximum(-lean, 0))
    above = reach * (1 + _LEAN * np.maximum(lean, 0) + upwards * (values[0] > 0))
    return np.array([values[0], values[0] - below, values[0] + above])
