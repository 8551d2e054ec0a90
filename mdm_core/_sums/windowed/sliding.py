"""The sliding window of L samples: the paper's ordinary method, and the efficient one."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, Ints, congruence, transposed, weighted_total
from mdm_core._inputs.samples import Samples
from mdm_core._steps.parts import Part
from mdm_core._steps.steps import Steps
from mdm_core._sums.least_squares import TOO_LARGE, Design, Sums, add_steps
from mdm_core._sums.unbounded.gains import ROUND_OFF
from mdm_core._sums.windowed.stacking import (
    Windows,
    present_rows,
    stack_model,
    stack_readings,
    window_starts,
)

_CHUNK_ENTRIES = 1_000_000


class _Forms(NamedTuple):
    """For U kinds of window: b_i = rᵀ S_i r with r = rows · readings, and J_ij = tr(S_i S_j)."""

    rows: Floats  # (U, d, d)
    S: Floats  # (U, p, d, d)
    J: Floats  # (U, p, p)


def overlap(length: int, efficient: bool) -> float:
    """The share of the lagged that outlives a step. Ordinary windows have far more in common."""
    return 0.0 if length == 1 else 1 - 1 / (length if efficient else 4 * length)


def add_windows(
    sums: Sums,
    part: Part,
    samples: Samples,
    length: int,
    efficient: bool,
    design: Design,
    decay: float,
) -> None:
    """Add every complete window among the samples."""
    steps = part.steps(samples)
    starts, weights = window_starts(steps, length), design.weights if efficient else None
    p, rows = len(design.weights), length * steps.z.shape[1]
    steady = _steady(steps, starts, length)
    cost = np.cumsum(np.where(steady, p * (rows + p), p * (rows + len(part.model.F)) ** 2 + p * p))
    cuts = np.flatnonzero(np.diff(cost // _CHUNK_ENTRIES)) + 1
    for chunk, plain in zip(np.split(starts, cuts), np.split(steady, cuts), strict=True):
        J, b = _terms(part, steps, chunk, plain, length, weights)
        if efficient and length > 1:  # all but a window's last sample are already counted
            again = ~steps.restart[chunk]
            counted = _terms(part, steps, chunk[again], plain[again], length - 1, weights)
            J[again] -= counted[0]
            b[again] -= counted[1]
        usable = np.abs(b).sum(axis=1) + 1e-150 * np.abs(J).sum(axis=(1, 2)) < TOO_LARGE
        add_steps(sums, J[usable], b[usable], design, decay, overlap(length, efficient))


def _steady(steps: Steps, starts: Ints, length: int) -> np.ndarray:
    """Which windows are complete and run at the interval of the middle sample throughout."""
    interval = steps.interval[len(steps.interval) // 2]
    odd = np.isnan(steps.z).any(axis=1) | (steps.interval != interval)
    before = np.concatenate([[0], np.cumsum(odd)])
    return before[starts + length] == before[starts]


def _terms(
    part: Part, steps: Steps, starts: Ints, steady: np.ndarray, length: int, weights: Floats | None
) -> tuple[Floats, Floats]:
    """Return each window's J and b."""
    p = steps.R.shape[1]
    J, b = np.empty((len(starts), p, p)), np.empty((len(starts), p))
    if steady.any():
        forms = _forms(_steady_window(part, steps.interval[starts[steady][0]], length), weights)
        residues = stack_readings(steps, starts[steady], length) @ forms.rows[0].T
        J[steady], b[steady] = forms.J, (residues @ forms.S[0] * residues).sum(axis=2).T
    if not steady.all():
        starts = starts[~steady]
        examples, kind = _kinds(steps, starts, length)
        forms = _forms(stack_model(steps, examples, length), weights)
        residues = forms.rows[kind] @ stack_readings(steps, starts, length)[:, :, None]
        J[~steady] = forms.J[kind]
        b[~steady] = (forms.S[kind] @ residues[:, None] * residues[:, None]).sum(axis=(2, 3))
    return J, b


@lru_cache(maxsize=32)
def _steady_window(part: Part, interval: float, length: int) -> Windows:
    """A constant model's one annihilator."""
    return stack_model(part.blank(length, interval), np.zeros(1, np.int64), length)


def _kinds(steps: Steps, starts: Ints, length: int) -> tuple[Ints, Ints]:
    """Return one window per pattern of intervals and missing readings, and each one's pattern."""
    if np.isnan(steps.interval[0]):
        return starts, np.arange(len(starts))
    moves = steps.move[starts[:, None] + np.arange(1, length)]
    patterns = np.hstack([moves, present_rows(steps, starts, length)])
    _, examples, kind = np.unique(patterns, axis=0, return_index=True, return_inverse=True)
    return starts[examples], kind.ravel()


def _forms(windows: Windows, weights: Floats | None) -> _Forms:
    """Without weights the residues stay orthonormal; with them they are whitened."""
    rows = windows.annihilator
    S = congruence(rows, windows.covariance)
    size = np.abs(windows.covariance).max(axis=(2, 3), keepdims=True)
    S *= np.abs(S).max(axis=(2, 3), keepdims=True) > ROUND_OFF * size
    if weights is not None:
        total = np.nan_to_num(weighted_total(weights, S), posinf=0, neginf=0)
        variances, axes = np.linalg.eigh(total)
        real = variances > ROUND_OFF * np.abs(variances[:, -1:])
        whiten = transposed(axes) * (real / np.sqrt(np.where(real, variances, 1.0)))[:, :, None]
        rows, S = whiten @ rows, congruence(whiten, S)
    flat = S.reshape(*S.shape[:2], -1)
    return _Forms(rows, S, flat @ transposed(flat))
