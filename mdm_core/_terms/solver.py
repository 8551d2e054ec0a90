"""The kernel: amounts α ≥ 0 whose curves add up to the measured one, by reweighted least squares.

Octaves run from the longest to the shortest here, so that leaving out the shortest is a slice of
the triangular whitener.
"""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, kernel

_ROUNDS = 12
_SETTLED = 0.003  # relative change of the fitted curve


class Target(NamedTuple):
    """J octaves."""

    variance: Floats  # (J,)
    start: Floats  # (J,), a first guess at its expectation
    whitener: Floats  # (J, J), lower triangular, of variance / expectation
    centre: Floats  # (J,), the mean of the cube root of that ratio


def solve(
    target: Target, columns: Floats, kept: int, signed: int, table: Floats, stride: int
) -> tuple[float, Floats, Floats, int]:
    """Return χ², the amounts, the fitted curve, and the best row of the table.

    Args:
        columns: (P, J), the curve of one unit of each term.
        kept: how many octaves to fit.
        signed: the column whose amount may be negative, or -1.
        table: (T, J), curves to try in place of the last column; none if T is 0.
        stride: rows between those of the table that are tried first.
    """
    count, octaves = columns.shape
    amounts, fitted = np.empty(count), np.empty(octaves)
    work = np.empty((count + 2, octaves)), np.empty((2, count + 1, count + 1))
    misfit, row = _search(
        *target, columns.copy(), kept, signed, table, stride, amounts, fitted, *work
    )
    return misfit, amounts, fitted, row


@kernel
def _search(
    variance: Floats,
    start: Floats,
    whitener: Floats,
    centre: Floats,
    columns: Floats,
    kept: int,
    signed: int,
    table: Floats,
    stride: int,
    amounts: Floats,
    fitted: Floats,
    rows: Floats,
    square: Floats,
) -> tuple[float, int]:
    """Scan the table, close in on its best row by halving the step, and fit with that row last."""
    least, best, around, step, row = np.inf, 0, -1, stride, 0
    while True:
        last = step == 0 or len(table) == 0
        if 0 <= row < len(table):
            for j in range(len(variance)):
                columns[-1, j] = table[row, j]
        if last or 0 <= row < len(table):
            for j in range(len(variance)):
                fitted[j] = start[j]
            for _ in range(_ROUNDS if last or around >= 0 else 2):
                _normal_equations(variance, whitener, columns, kept, fitted, rows, square[0])
                _nonnegative(square[0], square[1], signed, amounts)
                if _move_curve(columns, kept, amounts, fitted, rows[-1]) < _SETTLED:
                    break
            misfit = _misfit(variance, whitener, centre, kept, rows)
            if last:
                for j in range(len(variance)):
                    fitted[j] = rows[-1, j]
                return misfit, best
            if misfit < least:
                least, best = misfit, row
        if around < 0 and row + step < len(table):
            row += step
        elif around < 0:  # judge the scan's best again, by a full fit
            least, around, row = np.inf, best, best
        elif row < around:
            row = around + step
        else:
            step //= 2
            around, row = best, best - step


@compiled
def _normal_equations(
    variance: Floats,
    whitener: Floats,
    columns: Floats,
    kept: int,
    fitted: Floats,
    rows: Floats,
    gram: Floats,
) -> None:
    """The Gram matrix of the whitened columns, with the whitened data as one column more."""
    count = len(columns)
    for a in range(count + 1):
        for j in range(kept):
            rows[-1, j] = (columns[a, j] if a < count else variance[j]) / fitted[j]
            total = 0.0
            for k in range(j + 1):
                total += whitener[j, k] * rows[-1, k]
            rows[a, j] = total
        for b in range(a + 1):
            total = 0.0
            for j in range(kept):
                total += rows[a, j] * rows[b, j]
            gram[a, b] = gram[b, a] = total


@compiled
def _nonnegative(gram: Floats, table: Floats, signed: int, amounts: Floats) -> None:
    """Sweep columns in or out, the worst offender first, until none offends."""
    count, inside = len(amounts), 0
    for a in range(count + 1):
        for b in range(count + 1):
            table[a, b] = gram[a, b]
    for _ in range(5 * count):
        pivot, worst = -1, 1e-9
        for a in range(count):
            pull, own = table[a, count], table[a, a]
            if inside >> a & 1:
                score = 1e30 * pull * pull / -own if pull < 0 and a != signed else 0.0
            elif own > 1e-10 * gram[a, a] and (pull > 0 or a == signed):
                score = pull * pull / own
            else:
                score = 0.0
            if score > worst:
                pivot, worst = a, score
        if pivot < 0:
            break
        inverse = 1 / table[pivot, pivot]
        for a in range(count + 1):
            for b in range(count + 1):
                if a != pivot and b != pivot:
                    table[a, b] -= table[a, pivot] * table[pivot, b] * inverse
        for a in range(count + 1):
            table[a, pivot] = table[pivot, a] = table[a, pivot] * abs(inverse)
        table[pivot, pivot] = -inverse
        inside ^= 1 << pivot
    for a in range(count):
        amount = table[a, count] if inside >> a & 1 else 0.0
        amounts[a] = amount if a == signed else max(amount, 0.0)


@compiled
def _move_curve(
    columns: Floats, kept: int, amounts: Floats, fitted: Floats, curve: Floats
) -> float:
    """Write the amounts' curve, and move the one behind the weights towards it."""
    change = 0.0
    for j in range(len(curve)):
        curve[j] = 0.0
        for a in range(len(amounts)):
            curve[j] += amounts[a] * columns[a, j]
        if j < kept:
            ratio = max(curve[j] / fitted[j], 0.01)
            change = max(change, abs(ratio - 1))
            # Whole steps would swing to and fro under a model that is far off.
            fitted[j] *= ratio if 0.5 < ratio < 2 else np.sqrt(ratio)
    return change


@compiled
def _misfit(variance: Floats, whitener: Floats, centre: Floats, kept: int, rows: Floats) -> float:
    """χ² of the cube roots, which are near normal even with few degrees of freedom."""
    misfit = 0.0
    for j in range(kept):
        if not rows[-1, j] > 0:
            return np.inf
        rows[0, j] = 3 * ((variance[j] / rows[-1, j]) ** (1 / 3) - centre[j])
        total = 0.0
        for k in range(j + 1):
            total += whitener[j, k] * rows[0, k]
        misfit += total * total
    return misfit
