"""Windows of L steps, stacked as in the paper: Z = O x + Γ G U + noise.

Every window has L·m rows. A missing reading keeps its row, as zeros, and the annihilator
drops it; so windows of one length have one shape and are worked on together.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints, congruence, transposed, weighted_total
from mdm_core._steps.parts import Part, Steps
from mdm_core._sums.least_squares import TOO_LARGE
from mdm_core._sums.unbounded.gains import ROUND_OFF

_RANK_TOLERANCE = 1e-10  # of a unit column; round-off gathers over the L steps of a window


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
    covariance, present = _covariance(steps, starts, length), present_rows(steps, starts, length)
    overflowed = ~(np.abs(covariance).max(axis=(1, 2, 3), initial=0) < TOO_LARGE)
    present[overflowed], covariance[overflowed] = False, 0.0
    covariance *= (present[:, :, None] & present[:, None, :])[:, None]
    return Windows(annihilators(steps, starts, length, present), covariance)


def annihilators(
    steps: Steps, starts: Ints, length: int, present: Bools, unit: Floats | float = 1.0
) -> Floats:
    """Return rows that are orthonormal for readings that are multiplied by `unit`, (W, d, 1)."""
    nuisance, terms = effects(steps, starts, length)
    present = present & (terms.sum(axis=(1, 2)) < TOO_LARGE)[:, None]
    nuisance, terms = (
        np.where(present[:, :, None], unit * part, 0.0) for part in (nuisance, terms)
    )
    return transposed(transposed(_annihilator(nuisance, terms, present)) * unit)


def stack_readings(steps: Steps, starts: Ints, length: int) -> Floats:
    """Return each window's readings less the known input's effect, (W, d)."""
    readings = steps.z[starts[:, None] + np.arange(length)]
    if len(steps.drive):
        effect = np.zeros((len(starts), steps.F.shape[1], 1))
        for lag in range(1, length):
            at = starts + lag
            effect = steps.F[steps.move[at]] @ effect + steps.drive[at, :, None]
            readings[:, lag] -= (steps.H[steps.variant[at]] @ effect)[:, :, 0]
    return np.nan_to_num(readings.reshape(len(starts), -1), copy=False)


def effects(
    steps: Steps, starts: Ints, length: int, inputs: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return what the first state and each later step's inputs do to a window's readings.

    Args:
        inputs: (N, n, k), their directions at each sample; by default the unknown input's.

    Returns:
        [O, Γ G], (W, d, n + (L−1)k), and the size of the terms summed in each of its entries, by
        which round-off is told from a small number.
    """
    (_, m, n), k = steps.H.shape, (steps.G if inputs is None else inputs).shape[2]
    reach = np.zeros((len(starts), n, n + (length - 1) * k))  # the same, on the state
    reach[:, :, :n] = np.diag(np.arange(n) < steps.diffuse)
    reach_terms = reach.copy()
    effect, terms = np.zeros((2, len(starts), length * m, reach.shape[2]))
    for lag in range(length):
        at, rows = starts + lag, slice(lag * m, (lag + 1) * m)
        F, H = steps.F[steps.move[at]], steps.H[steps.variant[at]]
        if lag:
            reach, reach_terms = F @ reach, np.abs(F) @ np.abs(reach)
            G = steps.G[steps.move[at]] if inputs is None else inputs[at]
            new = slice(n + (lag - 1) * k, n + lag * k)
            reach[:, :, new], reach_terms[:, :, new] = G, np.abs(G)
        effect[:, rows], terms[:, rows] = H @ reach, np.abs(H) @ reach_terms
    return effect, terms


def _covariance(steps: Steps, starts: Ints, length: int) -> Floats:
    count, (_, p, m, _), n = len(starts), steps.R.shape, steps.F.shape[1]
    noise = steps.prior  # covariance of the process noise gathered so far
    cross = np.zeros((count, p, n, length * m))  # its covariance with the rows so far
    covariance = np.zeros((count, p, length * m, length * m))
    for lag in range(length):
        rows, past = slice(lag * m, (lag + 1) * m), slice(0, (lag + 1) * m)
        move, variant = steps.move[starts + lag], steps.variant[starts + lag]
        F, H = steps.F[move], steps.H[variant]
        if lag:
            noise = congruence(F, noise) + steps.Q[move]
            cross[..., past] = F[:, None] @ cross[..., past]
        cross[..., rows] = noise @ transposed(H)[:, None]
        covariance[:, :, rows, past] = H[:, None] @ cross[..., past]
        covariance[:, :, past, rows] = transposed(covariance[:, :, rows, past])
        covariance[:, :, rows, rows] += steps.R[variant]
    return covariance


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


def window_kinds(steps: Steps, starts: Ints, length: int) -> tuple[Ints, Ints]:
    """Return one window per pattern of intervals and missing readings, and each one's pattern."""
    if np.isnan(steps.interval[starts + length - 1]).any():  # they bring matrices of their own
        return starts, np.arange(len(starts))
    moves = steps.move[starts[:, None] + np.arange(1, length)]
    patterns = np.hstack([moves, present_rows(steps, starts, length)])
    rows = patterns.view(f"V{patterns[0].nbytes}")  # as bytes, which sort ten times as fast
    _, examples, kind = np.unique(rows, return_index=True, return_inverse=True)
    return starts[examples], kind.ravel()


class Forms(NamedTuple):
    """For U kinds of window: b_i = rᵀ S_i r with r = rows · readings, and J_ij = tr(S_i S_j)."""

    rows: Floats  # (U, d, d)
    S: Floats  # (U, p, d, d)
    J: Floats  # (U, p, p)


def forms_of(windows: Windows, weights: Floats | None) -> Forms:
    """Without weights the residues stay orthonormal; with them they are whitened."""
    rows = windows.annihilator
    S = congruence(rows, windows.covariance)
    # Noise that the annihilator cancels leaves round-off, which must not pass for a signal.
    size = np.abs(windows.covariance).max(axis=(2, 3), keepdims=True)
    S *= np.abs(S).max(axis=(2, 3), keepdims=True) > ROUND_OFF * size
    if weights is not None:
        total = np.nan_to_num(weighted_total(weights, S), posinf=0, neginf=0)
        variances, axes = np.linalg.eigh(total)
        real = variances > ROUND_OFF * np.abs(variances[:, -1:])
        whiten = transposed(axes) * (real / np.sqrt(np.where(real, variances, 1.0)))[:, :, None]
        rows, S = whiten @ rows, congruence(whiten, S)
    flat = S.reshape(*S.shape[:2], -1)
    return Forms(rows, S, flat @ transposed(flat))


@lru_cache(maxsize=32)
def complete_window(part: Part, interval: float, length: int) -> Windows:
    """A constant model's one annihilator, for windows with no reading missing."""
    return stack_model(part.blank(length, interval), np.zeros(1, np.int64), length)
