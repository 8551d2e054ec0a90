"""The leading coefficient of a polynomial in the readings, from the means of a few long blocks."""

import math

import numpy as np

from mdm_core._arrays import Z_95
from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._terms.intervals import covariance_of
from mdm_core._terms.problem import Fit, Problem
from mdm_core._terms.results import Value
from mdm_core._terms.shapes import cycle, shape_of

_SEEN = 3.5  # standard errors


def find_drift(octaves: Octaves, degree: int, problem: Problem, fit: Fit) -> Value | None:
    """The best linear unbiased estimate of a constant derivative of that degree, per sample.

    None if too few readings follow on without a break.
    """
    edges, means = octaves.latest_means(degree + 2)
    if not len(means):
        return None
    shapes = [
        cycle(problem.cycles[kind]) if kind in problem.cycles else shape_of(kind, fit.time)
        for kind in fit.amounts
    ]
    amounts = np.maximum(list(fit.amounts.values()), 0)
    covariance = covariance_of(problem, fit)[: len(amounts), : len(amounts)]

    # Weights on the running sum that see the next power of time, and none of the lower ones.
    half = (edges[-1] - edges[0]) / 2
    time, power = (edges - edges[0]) / half - 1, degree + 1
    basis = np.linalg.qr(np.vander(time, power), "complete")[0][:, power:]
    signal = (time * half) ** power / math.factorial(power) @ basis
    lags = np.abs(np.subtract.outer(edges, edges))
    noise = basis.T @ np.array([shape.K(lags) for shape in shapes]) @ basis
    cautious = np.where(amounts > 0, amounts, 0.5 * np.sqrt(covariance.diagonal()))
    weights = np.linalg.lstsq(np.tensordot(cautious, noise, 1), signal)[0]
    weights /= weights @ signal
    running = np.append(0.0, np.cumsum((means - means[0]) * np.diff(edges)))
    drift = float(running @ basis @ weights)

    # Like Student's t, this allows for the noise at the record's own length being barely known.
    shares = np.abs(noise @ weights @ weights)
    variance, doubt = shares @ amounts, max(shares @ covariance @ shares, 0.0)
    error = math.sqrt(problem.scale * (variance + 2 * doubt / (variance + doubt**0.5)))
    return Value(drift, drift, error, (drift - Z_95 * error, drift + Z_95 * error))


def is_seen(drift: Value | None, margin: float = 1.0) -> bool:
    return drift is not None and abs(drift.raw) > margin * _SEEN * drift.std_error
