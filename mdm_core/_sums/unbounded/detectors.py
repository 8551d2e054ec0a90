"""Detect a change in the noise: a bank of CUSUM tests on each parameter's g_k.

Given the past, g_i is a quadratic form in the Gaussian residues, with a known cumulant function
ψ. So θ g − ψ(θ) is a log-likelihood ratio for a shift of α_i, which Page's rule sums from the
last time that the sum was zero. Each θ is the best test for one size of shift.
"""

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._jit import compiled
from mdm_core._sums.least_squares import Sums
from mdm_core._sums.matrices import copy, inner, row_dot
from mdm_core._sums.unbounded.filter import Step
from mdm_core._workspace import Workspace, array

# θ times the standard deviation of g, for rises and then for falls. Steps of 3 keep three quarters
# of the best test's speed. From 1/√2 upwards ψ would be infinite.
SHIFTS = np.concatenate([0.6 / 3.0 ** np.arange(5), -1.8 / 3.0 ** np.arange(6)])
_MOST_PER_SAMPLE = 0.3  # of the limit, so that a spike or two raise no alarm
_FAST_TESTS, _ONSET = 2, 0.25  # a steep rise may have begun once one has this much of its limit
_TAIL_SPAN, _LARGEST_SQUARE = 1024, 200.0  # samples in the mean of g², and the most that one adds


class Detectors(Workspace):
    SIZES = ("p", "tests")
    limit: Floats = array("p")  # on the log-likelihood ratio; 0 where none is watched
    # Heavy tails scatter g more than Gaussian noise would. The limit rises by the ratio of these.
    scattered: Floats = array("p")
    expected: Floats = array("p")
    rising: Bools = array("1", np.bool_)  # whether a steep rise may have begun
    ratio: Floats = array("p tests")
    # Since each ratio was last zero, which is the likeliest start of the change:
    samples: Ints = array("p tests", np.int64)
    own: Floats = array("p tests")  # Σ b_i, less what the other parameters account for
    information: Floats = array("p tests")  # Σ J_ii
    # The sums from before any steep rise. Its few samples would spoil the other parameters' too.
    gram: Floats = array("p p")
    moment: Floats = array("p")
    scatter: Floats = array("p p")
    level: Floats = array("p")

    def restart(self, parameters: Bools | slice) -> None:
        for totals in (self.ratio, self.samples, self.own, self.information):
            totals[parameters] = 0

    def keep(self, sums: Sums) -> None:
        self.gram[:], self.moment[:] = sums.gram, sums.moment
        self.scatter[:], self.level[:] = sums.scatter, sums.level


@compiled
def detect(memory: Floats, s: Step) -> bool:
    """Take in a step whose `b` has become its g. Return whether a test has passed its limit."""
    d, alarm, rising = Detectors(memory, (len(s.b), len(SHIFTS))), False, False
    for i in range(len(s.b)):
        limit, information = d.limit[i] * max(1.0, d.scattered[i] / d.expected[i]), s.Jk[i, i]
        # In units of g's deviation. ψ takes Λ_i as of rank one, which errs against false rises.
        unit = 1 / np.sqrt(2 * information) if information > 0 else 0.0
        g, square = s.b[i] * unit, np.sqrt(inner(s.Lambda[i], s.Lambda[i])) * unit
        cross = row_dot(s.mu, i, s.mu[i]) * unit * unit
        if information > 0 and not d.rising[0]:
            d.scattered[i] += (min(g * g, _LARGEST_SQUARE) - d.scattered[i]) / _TAIL_SPAN
            d.expected[i] += (2 * square * square + 4 * cross - d.expected[i]) / _TAIL_SPAN
        for j in range(len(SHIFTS) if d.limit[i] else 0):
            theta = SHIFTS[j]
            room = 1 - 2 * theta * square
            psi = 2 * theta * theta * cross / room - np.log(room) / 2 - theta * square
            ratio = d.ratio[i, j] + min(theta * g - psi, _MOST_PER_SAMPLE * limit)
            if ratio > 0:
                d.ratio[i, j] = ratio
                d.samples[i, j] += 1
                d.own[i, j] += s.b[i] + information * s.centre[i]
                d.information[i, j] += information
                alarm |= ratio > limit
                rising |= j < _FAST_TESTS and ratio > _ONSET * limit
            else:
                d.ratio[i, j] = d.own[i, j] = d.information[i, j] = 0.0
                d.samples[i, j] = 0
    d.rising[0] = rising
    if not rising:
        copy(s.gram, d.gram)
        copy(s.scatter, d.scatter)
        for i in range(len(s.b)):
            d.moment[i], d.level[i] = s.moment[i], s.summed_level[i]
    return alarm
