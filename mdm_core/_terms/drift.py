"""The leading coefficient of a polynomial in the readings, from the means of a few long blocks."""

import math

import numpy as np

from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._terms.intervals import Z_95, Errors
from mdm_core._terms.problem import Fit
from mdm_core._terms.results import Value
from mdm_core._terms.shapes import SHAPES, shape_of


def find_drift(
    octaves: Octaves, degree: int, fit: Fit, errors: Errors, scale: float
) -> Value | None:
    """The constant derivative of that degree, per sample: the best linear unbiased estimate.

    None if too few readings follow on without a break.
    """
    edges, means = octaves.latest_means(degree + 2)
    if not len(means):
        return None
    length = edges[-1] - edges[0]
    place = 2 * (edges - edges[0]) / length - 1
    lags = np.abs(np.subtract.outer(edges, edges))
    kinds = [kind for kind in fit.amounts if kind in SHAPES or kind == "correlated"]
    K = np.array([shape_of(kind, fit.time).K(lags) for kind in kinds])
    amounts = np.maximum([fit.amounts[kind] for kind in kinds], 0)
    at = [list(errors.values).index(kind) for kind in kinds]
    covariance = errors.covariance[np.ix_(at, at)]

    # Weights on the running sum that see the next power of time, and none of the lower ones.
    basis = np.linalg.qr(np.vander(place, degree + 1, increasing=True), "complete")[0][
        :, degree + 1 :
    ]
    signal = basis.T @ (place * length / 2) ** (degree + 1) / math.factorial(degree + 1)
    noise = basis.T @ K @ basis
    cautious = np.tensordot(
        amounts + 0.5 * np.sqrt(covariance.diagonal()) * (amounts == 0), noise, 1
    )
    weights = np.linalg.lstsq(cautious, signal)[0]
    weights /= weights @ signal
    running = np.append(0.0, np.cumsum((means - means[0]) * np.diff(edges)))
    drift = float(weights @ basis.T @ running)

    # Like Student's t, this allows for the noise at the record's own length being barely known.
    shares = noise @ weights @ weights
    variance, doubt = shares @ amounts, max(shares @ covariance @ shares, 0.0)
    error = math.sqrt(scale * max(variance + doubt / (variance + doubt**0.5), 0.0))
    return Value(drift, drift, error, (drift - Z_95 * error, drift + Z_95 * error))
