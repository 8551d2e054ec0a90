"""The half of the unbounded recursion that does not depend on the readings.

It is a Kalman filter run at the design weights, whose error covariance is kept split by
parameter. docs/method.md has the equations; the letters here are the same.
"""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats
from mdm_core._jit import compiled, inlined
from mdm_core._steps.steps import Steps
from mdm_core._sums.unbounded.annihilate import (
    Unfixed,
    measure_directions,
    new_unfixed,
    predict_directions,
)
from mdm_core._sums.unbounded.matrices import (
    add,
    copy,
    fill,
    identity,
    inner,
    product,
    product_t,
    row_dot,
)

ROUND_OFF = 1e-13  # a variance this far below the terms it was summed from is zero
# The share of its terms that a residue's variance keeps: too little to use, and enough to trust.
_RUINED, _CLEAR = 3e-12, 1e-8
_SETTLED = 1e-9  # relative change in J below which the gains stand still
_LOOK_BACK = 1024  # steps, at most, over which round-off may turn the unfixed directions

_STATUS = np.dtype(
    [
        ("steps", "<i8"),  # since the last restart
        ("checks", "<i8"),  # those of them that had a residue
        ("readings", "<i8"),  # those of them that had a reading
        ("rank", "<i8"),
        ("shadow_rank", "<i8"),
        ("shadow_age", "<i8"),  # 0 when the shadow is to start again
        ("steady", "<i8"),  # equal steps in a row over which J has stood still
        ("interval", "<f8"),  # of the last step; NaN if it was like no other
    ]
)


class Filter(NamedTuple):
    """What is carried from one sample to the next. All zeros is the state after a restart."""

    status: Any
    x: Floats  # (n,), the state estimate
    xi: Floats  # (p, n), what past residues say of its error, by parameter
    P: Floats  # (p, n, n), its error covariance per unit of each parameter
    C: Floats  # (p(p+1)/2, n, n), covariances of ξ_i and ξ_j, for j ≤ i
    basis: Floats  # (n, n), the unfixed directions, in its first rows
    shadow: Floats  # (n, n), the same as found from recent steps alone
    J: Floats  # (p, p), of the last step


def new_filter(n: int, p: int) -> Filter:
    shapes = [(n,), (p, n), (p, n, n), (p * (p + 1) // 2, n, n), (n, n), (n, n), (p, p)]
    return Filter(np.zeros(1, _STATUS), *map(np.zeros, shapes))


class Gains(NamedTuple):
    """One step's results, then its work space. A suffix gives the shape of scratch."""

    status: Any  # the filter's, once this step is taken
    Z: Floats  # (m, m), whitens the innovation into residues; spare rows are zero
    spread: Floats  # (m,), turns Zᵀ Z e into standard deviations; 0 for a channel with no residue
    K: Floats  # (n, m)
    keep: Floats  # (n, n), projects off the unfixed directions
    TF: Floats  # (n, n)
    ZHF: Floats  # (m, n)
    Lambda: Floats  # (p, m, m), covariance of the residues
    Gamma: Floats  # (p, n, m), covariance of the new error with them
    J: Floats  # (p, p)
    unfixed: Unfixed
    shadow: Unfixed
    T: Floats  # (n, n)
    P: Floats  # (p, n, n), predicted
    PH: Floats  # (p, n, m)
    S: Floats  # (p, m, m), covariance of the innovation
    PH0: Floats  # (n, m), at the design weights
    S0: Floats  # (m, m)
    nn: Floats
    nm: Floats
    mn: Floats
    mm: Floats
    size: Floats  # (m,)
    log_det: Floats  # (1,), of the residues' covariance before whitening


def new_gains(n: int, m: int, p: int, k: int) -> Gains:
    nn, nm, mn, mm = (n, n), (n, m), (m, n), (m, m)
    results = [mm, (m,), nm, nn, nn, mn, (p, *mm), (p, *nm), (p, p)]
    work = [nn, (p, *nn), (p, *nm), (p, *mm), nm, mm, nn, nm, mn, mm, (m,), (1,)]
    unfixed = new_unfixed(n, m, k), new_unfixed(n, m, k)
    return Gains._make(
        [np.zeros(1, _STATUS), *map(np.zeros, results), *unfixed, *map(np.zeros, work)]
    )


@compiled
def restart(f: Filter) -> None:
    """Forget the state. That costs a few samples' information and never adds bias."""
    status = f.status[0]
    status.steps = status.checks = status.readings = status.steady = status.shadow_age = 0
    for a in range(len(f.x)):
        f.x[a] = 0.0
    fill(f.xi, 0.0)
    for pair in range(len(f.C)):
        fill(f.C[pair], 0.0)


@compiled
def find_gains(f: Filter, steps: Steps, k: int, present: Bools, weights: Floats, g: Gains) -> bool:
    """Work out step k's gains without changing the filter. False if round-off has ruined them."""
    F, Q, G = steps.F[steps.move[k]], steps.Q[steps.move[k]], steps.G[steps.move[k]]
    H, R = steps.H[steps.sense[k]], steps.R[steps.sense[k]]
    g.status[0] = f.status[0]
    seen = False
    for c in range(len(present)):
        seen |= present[c]
    g.status[0].readings += seen
    _follow_unfixed(f, F, G, H, present, steps.diffuse, g)
    fill(g.PH0, 0.0)
    fill(g.S0, 0.0)
    for i in range(len(weights)):
        if f.status[0].steps:
            copy(Q[i], g.P[i])
            product(F, f.P[i], g.nn, 0.0, 1.0)
            product_t(g.nn, F, g.P[i], 1.0)
        else:
            copy(steps.prior[i], g.P[i])
        product_t(g.P[i], H, g.PH[i], 0.0)
        copy(R[i], g.S[i])
        product(H, g.PH[i], g.S[i], 1.0, 1.0)
        add(weights[i], g.PH[i], g.PH0)
        add(weights[i], g.S[i], g.S0)
    survival = _whiten(H, R, weights, g)
    if survival == 0:
        return False
    _find_correction(F, H, g)
    _find_information(f, R, g)
    if survival > _CLEAR:  # otherwise real terms cancel as far as round-off does
        _drop_round_off(H, R, g)
    return np.isfinite(inner(g.K, g.K))


@compiled
def _follow_unfixed(
    f: Filter, F: Floats, G: Floats, H: Floats, present: Bools, diffuse: int, g: Gains
) -> None:
    """Advance the unfixed directions, and set `keep` to project them away.

    Round-off slowly turns them until a reading seems to fix one, with a gain near 1e9. So a
    shadow starts afresh every few steps, and replaces them as soon as it is down to their rank.
    """
    status = g.status[0]
    if status.steps:
        rank = predict_directions(f.basis, status.rank, F, G, g.unfixed)
    else:
        identity(g.unfixed.basis)
        rank = diffuse
    rank = status.rank = measure_directions(H, present, rank, g.unfixed)
    if rank and status.steps:
        if status.shadow_age:
            shadow = predict_directions(f.shadow, status.shadow_rank, F, G, g.shadow)
        else:
            identity(g.shadow.basis)
            shadow = len(F)
        shadow = status.shadow_rank = measure_directions(H, present, shadow, g.shadow)
        status.shadow_age = (status.shadow_age + 1) % _LOOK_BACK if shadow > rank else 0
        for j in range(rank if shadow == rank else 0):
            g.unfixed.pivots[j] = g.shadow.pivots[j]
            for a in range(len(F)):
                g.unfixed.basis[j, a] = g.shadow.basis[j, a]
    else:
        status.shadow_age = 0
    identity(g.keep)
    for j in range(rank):
        for a in range(len(F)):
            g.keep[a, g.unfixed.pivots[j]] -= g.unfixed.basis[j, a]


@compiled
def _whiten(H: Floats, R: Floats, weights: Floats, g: Gains) -> float:
    """Make the annihilator's rows orthonormal under S0, leaving out any that has no variance.

    Returns:
        The least share of its terms that a variance kept, or 0 if round-off took every residue.
    """
    m = len(H)
    for c in range(m):
        g.size[c] = _deviation(R, weights, c)
    for a in range(H.shape[1]):
        deviation = _deviation(g.P, weights, a)
        for c in range(m):
            g.size[c] += abs(H[c, a]) * deviation
    fill(g.Z, 0.0)
    found, lost, survival, g.log_det[0] = 0, False, 1.0, 0.0
    for c in range(m):
        if not g.unfixed.spare[c]:
            continue
        row, terms = g.unfixed.rows[c], 0.0
        for d in range(m):
            terms += abs(row[d]) * g.size[d]
        for j in range(found):
            overlap = row_dot(g.mm, j, row)
            for d in range(m):
                row[d] -= overlap * g.Z[j, d]
        for d in range(m):
            g.mm[found, d] = row_dot(g.S0, d, row)
        variance = row_dot(g.mm, found, row)
        if not variance > _RUINED * terms * terms:
            lost |= terms != 0
            continue
        scale, survival = 1 / np.sqrt(variance), min(survival, variance / terms**2)
        for d in range(m):
            g.Z[found, d] = row[d] * scale
            g.mm[found, d] *= scale
        found += 1
        g.log_det[0] += np.log(variance)
    for c in range(m):
        precision = 0.0
        for j in range(found):
            precision += g.Z[j, c] ** 2
        g.spread[c] = 1 / np.sqrt(precision) if precision else 0.0
    g.status[0].steps += 1
    g.status[0].checks += found > 0
    return survival if found or not lost else 0.0


@compiled
def _deviation(covariances: Floats, weights: Floats, a: int) -> float:
    variance = 0.0
    for i in range(len(weights)):
        variance += abs(weights[i] * covariances[i, a, a])
    return np.sqrt(variance)


@compiled
def _find_correction(F: Floats, H: Floats, g: Gains) -> None:
    """K = keep (K∞ + (P0 Hᵀ − K∞ S0) Zᵀ Z) and T = keep − K H."""
    gain = g.unfixed.gain
    product(gain, g.S0, g.PH0, 1.0, -1.0)
    product_t(g.PH0, g.Z, g.nm, 0.0)
    product(g.nm, g.Z, gain, 1.0, 1.0)
    product(g.keep, gain, g.K, 0.0, 1.0)
    copy(g.keep, g.T)
    product(g.K, H, g.T, 1.0, -1.0)
    product(g.T, F, g.TF, 0.0, 1.0)
    product(g.Z, H, g.mn, 0.0, 1.0)
    product(g.mn, F, g.ZHF, 0.0, 1.0)


@compiled
def _find_information(f: Filter, R: Floats, g: Gains) -> None:
    """J_ij = tr(Λ_i Λ_j) + 2 tr(ZHF C_ij ZHFᵀ)."""
    p, pair = len(g.J), 0
    for i in range(p):
        product(g.Z, g.S[i], g.mm, 0.0, 1.0)
        product_t(g.mm, g.Z, g.Lambda[i], 0.0)
        product(g.T, g.PH[i], g.nm, 0.0, 1.0)
        product(g.K, R[i], g.nm, 1.0, -1.0)
        product_t(g.nm, g.Z, g.Gamma[i], 0.0)
    product(g.ZHF.T, g.ZHF, g.nn, 0.0, 2.0)
    for i in range(p):
        for j in range(i + 1):
            g.J[i, j] = g.J[j, i] = inner(g.Lambda[i], g.Lambda[j]) + inner(g.nn, f.C[pair])
            pair += 1


@compiled
def _drop_round_off(H: Floats, R: Floats, g: Gains) -> None:
    """Zero the information on a parameter that only round-off shows, as Q's when G = E."""
    p = len(g.J)
    for c in range(len(H)):
        g.size[c] = 1 / g.spread[c] if g.spread[c] else 0.0
    for i in range(p):
        if g.J[i, i] <= (ROUND_OFF * _uncancelled(g.size, H, g.P[i], R[i])) ** 2:
            for j in range(p):
                g.J[i, j] = g.J[j, i] = 0.0


@compiled
def _uncancelled(reach: Floats, H: Floats, P: Floats, R: Floats) -> float:
    """About how large Λ_i would be if none of its terms cancelled."""
    total = 0.0
    for c in range(len(H)):
        variance = abs(R[c, c])
        for a in range(len(P)):
            for b in range(len(P) if H[c, a] else 0):
                variance += abs(H[c, a] * P[a, b] * H[c, b])
        total += reach[c] ** 2 * variance
    return total


@compiled
def take_step(f: Filter, R: Floats, interval: float, g: Gains) -> None:
    """Move the covariances on by the step that `g` holds, and note whether it was like the last."""
    pair, steady = 0, interval == f.status[0].interval and g.status[0].rank == f.status[0].rank
    for i in range(len(g.J)):
        product(g.T, g.P[i], g.nn, 0.0, 1.0)
        product_t(g.nn, g.T, f.P[i], 0.0)
        product(g.K, R[i], g.nm, 0.0, 1.0)
        product_t(g.nm, g.K, f.P[i], 1.0)
        for j in range(i + 1):
            product(g.TF, f.C[pair], g.nn, 0.0, 1.0)
            product_t(g.nn, g.TF, f.C[pair], 0.0)
            product_t(g.Gamma[i], g.Gamma[j], f.C[pair], 1.0)
            pair += 1
        steady &= abs(g.J[i, i] - f.J[i, i]) <= _SETTLED * g.J[i, i]
    copy(g.J, f.J)
    copy(g.unfixed.basis[: len(f.x)], f.basis)
    copy(g.shadow.basis[: len(f.x)], f.shadow)
    f.status[0] = g.status[0]
    f.status[0].interval = interval
    f.status[0].steady = f.status[0].steady + 1 if steady else 0


@inlined
def has_settled(f: Filter, interval: float) -> bool:
    """Whether a step at this interval would leave the covariances as they are."""
    return interval == f.status[0].interval and f.status[0].steady > 2 * len(f.x) + 2
