"""Recursive least squares as running sums: J ← λJ + J_k and b ← λb + b_k, with α = J⁻¹b."""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats
from mdm_core._jit import inlined, kernel

_RANK_TOLERANCE = 1e-11  # on the eigenvalues of J with its diagonal scaled to one
_NULL_SHARE = 1e-8  # of a parameter in the null space, above which it gets no number
_CLEAR = 4.0  # standard errors from zero
_TINY = 1e-290
TOO_LARGE = 1e145  # for a b_k, whose square must stay finite


class Sums(NamedTuple):
    gram: Floats  # (p, p), J
    moment: Floats  # (p,), b
    scatter: Floats  # (p, p), Σ g gᵀ with g_k = b_k − J_k α: the middle of the sandwich
    lagged: Floats  # (p,), recent g, where steps overlap and their g are correlated
    level: Floats  # (p,), Σ J_ii times the noise level that J_ii was worked out for
    counts: Floats  # (3,), steps that told something: their number, Σ λᵏ and Σ λ²ᵏ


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
        overlap: how much of the lagged survives a step; 0 where the g_k are uncorrelated. Lags
            weighted as its powers keep the scatter positive semidefinite.
    """
    p, told = len(b), False
    for i in range(p):
        told |= J[i, i] != 0
        s.moment[i] = decay * s.moment[i] + b[i]
        s.level[i] = decay * s.level[i] + J[i, i] * design.level[i]
        s.lagged[i] *= decay * overlap
        for j in range(p):
            s.gram[i, j] = decay * s.gram[i, j] + J[i, j]
            b[i] -= J[i, j] * design.centre[j]
    for i in range(p):
        for j in range(p):
            fresh = b[i] * (b[j] + s.lagged[j]) + s.lagged[i] * b[j]
            s.scatter[i, j] = decay * decay * s.scatter[i, j] + fresh
    for i in range(p):
        s.lagged[i] += b[i]
    s.counts[0] += told
    s.counts[1] = decay * s.counts[1] + told
    s.counts[2] = decay * decay * s.counts[2] + told


@kernel
def add_steps(s: Sums, J: Floats, b: Floats, design: Design, decay: float, overlap: float) -> None:
    for k in range(len(b)):
        add_step(s, J[k], b[k], design, decay, overlap)


class Solution(NamedTuple):
    """Least squares on the sums. Where J is singular, `raw` is one of the many solutions."""

    raw: Floats  # (p,), known parameters at their values
    inverse: Floats  # (p, p), of J among the parameters to estimate, and zero elsewhere
    identifiable: Bools  # (p,), true for known parameters too
    null_space: Floats  # (p, nullity), in the units of α

    def sandwich(self, scatter: Floats) -> Floats:
        covariance = self.inverse @ scatter @ self.inverse
        return (covariance + covariance.T) / 2


def solve(gram: Floats, moment: Floats, known: Floats) -> Solution:
    """Solve J α = b for the parameters whose entry in `known` is NaN."""
    free, diagonal = np.isnan(known), gram.diagonal()
    usable = free & (diagonal > _TINY) & np.isfinite(gram.sum(axis=1) + moment)
    scale = np.zeros(len(known))
    scale[usable] = diagonal[usable] ** -0.5
    if not usable.all():
        gram, moment = np.where(usable[:, None], gram, 0.0), np.where(usable, moment, 0.0)
    values, vectors = np.linalg.eigh(scale[:, None] * gram * scale + np.diag(~free))
    null = values <= _RANK_TOLERANCE
    kept = vectors[:, ~null] * scale[:, None]
    inverse = (kept / values[~null]) @ kept.T
    fixed = np.where(free, 0.0, known)
    raw = fixed + inverse @ (moment - gram @ fixed)
    finite = np.abs(raw) < 1e200
    return Solution(
        raw=np.where(finite, raw, fixed),
        inverse=inverse,
        identifiable=finite & ((vectors[:, null] ** 2).sum(axis=1) < _NULL_SHARE),
        null_space=vectors[:, null] * np.where(usable, scale, 1.0)[:, None],
    )


def reweigh(s: Sums, level: Floats, known: Floats, *, both_ways: bool) -> None:
    """Weigh the past as if it had been summed at another noise level, keeping its α.

    J goes as 1/α⁰², so a quiet stretch would otherwise outweigh all noisier ones.

    Args:
        both_ways: also raise a past that was noisier than the present. That is done only for
            parameters that it tells clearly from zero; of the others it really knows less.
    """
    diagonal, size = s.gram.diagonal(), np.abs(s.gram)
    seen = diagonal > _TINY
    past = np.where(seen, s.level / np.where(seen, diagonal, 1.0), level)
    # A change within the weights' own scatter is not worth chasing.
    scatter = np.sqrt(2 * diagonal) / np.maximum(size @ past, _TINY)
    worth = np.clip(3 * scatter, 0.03, 0.3)

    def factors(present: Floats) -> Floats:
        return np.where(seen, size @ past / np.maximum(size @ present, _TINY), 1.0)

    present = level if both_ways else np.maximum(past, level)
    if not (np.abs(1 - factors(present)) > worth).any():
        return
    solution = solve(s.gram, s.moment, known)
    clear = solution.raw**2 > _CLEAR**2 * solution.sandwich(s.scatter).diagonal()
    present = np.where(clear & solution.identifiable, present, np.maximum(past, level))
    factor = factors(present)
    if not (np.abs(1 - factor) > worth).any():
        return
    confounded = seen & ~solution.identifiable
    if confounded.any():  # unequal factors would turn the null space, and so fake information
        factor[confounded] = factor[confounded].min()
    s.gram[:] = factor[:, None] * s.gram * factor
    carry = s.gram @ solution.inverse
    s.moment[:] = s.gram @ solution.raw
    s.scatter[:] = carry @ s.scatter @ carry.T
    s.lagged[:] = carry @ s.lagged
    s.level[:] = s.gram.diagonal() * present
