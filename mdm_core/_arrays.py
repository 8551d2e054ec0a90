"""Array types. Shapes are written with the same letters throughout the core:

N samples, n states, m channels, p parameters, k inputs.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

# Error bars rest on fourth powers of the data, which must stay finite with room to spare.
LARGEST = 1e50

# For the entry points. Whatever outgrows float64 inside is tested for, and reported as unknown.
overflow_allowed = np.errstate(all="ignore")


def transposed(matrices: Floats) -> Floats:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def congruence(outer: Floats, inner: Floats) -> Floats:
    """Return outer @ inner_i @ outer.T for each parameter i.

    Args:
        outer: (..., a, b).
        inner: (..., p, b, b).
    """
    outer = outer[..., None, :, :]
    return outer @ inner @ transposed(outer)


def weighted_total(weights: Floats, matrices: Floats) -> Floats:
    """Return Σ weights_i matrices_i for matrices of shape (..., p, a, b)."""
    return np.einsum("i,...iab->...ab", weights, matrices)
