"""The kernel: the amounts α ≥ 0 whose curves add up to the measured one most likely.

The longest octaves have few degrees of freedom, so their variances are far from normal. Their
cube roots are close to it, and the likelihood is that of the cube roots.

Octaves run from the longest to the shortest here, so that leaving out the shortest is a slice of
the triangular whitener.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mdm_core._arrays import Bools, Floats
from mdm_core._jit import compiled, inlined, kernel
from mdm_core._sums.pivoting import sweep_to_nonnegative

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
    count, octaves = columns.shape
    amounts, rows = np.empty((2, count)), np.empty((count + 4, octaves))
    gram, swept = np.empty((count + 1, count + 1)), np.empty(count, np.bool_)
    problem = *target, columns.copy(), kept, signed, table, *strides
    found = _search(*problem, amounts, rows, gram, swept)
    return Solution(*found, amounts[0], rows[_FITTED])


# The last rows of the work space. Those before them hold the whitened Jacobian.
_RESIDUE, _SCRATCH, _ROOT, _FITTED = -4, -3, -2, -1


@kernel
def _search(
    excess: Floats,
    start: Floats,
    whitener: Floats,
    centre: Floats,
    chance: Floats,
    columns: Floats,
    kept: int,
    signed: int,
    table: Floats,
    stride: int,
    finest: int,
    amounts: Floats,
    rows: Floats,
    gram: Floats,
    swept: Bools,
) -> tuple[float, float, int]:
    """Scan the table, close in on its best row by halving the step, and fit with that row last."""
    target = Target(excess, start, whitener, centre, chance)
    least, best, around, step, row = np.inf, 0, -1, stride, 0
    while True:
        last = step < finest or len(table) == 0
        if inside := 0 <= row < len(table):
            for j in range(len(start)):
                columns[-1, j] = table[row, j]
        if last or inside:
            rival = np.inf if last else least
            deviance, misfit = _descend(
                target, columns, kept, signed, rival, amounts, rows, gram, swept
            )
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
def _descend(
    target: Target,
    columns: Floats,
    kept: int,
    signed: int,
    rival: float,
    amounts: Floats,
    rows: Floats,
    gram: Floats,
    swept: Bools,
) -> tuple[float, float]:
    """Return the deviance and χ². It gives up once it cannot hope to get below `rival`."""
    now, before = amounts[0], amounts[1]
    for a in range(len(now)):  # amounts that give a positive curve, to fall back towards
        now[a] = 0.0 if a == signed else np.inf
        for j in range(kept):
            now[a] = min(now[a], target.start[j] / columns[a, j])
    for j in range(kept):
        rows[_FITTED, j] = target.start[j]
    _deviance(target, kept, rows)
    deviance = misfit = np.inf
    for _ in range(_ROUNDS):
        _normal_equations(target, columns, kept, rows, gram)
        for a in range(len(now)):
            before[a] = now[a]
        _nonnegative(gram, swept, signed, now)
        previous = deviance
        for _ in range(12):
            for j in range(len(target.start)):
                rows[_FITTED, j] = 0.0
                for a in range(len(now)):
                    rows[_FITTED, j] += now[a] * columns[a, j]
            deviance, misfit = _deviance(target, kept, rows)
            if deviance < previous + _SETTLED:
                break
            for a in range(len(now)):
                now[a] = 0.5 * (now[a] + before[a])
        gain = previous - deviance
        if not gain > _SETTLED or deviance - 10 * gain > rival + 1:
            break
    return deviance, misfit


@compiled
def _deviance(target: Target, kept: int, rows: Floats) -> tuple[float, float]:
    """Judge the fitted curve, and keep its cube roots and whitened residues."""
    misfit = size = 0.0
    for j in range(kept):
        if not rows[_FITTED, j] > 0:
            return np.inf, np.inf
        logarithm = np.log(rows[_FITTED, j] / target.start[j])
        rows[_ROOT, j] = np.exp((target.excess[j] - logarithm) / 3)  # quicker than cbrt
        rows[_SCRATCH, j] = 3 * (rows[_ROOT, j] - target.centre[j])
        misfit += _whiten(target.whitener[j], rows[_SCRATCH], j, rows[_RESIDUE]) ** 2
        size += 2 / 3 * target.chance[j] * logarithm
    return misfit + size, misfit


@inlined
def _whiten(weights: Floats, values: Floats, j: int, whitened: Floats) -> float:
    total = 0.0
    for k in range(j + 1):
        total += weights[k] * values[k]
    whitened[j] = total
    return total


@compiled
def _normal_equations(
    target: Target, columns: Floats, kept: int, rows: Floats, gram: Floats
) -> None:
    """Linearise about the fitted curve. The right-hand side is the Gram matrix's last column."""
    count = len(columns)
    for j in range(kept):  # the curve's own share, since the unknowns are amounts and not steps
        rows[_SCRATCH, j] = rows[_ROOT, j]
        residue = rows[_RESIDUE, j]
        rows[_RESIDUE, j] = residue + _whiten(target.whitener[j], rows[_SCRATCH], j, rows[_RESIDUE])
    for a in range(count):
        pull = 0.0
        for j in range(kept):
            share = columns[a, j] / rows[_FITTED, j]
            rows[_SCRATCH, j] = share * rows[_ROOT, j]
            pull += _whiten(target.whitener[j], rows[_SCRATCH], j, rows[a]) * rows[_RESIDUE, j]
            pull -= share * target.chance[j] / 3
        gram[a, count] = pull
        for b in range(a + 1):
            total = 0.0
            for j in range(kept):
                total += rows[a, j] * rows[b, j]
            gram[a, b] = gram[b, a] = total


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
