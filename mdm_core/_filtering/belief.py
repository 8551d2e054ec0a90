"""What is known of a state: a mean, a covariance, and directions of which nothing is known.

Those directions make the start, gaps, jumps, unknown inputs and unobservable states one case, and
an exact one: no large variance stands in for ignorance.
"""

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._jit import compiled, inlined
from mdm_core._sums.matrices import fill, row_dot
from mdm_core._sums.unbounded.annihilate import Unfixed, measure_directions
from mdm_core._workspace import array

_ROUND_OFF = 1e-11  # of an unknown direction, whose largest entry is 1


class Belief(Unfixed):
    """It takes one reading h x + v at a time, so its size m is 1."""

    x: Floats = array("n")
    P: Floats = array("n n")
    rank: Ints = array("1", np.int64)  # how many rows of `basis` are unknown directions
    h: Floats = array("m n")
    Ph: Floats = array("n")
    present: Bools = array("m", np.bool_)


@inlined
def aim_at(belief: Belief, state: int) -> None:
    """Make h pick one state."""
    fill(belief.h, 0.0)
    belief.h[0, state] = 1.0


@inlined
def variance(belief: Belief) -> float:
    """Return that of h x, which is infinite if h sees an unknown direction."""
    h = belief.h[0]
    for i in range(len(h)):
        belief.Ph[i] = row_dot(belief.P, i, h)
    if belief.rank[0] and _sees_unknown(belief):
        return np.inf
    return max(row_dot(belief.h, 0, belief.Ph), 0.0)


@compiled
def _sees_unknown(belief: Belief) -> bool:
    h, largest = belief.h[0], 0.0
    for entry in h:
        largest = max(largest, abs(entry))
    for j in range(belief.rank[0]):
        if abs(row_dot(belief.basis, j, h)) > _ROUND_OFF * largest:
            return True
    return False


@inlined
def take_reading(belief: Belief, total: float, r: float) -> None:
    """Find the gain and narrow the belief, but for its mean. `total` is `variance` plus r."""
    if total == np.inf:
        belief.present[0] = True
        belief.rank[0] = measure_directions(belief.h, belief.present, belief.rank[0], belief)
    else:
        for i in range(len(belief.x)):
            belief.gain[i, 0] = belief.Ph[i] / total
    _narrow(belief, r)


@inlined
def _narrow(belief: Belief, r: float) -> None:
    """P ← (I − k h) P (I − k h)ᵀ + k r kᵀ, in two steps. Joseph's form holds for any gain, and
    keeps its digits where a reading is far better than the prediction."""
    P, k, Ph = belief.P, belief.gain, belief.Ph
    for i in range(len(P)):
        for j in range(len(P)):
            P[i, j] -= k[i, 0] * Ph[j]
    for i in range(len(P)):
        Ph[i] = row_dot(P, i, belief.h[0]) - r * k[i, 0]
    for i in range(len(P)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = (P[i, j] - Ph[i] * k[j, 0] + P[j, i] - Ph[j] * k[i, 0]) / 2


@compiled
def trim(belief: Belief) -> None:
    """Take out of P what lies along the unknown directions. It means nothing there, and in an
    unobservable model it would grow until it swamped the rest."""
    for j in range(belief.rank[0]):
        aim_at(belief, belief.pivots[j])
        for i in range(len(belief.x)):
            belief.gain[i, 0], belief.Ph[i] = belief.basis[j, i], belief.P[i, belief.pivots[j]]
        _narrow(belief, 0.0)
