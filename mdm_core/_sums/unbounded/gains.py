"""The half of the unbounded recursion that does not depend on the readings.

It is a Kalman filter run at the design weights, whose error covariance is kept split by
parameter. docs/method.md has the equations; the letters here are the same.
"""

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, inlined
from mdm_core._sums.matrices import (
    NOTHING,
    add,
    copy,
    fill,
    identity,
    inner,
    product,
    product_t,
    row_dot,
    transform,
)
from mdm_core._sums.unbounded.annihilate import Unfixed, measure_directions, predict_directions
from mdm_core._sums.unbounded.filter import Step

ROUND_OFF = 1e-13  # a variance this far below the terms it was summed from is zero
# The share of its terms that a residue's variance keeps: too little to use, and enough to trust.
# The steps after a restart lose half as many digits again, which is what sets the first.
_UNUSABLE, _TRUSTED = 2e-11, 1e-8
_SETTLED = 1e-9  # relative change in P and J below which the gains stand still
_LOOK_BACK = 1024  # steps, at most, over which round-off may turn the unfixed directions


@inlined
def find_gains(s: Step, G: Floats, diffuse: int) -> bool:
    """Work out a step's gains without changing the filter. False if round-off has ruined them."""
    s.next_status[0] = s.status[0]
    status, any_present = s.next_status[0], False
    for c in range(len(s.H)):
        s.spare[c], any_present = s.present[c], any_present | s.present[c]
    identity(s.keep)
    identity(s.rows)
    fill(s.gain, 0.0)
    if status.rank or G.shape[1] or not status.steps:
        _follow_unfixed(s, G, diffuse)
    fill(s.PH0, NOTHING)
    fill(s.S0, NOTHING)
    for i in range(len(s.weights)):
        P = s.predicted[i]
        if status.steps:
            copy(s.Q[i], P)
            transform(s.F, s.P[i], P, 1.0, s.nn)
        else:
            copy(s.prior[i], P)
        product_t(P, s.H, s.PH[i], 0.0)
        copy(s.R[i], s.S[i])
        product(s.H, s.PH[i], s.S[i], 1.0, 1.0)
        add(s.weights[i], s.PH[i], s.PH0)
        add(s.weights[i], s.S[i], s.S0)
    status.steps, status.readings = status.steps + 1, status.readings + any_present
    kept = _whiten(s)
    if kept == 0:
        return False
    _find_correction(s)
    _find_information(s)
    if kept > _TRUSTED:  # otherwise real terms cancel as far as round-off does
        _drop_round_off(s)
    return np.isfinite(inner(s.K, s.K))


@inlined
def _directions(s: Step, memory: Floats) -> Unfixed:
    return Unfixed(memory, (len(s.F), len(s.H), s.d))


@compiled
def _follow_unfixed(s: Step, G: Floats, diffuse: int) -> None:
    """Advance the unfixed directions, and set `keep` to project them away.

    Round-off slowly turns them until a reading seems to fix one, with a gain near 1e9. So they
    are also found from recent steps alone, and replaced by those as soon as the ranks agree.
    """
    status, n = s.next_status[0], len(s.F)
    unfixed, recent = _directions(s, s.unfixed_memory), _directions(s, s.recent_memory)
    if status.steps:
        rank = predict_directions(s.basis, status.rank, s.F, G, unfixed)
    else:
        identity(unfixed.basis)
        rank = diffuse
    rank = status.rank = measure_directions(s.H, s.present, rank, unfixed)
    if rank and status.steps:
        if status.recent_age:
            left = predict_directions(s.recent_basis, status.recent_rank, s.F, G, recent)
        else:
            identity(recent.basis)
            left = n
        left = status.recent_rank = measure_directions(s.H, s.present, left, recent)
        status.recent_age = (status.recent_age + 1) % _LOOK_BACK if left > rank else 0
        for j in range(rank if left == rank else 0):
            unfixed.pivots[j] = recent.pivots[j]
            for a in range(n):
                unfixed.basis[j, a] = recent.basis[j, a]
    else:
        status.recent_age = 0
    for j in range(rank):
        for a in range(n):
            s.keep[a, unfixed.pivots[j]] -= unfixed.basis[j, a]
    copy(unfixed.gain, s.gain)
    copy(unfixed.rows, s.rows)
    for c in range(len(s.H)):
        s.spare[c] = unfixed.spare[c]


@inlined
def _whiten(s: Step) -> float:
    """Make the annihilator's rows orthonormal under S0, leaving out any that has no variance.

    Returns:
        The least share of its terms that a variance kept, or 0 if round-off took every residue.
    """
    m, size, SZ = len(s.H), s.m1, s.mm  # size: each channel's deviation if nothing cancelled
    for c in range(m):
        size[c] = np.sqrt(_variance(s.R, s.weights, c))
    for a in range(len(s.F)):
        deviation = np.sqrt(_variance(s.predicted, s.weights, a))
        for c in range(m):
            size[c] += abs(s.H[c, a]) * deviation
    fill(s.Z, 0.0)
    found, lost, kept = False, False, 1.0
    for c in range(m):
        s.variance[c] = 1.0
        for d in range(m):
            SZ[c, d] = 0.0
        if not s.spare[c]:
            continue
        row, terms = s.rows[c], 0.0
        for d in range(m):
            terms += abs(row[d]) * size[d]
        for j in range(c):
            overlap = row_dot(SZ, j, row)
            for d in range(m):
                row[d] -= overlap * s.Z[j, d]
        for d in range(m):
            SZ[c, d] = row_dot(s.S0, d, row)
        variance = row_dot(SZ, c, row)
        usable = variance > _UNUSABLE * terms * terms
        scale = 1 / np.sqrt(variance)
        for d in range(m):
            s.Z[c, d], SZ[c, d] = (row[d] * scale, SZ[c, d] * scale) if usable else (0.0, 0.0)
        if usable:
            found, kept, s.variance[c] = True, min(kept, variance / (terms * terms)), variance
        else:
            lost |= terms != 0
    for c in range(m):
        precision = NOTHING
        for j in range(m):
            precision += s.Z[j, c] * s.Z[j, c]
        s.spread[c] = 1 / np.sqrt(precision) if precision else 0.0
    s.next_status[0].checks += found
    return kept if found or not lost else 0.0


@inlined
def _variance(covariances: Floats, weights: Floats, a: int) -> float:
    """Entry (a, a) at the design weights, with nothing allowed to cancel."""
    total = NOTHING
    for i in range(len(weights)):
        total += abs(weights[i] * covariances[i, a, a])
    return total


@inlined
def _find_correction(s: Step) -> None:
    """K = keep (K∞ + (P0 Hᵀ − K∞ S0) Zᵀ Z) and T = keep − K H."""
    product(s.gain, s.S0, s.PH0, 1.0, -1.0)
    product_t(s.PH0, s.Z, s.nm, 0.0)
    product(s.nm, s.Z, s.gain, 1.0, 1.0)
    product(s.keep, s.gain, s.K, 0.0, 1.0)
    copy(s.keep, s.T)
    product(s.K, s.H, s.T, 1.0, -1.0)
    product(s.T, s.F, s.TF, 0.0, 1.0)
    product(s.Z, s.H, s.mn, 0.0, 1.0)
    product(s.mn, s.F, s.ZHF, 0.0, 1.0)


@inlined
def _find_information(s: Step) -> None:
    """J_ij = tr(Λ_i Λ_j) + 2 tr(ZHF C_ij ZHFᵀ)."""
    p, pair = len(s.J), 0
    for i in range(p):
        transform(s.Z, s.S[i], s.Lambda[i], 0.0, s.mm)
        product(s.T, s.PH[i], s.nm, 0.0, 1.0)
        product(s.K, s.R[i], s.nm, 1.0, -1.0)
        product_t(s.nm, s.Z, s.Gamma[i], 0.0)
    product(s.ZHF.T, s.ZHF, s.nn, 0.0, 2.0)
    for i in range(p):
        for j in range(i + 1):
            s.Jk[i, j] = s.Jk[j, i] = inner(s.Lambda[i], s.Lambda[j]) + inner(s.nn, s.C[pair])
            pair += 1


@inlined
def _drop_round_off(s: Step) -> None:
    """Zero the information on a parameter that only round-off shows, as Q's when G = E."""
    p, n = len(s.J), len(s.F)
    for i in range(p):
        uncancelled = 0.0  # about how large Λ_i would be if none of its terms cancelled
        for c in range(len(s.H)):
            variance = abs(s.R[i, c, c])
            for a in range(n):
                for b in range(n if s.H[c, a] else 0):
                    variance += abs(s.H[c, a] * s.predicted[i, a, b] * s.H[c, b])
            uncancelled += variance / (s.spread[c] * s.spread[c]) if s.spread[c] else 0.0
        if s.Jk[i, i] <= (ROUND_OFF * uncancelled) ** 2:
            for j in range(p):
                s.Jk[i, j] = s.Jk[j, i] = 0.0


@inlined
def take_step(s: Step, interval: float) -> None:
    """Move the covariances on by the step, and note whether it was like the last."""
    status, n, pair = s.status[0], len(s.F), 0
    steady = interval == status.interval and s.next_status[0].rank == status.rank
    for a in range(n if steady else 0):
        s.n1[a] = _variance(s.P, s.weights, a)
    for i in range(len(s.J)):
        transform(s.T, s.predicted[i], s.P[i], 0.0, s.nn)
        transform(s.K, s.R[i], s.P[i], 1.0, s.nm)
        for j in range(i + 1):
            transform(s.TF, s.C[pair], s.C[pair], 0.0, s.nn)
            product_t(s.Gamma[i], s.Gamma[j], s.C[pair], 1.0)
            pair += 1
        steady &= abs(s.Jk[i, i] - s.J[i, i]) <= _SETTLED * s.Jk[i, i]
    # J alone can stand still while the error of a state without noise goes on falling.
    for a in range(n if steady else 0):
        change = abs(_variance(s.P, s.weights, a) - s.n1[a])
        steady &= change <= _SETTLED * _variance(s.predicted, s.weights, a)
    copy(s.Jk, s.J)
    if s.next_status[0].rank:
        _keep_directions(s)
    count = status.steady + 1 if steady else 0
    s.status[0] = s.next_status[0]
    status.interval, status.steady = interval, count


@compiled
def _keep_directions(s: Step) -> None:
    copy(_directions(s, s.unfixed_memory).basis, s.basis)
    copy(_directions(s, s.recent_memory).basis, s.recent_basis)


@inlined
def has_settled(s: Step, interval: float) -> bool:
    """Whether a step at this interval would leave the covariances as they are."""
    return interval == s.status[0].interval and s.status[0].steady > 2 * len(s.x) + 2
