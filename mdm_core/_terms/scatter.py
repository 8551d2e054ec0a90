"""How the mean square residues of the octaves scatter together, for Gaussian noise."""

from functools import cache, lru_cache

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._sums.octaves.octaves import Curve
from mdm_core._terms.shapes import (
    KEPT_CURVES,
    KINDS,
    LENGTHS,
    OCTAVES,
    cycle_gain,
    shape_of,
    taps,
)

_PER_OCTAVE = 12  # frequencies
_FREQUENCIES = 0.5 * 2 ** (-(np.arange((OCTAVES + 4) * _PER_OCTAVE) + 0.5) / _PER_OCTAVE)
_RESOLVED = 3  # lobes of a gain that the frequencies resolve


def relative_covariance(curve: Curve, amounts: dict[str, float], time: float) -> Floats:
    """(J, J): the covariance of each octave's variance over its expectation.

    Between octaves it is (2/n) ∫ Gⱼ Gₖ S² df, as if every sample began a residue. The diagonal
    comes from the residues' autocovariance, which also allows for their being fewer.
    """
    order, octave, count = curve.order, curve.octave, curve.residues
    m, used = curve.m, (int(octave[-1]) + 5) * _PER_OCTAVE
    spectrum, lagged = np.zeros(used), np.zeros((len(m), _lag_filter(order).shape[1]))
    for kind, amount in amounts.items():
        if amount > 0 and (kind in KINDS or kind == "correlated"):
            own = _of_a_unit(kind, order, time * (kind == "correlated"))
            spectrum += amount * own[0][:used]
            lagged += amount * own[1][octave]
    if not spectrum.any():
        return relative_covariance(curve, {"white": 1.0}, time)

    width = 2 * np.log(2) / _PER_OCTAVE * _FREQUENCIES[:used]
    power = _gains(order)[octave, :used] * spectrum
    power /= (power @ width)[:, None]
    span = count * curve.stride + 0.7 * m
    covariance = 2 * (power * width) @ power.T / np.maximum.outer(span, span)

    lag = np.arange(lagged.shape[1]) * (m / 4 / curve.stride)[:, None]  # in residues
    pairs = np.maximum(1 - lag / count[:, None], 0) * (lag % 1 == 0)
    exact = (4 * (pairs * (lagged / lagged[:, :1]) ** 2).sum(axis=1) - 2) / count
    # What bridged gaps add is known only roughly.
    bridged = (0.1 * curve.excess / (1 + curve.excess)) ** 2
    np.fill_diagonal(covariance, np.maximum(exact, 1.03 * covariance.diagonal()) + bridged)
    return covariance


@cache
def _gains(order: int) -> Floats:
    """(OCTAVES, frequencies), with the mean in place of lobes that are too narrow."""
    m, f = LENGTHS, _FREQUENCIES[:, None]
    mean = taps(order)[0] / (2 * m * np.sin(np.pi * f)) ** 2
    return np.where(f * m < _RESOLVED, cycle_gain(_FREQUENCIES, order, m), mean).T.copy()


@cache
def _lag_filter(order: int) -> Floats:
    """Takes K at each quarter block to the residues' autocovariance at each quarter block."""
    lags = 4 * order + 7
    matrix = np.zeros((lags + 4 * order + 4, lags))
    for lag in range(lags):
        for k, tap in enumerate(taps(order)):
            matrix[lag + 4 * k, lag] += tap / 2
            matrix[abs(lag - 4 * k), lag] += tap / 2
    return matrix


@lru_cache(maxsize=KEPT_CURVES)
def _of_a_unit(kind: str, order: int, time: float) -> tuple[Floats, Floats]:
    """Return its spectrum, and the autocovariance of its residues at every octave."""
    shape, matrix, m = shape_of(kind, time), _lag_filter(order), LENGTHS[:, None]
    return shape.spectrum(_FREQUENCIES), shape.K(m * np.arange(len(matrix)) / 4) @ matrix / m**2
