"""Student's degrees of freedom ν for the sources whose tails are heavy.

At ν ≤ 8 a sample's kurtosis has no finite variance, and at ν ≤ 4 nothing to converge to. So each
source's scale and 1/ν are fitted to the residues' characteristic function, whose logarithm adds
over the draws as cumulants do.
"""

import numpy as np
import scipy  # its parts are slow to import, and this way load only when used

from mdm_core._arrays import Floats
from mdm_core._shapes.cumulants import Jackknife
from mdm_core._sums.monitor.shape_sums import FREQUENCIES, SHARE_BINS, ShapeSums

_NEAR_GAUSSIAN = 1 / 30  # 1/ν. The excess kurtosis is 0.23 there, which no filter would notice.
_SERIES = 1 / 100  # 1/ν below which Bessel's function overflows, and two cumulants do as well
_CLEAR, _CONFIRMED = 3.0, 2.0  # standard errors: alone, and where the kurtosis is clear too
_SHARES = (np.arange(SHARE_BINS) + 0.5) / SHARE_BINS


def degrees_of_freedom(sums: ShapeSums, jackknife: Jackknife, kurtosis: Floats) -> Floats:
    """Return each source's ν, or NaN unless its tails are clearly heavy.

    Args:
        kurtosis: (3, s), with the ends of its interval.
    """
    s = len(sums.sources)
    if not (kurtosis[0] > 6 * _NEAR_GAUSSIAN).any():
        return np.full(s, np.nan)
    weight = sums.powers[:, :, 0].sum(axis=0)
    seen = weight > 0
    draws = (sums.sizes / _SHARES**2)[seen] / weight[seen, None, None]  # of each size, per residue
    # The modulus holds the even cumulants alone, so skewness does not pass for tails.
    measured = np.log(np.abs(jackknife.means(sums.waves)[:, seen])) / FREQUENCIES**2
    measured = measured.reshape(len(measured), -1)
    if not (measured.size and np.isfinite(measured).all()):
        return np.full(s, np.nan)

    def misfit(guess: Floats) -> Floats:
        at = np.exp(guess[:s, None, None]) * _SHARES[:, None] * FREQUENCIES
        logs = _log_characteristic(at, guess[s:, None, None])
        return (np.tensordot(draws, logs, 2) / FREQUENCIES**2).ravel() - measured[0]

    # Below 0, 1/ν stands for light tails: uniform noise has −1. At 1 the noise is Cauchy's.
    bounds = np.repeat([-8.0, -3.0], s), np.repeat([3.0, 1.0], s)
    found = scipy.optimize.least_squares(
        misfit, np.zeros(2 * s), bounds=bounds, gtol=1e-12, max_nfev=50
    )
    influences = jackknife.influences(measured) @ np.linalg.pinv(found.jac, rcond=1e-9).T
    tails, error = found.x[s:], np.linalg.norm(influences, axis=0)[s:]
    limit = np.where(kurtosis[1] > 6 * _NEAR_GAUSSIAN, _CONFIRMED, _CLEAR)
    limit *= 1 + 3 / jackknife.groups  # as Student's quantile
    heavy = seen & (kurtosis[0] > 0) & (tails > np.maximum(limit * error, _NEAR_GAUSSIAN))
    return np.where(heavy, 1 / tails, np.nan)


def _log_characteristic(at: Floats, tails: Floats) -> Floats:
    """That of Student's t with unit scale and 1/`tails` degrees of freedom."""
    half = 0.5 / np.maximum(tails, _SERIES)
    x = np.sqrt(2 * half) * at
    bessel = np.log(2 * scipy.special.kve(half, x)) - x
    exact = bessel + half * np.log(x / 2) - scipy.special.gammaln(half)
    square = at**2 / (1 - 2 * tails)
    series = -square / 2 + square**2 * tails / (1 - 4 * tails) / 4
    return np.where((tails > _SERIES) & np.isfinite(exact), exact, series)
