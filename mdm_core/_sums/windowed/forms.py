"""A window's terms of the normal equations, as quadratic forms in its readings."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, congruence, transposed, weighted_total
from mdm_core._steps.parts import Part
from mdm_core._sums.unbounded.gains import ROUND_OFF
from mdm_core._sums.windowed.stacking import Windows, stack_model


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
