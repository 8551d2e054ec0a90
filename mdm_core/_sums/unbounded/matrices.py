"""Products of small matrices, into arrays that the caller owns. BLAS calls cost more than these."""

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, inlined


@compiled
def fill(out: Floats, value: float) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = value


@compiled
def identity(out: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = i == j


@compiled
def copy(a: Floats, out: Floats) -> None:
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j]


@compiled
def add(scale: float, a: Floats, out: Floats) -> None:
    """out += scale · a"""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += scale * a[i, j]


@compiled
def product(a: Floats, b: Floats, out: Floats, keep: float, scale: float) -> None:
    """out ← keep · out + scale · a b, where `keep` is 0 or 1."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[k, j]
            out[i, j] = scale * total + (out[i, j] if keep else 0.0)


@compiled
def product_t(a: Floats, b: Floats, out: Floats, keep: float) -> None:
    """out ← keep · out + a bᵀ, where `keep` is 0 or 1."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = out[i, j] if keep else 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[j, k]
            out[i, j] = total


@compiled
def inner(a: Floats, b: Floats) -> float:
    """Σ a_ij b_ij"""
    total = 0.0
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            total += a[i, j] * b[i, j]
    return total


@inlined
def row_dot(a: Floats, row: int, v: Floats) -> float:
    total = 0.0
    for j in range(len(v)):
        total += a[row, j] * v[j]
    return total
