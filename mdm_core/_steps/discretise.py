"""The model over one interval: exact for continuous time, and folded over missed periods."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, congruence, symmetric, transposed

_SERIES_TERMS = 18  # enough for float64 while ‖A‖·dt ≤ 1/2


class Moves(NamedTuple):
    """What happens to the state over each of N intervals."""

    F: Floats  # (N, n, n)
    Q: Floats  # (N, p, n, n)
    G: Floats  # (N, n, k), for an input held over the interval


def discretise(A: Floats, B: Floats, G: Floats, intervals: Floats) -> Moves:
    """Return e^(A t), ∫ e^(A s) B_i e^(Aᵀs) ds and ∫ e^(A s) ds G for each interval t.

    Sums the power series over a short piece of the interval and doubles up. Unlike Van Loan's
    block exponential this never forms e^(−A t), which overflows for a stable A and a long gap,
    and it keeps the t⁵/20 of an integrator chain accurate beside its t.

    Args:
        B: (1 or N, p, n, n), intensities in state space.
        G: (1 or N, n, k).
    """
    n, unit, t, doublings = len(A), 1.0, intervals, np.zeros(0, np.int64)
    nilpotent = not np.linalg.matrix_power((A != 0).astype(float), n).any()
    if not nilpotent:
        # Time is counted in a unit that keeps the powers of A from overflowing.
        unit = 0.5 / max(np.abs(A).sum(axis=0).max(), np.abs(A).sum(axis=1).max())
        doublings = np.maximum(np.frexp(intervals / unit)[1], 0).astype(np.int64)
        t = np.ldexp(intervals / unit, -doublings)
    A = A * unit
    terms = [Moves(np.eye(n)[None], B * unit, G * unit)]
    for order in range(1, 2 * n + (0 if nilpotent else _SERIES_TERMS)):
        last = terms[-1]
        spread = A @ last.Q / (order + 1)
        term = Moves(A @ last.F / order, spread + transposed(spread), A @ last.G / (order + 1))
        if nilpotent and not any(part.any() for part in term):
            break
        terms.append(term)
    F_terms, Q_terms, G_terms = zip(*terms, strict=True)
    total = Moves(_series(F_terms, t, 1.0), _series(Q_terms, t, t), _series(G_terms, t, t))
    for done in range(doublings.max(initial=0)):
        rows = doublings > done
        half = _select(total, rows)
        _assign(total, rows, _chain(half, half))
    return total


def move_over(A: Floats, dt: float, B: Floats | None = None, G: Floats | None = None) -> Moves:
    """`discretise` for one interval, with no axis for the intervals in any argument or result."""
    B, G = np.empty((0, *A.shape)) if B is None else B, A[:, :0] if G is None else G
    moves = discretise(A, B[None], G[None], np.array([dt]))
    return Moves(moves.F[0], symmetric(moves.Q[0]), moves.G[0])


def lead_out(A: Floats, E: Floats, intervals: Floats, period: float | None) -> Floats:
    """(N, n, k): what the state gains in each interval from a unit of the w that S ties.

    That w is ∫ dw / √t, whose covariance is the intensity itself. t is the interval, or its first
    period: a sample that is lost changes nothing about the one before it.
    """
    no_noise, t = np.empty((1, 0, *A.shape)), np.minimum(intervals, period or np.inf)
    rest = discretise(A, no_noise, E[:, :, :0], intervals - t).F
    return rest @ discretise(A, no_noise, E, t).G / np.sqrt(t + (t == 0))[:, None, None]


def with_draws(moves: Moves, into: Floats, covariances: Floats) -> Moves:
    """Add k states that are drawn anew at each sample, and hold a part of the next move's noise.

    Args:
        into: (N, n, k), their effect on the other states.
        covariances: (p, k, k).
    """
    (n, k), same = into.shape[1:], (0, 0)
    F, G = np.pad(moves.F, (same, (0, k), (0, k))), np.pad(moves.G, (same, (0, k), same))
    Q = np.pad(moves.Q - congruence(into, covariances), (same, same, (0, k), (0, k)))
    F[:, :n, n:], Q[:, :, n:, n:] = into, covariances
    return Moves(F, Q, G)


def _series(terms: Sequence[Floats], t: Floats, factor: Floats | float) -> Floats:
    """Return factor · Σ terms_j tʲ by Horner's rule. Each term has a leading axis of 1 or N."""
    total = np.empty((*terms[0].shape[:0:-1], len(t)))  # t last: NumPy is slow along short axes
    total[:] = terms[-1].T
    for term in reversed(terms[:-1]):
        total *= t
        total += term.T
    total *= factor
    return np.ascontiguousarray(total.T)


def repeat(F: Floats, Q: Floats, G: Floats, periods: Floats) -> Moves:
    """Fold a whole number of periods into one move, by repeated squaring.

    Args:
        F, Q, G: one period, with a leading axis of 1 or N.
    """
    counts = periods.astype(np.int64)
    power = Moves(*(np.broadcast_to(part, (len(counts), *part.shape[1:])) for part in (F, Q, G)))
    total = Moves(*(part.copy() for part in power))
    rows = counts != 1
    if not rows.any():
        return total
    power, counts = _select(power, rows), counts[rows]
    folded = Moves(*(np.zeros_like(part) for part in power))
    folded.F[:] = np.eye(F.shape[1])
    while counts.any():
        odd = counts % 2 == 1
        _assign(folded, odd, _chain(_select(folded, odd), _select(power, odd)))
        power, counts = _chain(power, power), counts // 2
    _assign(total, rows, folded)
    return total


def _chain(first: Moves, then: Moves) -> Moves:
    return Moves(then.F @ first.F, congruence(then.F, first.Q) + then.Q, then.F @ first.G + then.G)


def _select(moves: Moves, rows: np.ndarray) -> Moves:
    return Moves(*(part[rows] for part in moves))


def _assign(moves: Moves, rows: np.ndarray, values: Moves) -> None:
    for part, value in zip(moves, values, strict=True):
        part[rows] = value
