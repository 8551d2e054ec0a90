"""Recursive least squares as running sums: J ← λJ + J_k and b ← λb + b_k, with α = J⁻¹b."""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, symmetric
from mdm_core._jit import compiled, inlined, kernel
from mdm_core._sums.matrices import NOTHING, row_dot
from mdm_core._sums.pivoting import pseudo_invert
from mdm_core._workspace import Workspace, array

_NULL_SHARE = 1e-8  # of a parameter in the null space, above which it gets no number
TINY = 1e-290  # information below this is none
TOO_LARGE = 1e145  # for a b_k, whose square must stay finite


class Sums(NamedTuple):
    gram: Floats  # (p, p), J
    moment: Floats  # (p,), b
    scatter: Floats  # (p, p), Σ g gᵀ with g_k = b_k − J_k α: the middle of the sandwich
    lagged: Floats  # (p,), recent g, where steps overlap and their g are correlated
    level: Floats  # (p,), Σ J_ii times the noise level that J_ii was worked out for
    counts: Floats  # (3,), steps with any information: their number, Σ λᵏ and Σ λ²ᵏ


class Design(NamedTuple):
    """The guesses at α under which steps are summed. They affect precision and never bias."""

    weights: Floats  # (p,), α⁰
    level: Floats  # (p,), the size of the noise that each parameter is measured against
    centre: Floats  # (p,), the α in g_k


def new_sums(p: int) -> Sums:
    return Sums(*map(np.zeros, [(p, p), (p,), (p, p), (p,), (p,), (3,)]))


@inlined
def add_step(s: Sums, J: Floats, b: Floats, design: Design, decay: float, overlap: float) -> None:
    """Add one step, turning `b` into its g on the way.

    Args:
        overlap: the factor by which `lagged` fades in a step; 0 where the g_k are uncorrelated.
            Lags weighted as its powers keep the scatter positive semidefinite.
    """
    p, informative, kept = len(b), False, decay * overlap
    for i in range(p):
        informative |= J[i, i] != 0
        s.moment[i] = decay * s.moment[i] + b[i]
        s.level[i] = decay * s.level[i] + J[i, i] * design.level[i]
        for j in range(p):
            s.gram[i, j] = decay * s.gram[i, j] + J[i, j]
            b[i] -= J[i, j] * design.centre[j]
    for i in range(p):
        for j in range(p):
            lags = kept * (b[i] * s.lagged[j] + s.lagged[i] * b[j]) if overlap else NOTHING
            s.scatter[i, j] = decay * decay * s.scatter[i, j] + (b[i] * b[j] + lags)
    for i in range(p if overlap else 0):
        s.lagged[i] = kept * s.lagged[i] + b[i]
    s.counts[0] += informative
    s.counts[1] = decay * s.counts[1] + informative
    s.counts[2] = decay * decay * s.counts[2] + informative


@kernel
def add_steps(s: Sums, J: Floats, b: Floats, design: Design, decay: float, overlap: float) -> None:
    for k in range(len(b)):
        add_step(s, J[k], b[k], design, decay, overlap)


class LeastSquares(NamedTuple):
    """Least squares on the sums. Where J is singular, `raw` is one of the many solutions."""

    raw: Floats  # (p,), known parameters at their values
    inverse: Floats  # (p, p), of J among the parameters to estimate, and zero elsewhere
    identifiable: Bools  # (p,), true for known parameters too
    null_space: Floats  # (p, nullity), in the units of α

    def sandwich(self, scatter: Floats) -> Floats:
        return symmetric(self.inverse @ scatter @ self.inverse)


class Solver(Workspace):
    """Work space for `solve_in`, which leaves its answer here."""

    SIZES = ("p",)
    table: Floats = array("p p")
    swept: Bools = array("p", np.bool_)
    inverse: Floats = array("p p")
    null: Floats = array("p p")  # the scaled null space, in its first rows
    scale: Floats = array("p")  # gives J a unit diagonal; 0 for a parameter that is not solved for
    vector: Floats = array("p")
    raw: Floats = array("p")
    identifiable: Bools = array("p", np.bool_)


def solve(gram: Floats, moment: Floats, known: Floats) -> LeastSquares:
    """Solve J α = b for the parameters whose entry in `known` is NaN."""
    w = Solver.zeros(len(known))
    # Copies, since each kind of array (strided, read-only) would be compiled for anew.
    gram, moment, known = (np.array(each, np.float64, order="C") for each in (gram, moment, known))
    nullity = _solve(gram, moment, known, w.memory)
    null_space = (w.null[:nullity] * np.where(w.scale, w.scale, 1.0)).T
    return LeastSquares(w.raw, w.inverse, w.identifiable, null_space)


@kernel
def _solve(gram: Floats, moment: Floats, known: Floats, memory: Floats) -> int:
    return solve_in(Solver(memory, (len(known),)), gram, moment, known)


@compiled
def solve_in(w: Solver, gram: Floats, moment: Floats, known: Floats) -> int:
    """Return the nullity of J among the parameters to estimate."""
    p = len(known)
    for i in range(p):
        total = moment[i]
        for j in range(p):
            total += gram[i, j]
        usable = np.isnan(known[i]) and gram[i, i] > TINY and np.isfinite(total)
        w.scale[i] = 1 / np.sqrt(gram[i, i]) if usable else 0.0
    for i in range(p):
        for j in range(p):
            both = w.scale[i] != 0 and w.scale[j] != 0
            w.table[i, j] = w.scale[i] * gram[i, j] * w.scale[j] if both else 0.0
        w.table[i, i] += not np.isnan(known[i])  # keeps a known one out of the null space
        w.vector[i] = moment[i] if w.scale[i] else 0.0
        for j in range(p):
            if w.scale[i] and not np.isnan(known[j]):
                w.vector[i] -= gram[i, j] * known[j]
    nullity = pseudo_invert(w.table, w.inverse, w.null, w.swept)
    for i in range(p):
        share = 0.0
        for j in range(p):
            w.inverse[i, j] *= w.scale[i] * w.scale[j]
            share += w.null[j, i] ** 2 if j < nullity else 0.0
        value = row_dot(w.inverse, i, w.vector) if np.isnan(known[i]) else known[i]
        finite = abs(value) < 1e200
        w.raw[i], w.identifiable[i] = value if finite else 0.0, finite and share < _NULL_SHARE
    return nullity


@compiled
def sandwich_variance(inverse: Floats, scatter: Floats, i: int) -> float:
    """Entry (i, i) of the sandwich."""
    total = 0.0
    for j in range(len(inverse)):
        total += inverse[i, j] * row_dot(scatter, j, inverse[i])
    return total
