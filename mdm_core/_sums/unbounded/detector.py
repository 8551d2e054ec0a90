"""Detect a change in one parameter: a bank of CUSUM tests on each parameter's g_k.

Given the past, g_i is a quadratic form in the Gaussian residues, with a known cumulant function
ψ. So θ g − ψ(θ) is a log-likelihood ratio for a shift of α_i, which Page's rule sums from the
last time that the sum was zero. Each θ is the best test for one size of shift.
"""

from typing import Any

import numpy as np

from mdm_core._jit import compiled
from mdm_core._sums.matrices import inner, row_dot
from mdm_core._sums.unbounded.filter import Step

# θ times the standard deviation of g. A ratio of 3 keeps three quarters of the best test's speed.
# From 1/√2 upwards ψ would be infinite.
_SHIFTS = np.concatenate([0.6 / 3.0 ** np.arange(5), -1.8 / 3.0 ** np.arange(6)])
_FEWEST_SAMPLES = 3.5  # that can raise an alarm between them, so that a spike does not

DETECTOR = np.dtype(
    [
        ("limit", "<f8"),  # on the log-likelihood ratio; 0 until it is set
        ("ratio", "<f8", len(_SHIFTS)),
        # Since each ratio was last zero, which is the likeliest start of the change:
        ("samples", "<i8", len(_SHIFTS)),
        ("excess", "<f8", len(_SHIFTS)),  # Σ g_i
        ("information", "<f8", len(_SHIFTS)),  # Σ J_ii
    ]
)


@compiled
def detect(detectors: Any, s: Step) -> bool:
    """Take in a step whose `b` has become its g. Return whether a test has passed its limit."""
    alarm = False
    for i in range(len(detectors)):
        tests, information = detectors[i], s.Jk[i, i]
        if not tests.limit:
            continue
        # In units of g's deviation. ψ takes Λ_i as of rank one, which errs on the quiet side.
        unit = 1 / np.sqrt(2 * information) if information > 0 else 0.0
        g, square = s.b[i] * unit, np.sqrt(inner(s.Lambda[i], s.Lambda[i])) * unit
        cross = row_dot(s.mu, i, s.mu[i]) * unit * unit
        for j in range(len(_SHIFTS)):
            theta = _SHIFTS[j]
            room = 1 - 2 * theta * square
            psi = 2 * theta * theta * cross / room - np.log(room) / 2 - theta * square
            ratio = tests.ratio[j] + min(theta * g - psi, tests.limit / _FEWEST_SAMPLES)
            if ratio > 0:
                tests.ratio[j] = ratio
                tests.samples[j] += 1
                tests.excess[j] += s.b[i]
                tests.information[j] += information
                alarm |= ratio > tests.limit
            else:
                tests.ratio[j] = tests.excess[j] = tests.information[j] = 0.0
                tests.samples[j] = 0
    return alarm
