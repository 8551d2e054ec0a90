"""Windows of L steps, stacked as in the paper: Z = O x + Γ G U + noise.

Every window has L·m rows. A missing reading keeps its row, as zeros, and the annihilator
drops it; so windows of one length have one shape and are worked on together.
"""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints, congruence, transposed
from mdm_core._steps.steps import Steps

_RANK_TOLERANCE = 1e-10


class Windows(NamedTuple):
    """What the model alone says of W windows with d = L·m rows."""

    annihilator: Floats  # (W, d, d), orthonormal rows that cancel state and unknown input, or zeros
    covariance: Floats  # (W, p, d, d), of the stacked noise per unit of each parameter


def window_starts(steps: Steps, length: int) -> Ints:
    """Return the first sample of every window that spans no restart."""
    restarts = np.cumsum(steps.restart)
    count = max(len(restarts) - length + 1, 0)
    return np.flatnonzero(restarts[length - 1 :] == restarts[:count])


def present_rows(steps: Steps, starts: Ints, length: int) -> Bools:
    """Return which of each window's rows hold a reading, (W, d)."""
    return ~np.isnan(steps.z[starts[:, None] + np.arange(length)]).reshape(len(starts), -1)


def stack_model(steps: Steps, starts: Ints, length: int) -> Windows:
    """Build the annihilator and the noise covariances of the windows that begin at `starts`."""
    nuisance, terms, covariance = _propagate(steps, starts, length)
    present = present_rows(steps, starts, length)
    overflowed = ~(
        np.abs(covariance).max(axis=(1, 2, 3), initial=0) + terms.sum(axis=(1, 2)) < 1e150
    )
    present[overflowed], nuisance[overflowed], terms[overflowed], covariance[overflowed] = (
        0,
        0,
        0,
        0,
    )
    covariance *= (present[:, :, None] & present[:, None, :])[:, None]
    rows = present[:, :, None]
    return Windows(_annihilator(nuisance * rows, terms * rows, present), covariance)


def stack_readings(steps: Steps, starts: Ints, length: int) -> Floats:
    """Return each window's readings less the known input's effect, (W, d)."""
    readings = steps.z[starts[:, None] + np.arange(length)]
    if len(steps.drive):
        effect = np.zeros((len(starts), steps.F.shape[1], 1))
        for lag in range(1, length):
            at = starts + lag
            effect = steps.F[steps.move[at]] @ effect + steps.drive[at, :, None]
            readings[:, lag] -= (steps.H[steps.sense[at]] @ effect)[:, :, 0]
    return np.nan_to_num(readings.reshape(len(starts), -1), copy=False)


def _propagate(steps: Steps, starts: Ints, length: int) -> tuple[Floats, Floats, Floats]:
    """Walk through the windows once.

    Returns:
        [O, Γ G], (W, d, n + (L−1)k); the size of the terms summed in each of its entries, by
        which round-off is told from a small number; and the covariances.
    """
    count, (_, p, m, _), (_, n, k) = len(starts), steps.R.shape, steps.G.shape
    reach = np.zeros((count, n, n + (length - 1) * k))  # of first state and inputs on the state
    reach[:, :, :n] = np.diag(np.arange(n) < steps.diffuse)
    reach_terms = reach.copy()
    nuisance, terms = np.zeros((2, count, length * m, reach.shape[2]))
    noise = steps.prior  # covariance of the process noise gathered so far
    cross = np.zeros((count, p, n, length * m))  # its covariance with the rows so far
    covariance = np.zeros((count, p, length * m, length * m))
    for lag in range(length):
        rows, past = slice(lag * m, (lag + 1) * m), slice(0, (lag + 1) * m)
        move, sense = steps.move[starts + lag], steps.sense[starts + lag]
        F, H = steps.F[move], steps.H[sense]
        if lag:
            reach, reach_terms = F @ reach, np.abs(F) @ np.abs(reach)
            inputs = slice(n + (lag - 1) * k, n + lag * k)
            reach[:, :, inputs], reach_terms[:, :, inputs] = steps.G[move], np.abs(steps.G[move])
            noise = congruence(F, noise) + steps.Q[move]
            cross[..., past] = F[:, None] @ cross[..., past]
        nuisance[:, rows], terms[:, rows] = H @ reach, np.abs(H) @ reach_terms
        cross[..., rows] = noise @ transposed(H)[:, None]
        covariance[:, :, rows, past] = H[:, None] @ cross[..., past]
        covariance[:, :, past, rows] = transposed(covariance[:, :, rows, past])
        covariance[:, :, rows, rows] += steps.R[sense]
    return nuisance, terms, covariance


def _annihilator(nuisance: Floats, terms: Floats, present: Bools) -> Floats:
    """Rows that span the left null space of `nuisance` within the rows present."""
    size = np.linalg.norm(terms, axis=1, keepdims=True)
    columns = nuisance / np.where(size > 0, size, 1.0)  # whatever the units of the states
    rows = present.shape[1]
    if not present.all():
        columns = np.concatenate([columns, np.eye(rows) * ~present[:, None, :]], axis=2)
    left, singular, _ = np.linalg.svd(columns)
    rank = (singular > _RANK_TOLERANCE).sum(axis=1, keepdims=True)
    return transposed(left) * (np.arange(rows) >= rank)[:, :, None] * present[:, None, :]
