"""Small least-squares problems by the sweep operator, which is Gauss-Jordan elimination in place.

Once a set S of a symmetric matrix A is swept, the table holds A_SS⁻¹, the regressions of the
other columns on S, and their Schur complement. Sweeping an index again takes it back out of S.
A stream solves such problems at every refresh of its weights, where NumPy's calls cost too much.
"""

import numpy as np

from mdm_core._arrays import Bools, Floats
from mdm_core._jit import compiled, kernel
from mdm_core._sums.matrices import row_dot

_RANK_TOLERANCE = 1e-11  # on the pivots of a matrix with a unit diagonal
_NO_GAIN = 1e-13  # a gradient this far below the largest value is round-off


@compiled
def _sweep(table: Floats, swept: Bools, j: int) -> None:
    pivot, table[j, j], swept[j] = table[j, j], 1.0, not swept[j]
    for b in range(len(table)):
        table[j, b] /= pivot
    for a in range(len(swept)):
        if a != j:
            share, table[a, j] = table[a, j], 0.0
            for b in range(len(table)):
                table[a, b] -= share * table[j, b]


@compiled
def pseudo_invert(table: Floats, inverse: Floats, null: Floats, swept: Bools) -> int:
    """Invert a semidefinite `table` with a unit diagonal, using it up, and return its nullity.

    An orthonormal basis of the null space is left in the first rows of `null`.
    """
    p = len(table)
    for i in range(p):
        swept[i] = False
    for _ in range(p):
        best, largest = -1, _RANK_TOLERANCE
        for i in range(p):
            if not swept[i] and table[i, i] > largest:
                best, largest = i, table[i, i]
        if best >= 0:
            _sweep(table, swept, best)
    nullity = 0
    for j in range(p):
        for i in range(p):
            inverse[i, j] = (table[i, j] + table[j, i]) / 2 if swept[i] and swept[j] else 0.0
            null[nullity, i] = -table[i, j] if swept[i] else 1.0 * (i == j)
        if not swept[j]:
            _project_off(null, nullity, null, nullity)
            length = np.sqrt(row_dot(null, nullity, null[nullity]))
            for i in range(p):
                null[nullity, i] /= length
            nullity += 1
    # Projecting both sides gives the shortest solution, which shares a sum evenly among its terms.
    for _ in range(2 if nullity else 0):
        for i in range(p):
            _project_off(null, nullity, inverse, i)
        for i in range(p):
            for j in range(i):
                inverse[i, j], inverse[j, i] = inverse[j, i], inverse[i, j]
    return nullity


@compiled
def _project_off(basis: Floats, count: int, rows: Floats, row: int) -> None:
    for j in range(count):
        overlap = row_dot(basis, j, rows[row])
        for i in range(rows.shape[1]):
            rows[row, i] -= overlap * basis[j, i]


@kernel
def nearest_signed(x: Floats, metric: Floats, sign: Floats, table: Floats, swept: Bools) -> None:
    """Move x to the nearest point in the metric at which no entry is against its sign.

    Entries whose sign is 0 stay as they are. `table` is scratch of shape (p + 1, p + 1).
    """
    p, inside = len(x), True
    unit = table[p]  # the last row is spare: it holds the scales that give a unit diagonal
    for i in range(p):
        usable = metric[i, i] > 0 and np.isfinite(metric[i, i])
        unit[i] = sign[i] / np.sqrt(metric[i, i]) if usable else 0.0
        inside &= sign[i] * x[i] >= 0
    if inside:
        return
    for i in range(p):
        table[i, p] = 0.0
        for j in range(p):
            both = unit[i] != 0 and unit[j] != 0
            table[i, j] = unit[i] * metric[i, j] * unit[j] if both else 0.0
            table[i, p] += table[i, j] * x[j] / unit[j] if both else 0.0
    sweep_to_nonnegative(table, swept, -1)
    for i in range(p):
        if sign[i]:
            x[i] = unit[i] * table[i, p] if table[i, p] else 0.0


@compiled
def sweep_to_nonnegative(table: Floats, swept: Bools, signed: int) -> None:
    """Solve normal equations with a unit diagonal, so that no unknown but `signed` is negative.

    The right-hand side is the table's last column, and the solution takes its place. The last row
    is left alone.
    """
    p, size = len(swept), 0.0
    for i in range(p):
        size, swept[i] = max(size, abs(table[i, p])), False
    if signed >= 0 and table[signed, signed] > _RANK_TOLERANCE:
        _sweep(table, swept, signed)
    # The last column holds the value of each swept entry, and the gain from freeing each other
    # one. Always mending the first that is wrong cannot cycle (Murty's rule).
    for _ in range(100 * p):
        wrong = -1
        for i in range(p - 1, -1, -1):
            gains = table[i, p] > _NO_GAIN * size and table[i, i] > _RANK_TOLERANCE
            if i != signed and (table[i, p] < 0 if swept[i] else gains):
                wrong = i
        if wrong < 0:
            break
        _sweep(table, swept, wrong)
    for i in range(p):
        if not (swept[i] and (table[i, p] > 0 or i == signed)):
            table[i, p] = 0.0
