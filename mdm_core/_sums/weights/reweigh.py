"""Weigh the past as if it had been summed at another noise level, keeping its α.

J goes as 1/α⁰², so a quiet stretch would otherwise outweigh all noisier ones.
"""

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, kernel
from mdm_core._sums.least_squares import TINY, Solver, Sums, sandwich_variance, solve_in
from mdm_core._sums.matrices import product, row_dot, transform
from mdm_core._workspace import array

_CLEAR = 4.0  # standard errors from zero


class Scratch(Solver):
    past: Floats = array("p")  # the mean noise level at which each parameter's sums were made
    present: Floats = array("p")
    factor: Floats = array("p")


@kernel
def reweigh(s: Sums, level: Floats, known: Floats, both_ways: bool, memory: Floats) -> None:
    """Bring the sums to the noise level `level`.

    Args:
        both_ways: also raise a past that was noisier than the present. That is done only for
            parameters that it tells clearly from zero; of the others it really knows less.
    """
    p = len(level)
    w, solver = Scratch(memory, (p,)), Solver(memory, (p,))
    for i in range(p):
        w.past[i] = s.level[i] / s.gram[i, i] if s.gram[i, i] > TINY else level[i]
        w.present[i] = level[i] if both_ways else max(w.past[i], level[i])
    if not _find_factors(s.gram, w):
        return
    solve_in(solver, s.gram, s.moment, known)
    for i in range(p):
        clear = w.raw[i] ** 2 > _CLEAR**2 * sandwich_variance(w.inverse, s.scatter, i)
        if not (clear and w.identifiable[i]):
            w.present[i] = max(w.past[i], level[i])
    if not _find_factors(s.gram, w):
        return
    # Unequal factors among confounded parameters would turn the null space, and fake information.
    least = np.inf
    for i in range(p):
        if s.gram[i, i] > TINY and not w.identifiable[i]:
            least = min(least, w.factor[i])
    for i in range(p):
        if s.gram[i, i] > TINY and not w.identifiable[i]:
            w.factor[i] = least
    for i in range(p):
        for j in range(p):
            s.gram[i, j] = w.factor[i] * s.gram[i, j] * w.factor[j]
    carry = w.table  # takes the old sums' errors to the new ones', so that α's covariance stays
    product(s.gram, w.inverse, carry, 0.0, 1.0)
    transform(carry, s.scatter, s.scatter, 0.0, w.null)
    for i in range(p):
        s.moment[i], w.vector[i] = row_dot(s.gram, i, w.raw), row_dot(carry, i, s.lagged)
    for i in range(p):
        s.lagged[i], s.level[i] = w.vector[i], s.gram[i, i] * w.present[i]


@compiled
def _find_factors(gram: Floats, w: Scratch) -> bool:
    """Set each parameter's ratio of past to present noise. False if none is worth applying."""
    worth_it = False
    for i in range(len(gram)):
        past = present = 0.0
        for j in range(len(gram)):
            past += abs(gram[i, j]) * w.past[j]
            present += abs(gram[i, j]) * w.present[j]
        w.factor[i] = past / max(present, TINY) if gram[i, i] > TINY else 1.0
        # A change within the weights' own scatter is not worth chasing.
        scatter = np.sqrt(2 * gram[i, i]) / max(past, TINY)
        worth_it |= abs(1 - w.factor[i]) > min(max(3 * scatter, 0.03), 0.3)
    return worth_it
