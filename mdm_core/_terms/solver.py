"""The kernel: the amounts α ≥ 0 whose curves add up to the measured one most likely.

The longest octaves have few degrees of freedom, so their variances are far from normal. Their
cube roots are close to it, and the likelihood is that of the cube roots.

Octaves run from the longest to the shortest here, so that leaving out the shortest is a slice of
the triangular whitener.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from mdm_core._arrays import Bools, Floats
from mdm_core._jit import compiled, kernel
from mdm_core._sums.matrices import load, row_dot
from mdm_core._sums.pivoting import sweep_to_nonnegative
from mdm_core._workspace import Workspace, array

_ROUNDS = 30
_SETTLED = 0.01  # a gain in deviance that is not worth another round


class Target(NamedTuple):
    """J octaves, and how the ratio of each one's variance to its expectation scatters."""

    excess: Floats  # (J,), the logarithm of the variance over `start`
    start: Floats  # (J,), a first guess at its expectation
    whitener: Floats  # (J, J), lower triangular
    centre: Floats  # (J,), the mean of the ratio's cube root
    chance: Floats  # (J,), the share of the scatter that is chance, and not slack


class Solution(NamedTuple):
    deviance: float  # −2 log likelihood, less a constant
    misfit: float  # χ²
    row: int  # the best of the table
    amounts: Floats  # (P,)
    fitted: Floats  # (J,)


def inverse_root(covariance: Floats) -> Floats:
    """Return the inverse of its Cholesky factor, in a quarter of the time that NumPy takes."""
    root, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return np.ascontiguousarray(lapack.dtrtri(root, lower=True)[0])


class _Work(Workspace):
    SIZES = ("p", "j", "side")  # terms, octaves, and one more than the terms
    columns: Floats = array("p j")
    amounts: Floats = array("p")
    before: Floats = array("p")  # the amounts of the last round
    fitted: Floats = array("j")
    root: Floats = array("j")  # the cube root of each variance over the fitted one
    residue: Floats = array("j")  # whitened, as is the Jacobian
    jacobian: Floats = array("p j")
    scratch: Floats = array("j")
    gram: Floats = array("side side")  # its last column is the right-hand side
    swept: Bools = array("p", np.bool_)


def fit_curve(
    target: Target, columns: Floats, kept: int, signed: int, table: Floats, strides: tuple[int, int]
) -> Solution:
    """Fit by Gauss-Newton steps.

    Args:
        columns: (P, J), the curve of one unit of each term.
        kept: how many octaves to fit.
        signed: the column whose amount may be negative, or -1.
        table: (T, J), curves to try in place of the last column; none if T is 0.
        strides: rows between those of the table that are tried first, and last.
    """
    w = _Work.zeros(*columns.shape, len(columns) + 1)
    w.columns[:] = columns
    found = _search(target, w.memory, w.sizes, kept, signed, table, strides)
    return Solution(*found, w.amounts, w.fitted)


@kernel
def _search(
    target: Target, memory: Floats, sizes: Any, kept: int, signed: int, table: Floats, strides: Any
) -> tuple[float, float, int]:
    """Scan the table, close in on its best row by halving the step, and fit with that row last."""
    w, (step, finest) = _Work(memory, sizes), strides
    least, best, around, row = np.inf, 0, -1, 0
    while True:
        last = step < finest or len(table) == 0
        if inside := 0 <= row < len(table):
            load(table, row, w.columns[-1])
        if last or inside:
            deviance, misfit = _descend(target, w, kept, signed, np.inf if last else least)
            if last:
                return deviance, misfit, best
            if deviance < least:
                least, best = deviance, row
        if around < 0 and row + step < len(table):
            row += step
        elif row < around:
            row = around + step
        else:
            step //= 2
            around, row = best, best - step * (step >= finest)


@compiled
def _descend(target: Target, w: _Work, kept: int, signed: int, rival: float) -> tuple[float, float]:
    """Return the deviance and χ². It gives up once it cannot hope to get below `rival`."""
    now, before, columns, fitted = w.amounts, w.before, w.columns, w.fitted
    for a in range(len(now)):  # amounts that give a positive curve, to fall back towards
        now[a] = 0.0 if a == signed else np.inf
        for j in range(kept):
            now[a] = min(now[a], target.start[j] / columns[a, j])
    load(target.start, 0, fitted)
    _deviance(target, w, kept)
    deviance = misfit = np.inf
    for _ in range(_ROUNDS):
        _normal_equations(target, w, kept)
        load(now, 0, before)
        _nonnegative(w.gram, w.swept, signed, now)
        previous = deviance
        for _ in range(12):
            for j in range(len(fitted)):
                fitted[j] = row_dot(columns.T, j, now)
            deviance, misfit = _deviance(target, w, kept)
            if deviance < previous + _SETTLED:
                break
            for a in range(len(now)):
                now[a] = 0.5 * (now[a] + before[a])
        gain = previous - deviance
        if not gain > _SETTLED or deviance - 10 * gain > rival + 1:
            break
    return deviance, misfit


@compiled
def _deviance(target: Target, w: _Work, kept: int) -> tuple[float, float]:
    """Judge the fitted curve, and keep its cube roots and whitened residues."""
    misfit = size = 0.0
    for j in range(kept):
        if not w.fitted[j] > 0:
            return np.inf, np.inf
        logarithm = np.log(w.fitted[j] / target.start[j])
        w.root[j] = np.exp((target.excess[j] - logarithm) / 3)  # quicker than cbrt
        w.scratch[j] = 3 * (w.root[j] - target.centre[j])
        w.residue[j] = row_dot(target.whitener, j, w.scratch[: j + 1])
        misfit += w.residue[j] ** 2
        size += 2 / 3 * target.chance[j] * logarithm
    return misfit + size, misfit


@compiled
def _normal_equations(target: Target, w: _Work, kept: int) -> None:
    """Linearise about the fitted curve."""
    for j in range(kept):  # the curve's own share, since the unknowns are amounts and not steps
        w.residue[j] += row_dot(target.whitener, j, w.root[: j + 1])
    for a in range(len(w.columns)):
        pull = 0.0
        for j in range(kept):
            share = w.columns[a, j] / w.fitted[j]
            w.scratch[j] = share * w.root[j]
            w.jacobian[a, j] = row_dot(target.whitener, j, w.scratch[: j + 1])
            pull += w.jacobian[a, j] * w.residue[j]
            pull -= share * target.chance[j] / 3
        w.gram[a, -1] = pull
        for b in range(a + 1):
            w.gram[a, b] = w.gram[b, a] = row_dot(w.jacobian, b, w.jacobian[a, :kept])


@compiled
def _nonnegative(gram: Floats, swept: Bools, signed: int, amounts: Floats) -> None:
    count, unit = len(amounts), gram[-1]  # the last row is spare
    for a in range(count):
        unit[a] = 1 / np.sqrt(gram[a, a]) if gram[a, a] > 0 else 0.0
    unit[count] = 1.0
    for a in range(count):
        for b in range(count + 1):
            gram[a, b] *= unit[a] * unit[b]
    sweep_to_nonnegative(gram, swept, signed)
    for a in range(count):
        amounts[a] = unit[a] * gram[a, count]
