"""Products of small matrices, into arrays that the caller owns. BLAS calls cost more than these."""

from mdm_core._arrays import Floats
from mdm_core._jit import inlined

# What a sum starts from. Adding −0 never changes a number, so the compiler leaves that step out.
NOTHING = -0.0


@inlined
def fill(out: Floats, value: float) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = value


@inlined
def identity(out: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = i == j


@inlined
def copy(a: Floats, out: Floats) -> None:
    """out ← a, or as many of its first rows as fit."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = a[i, j]


@inlined
def load(table: Floats, row: int, out: Floats) -> None:
    """out ← table[row], with any number of axes."""
    source, target = table.flat, out.flat
    for i in range(out.size):
        target[i] = source[row * out.size + i]


@inlined
def add(scale: float, a: Floats, out: Floats) -> None:
    """out += scale · a"""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += scale * a[i, j]


@inlined
def product(a: Floats, b: Floats, out: Floats, keep: float, scale: float) -> None:
    """out ← keep · out + scale · a b, where `keep` is 0 or 1."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = NOTHING
            for k in range(a.shape[1]):
                total += a[i, k] * b[k, j]
            out[i, j] = scale * total + out[i, j] if keep else scale * total


@inlined
def product_t(a: Floats, b: Floats, out: Floats, keep: float) -> None:
    """out ← keep · out + a bᵀ, where `keep` is 0 or 1.

    Large models spend their time here, so it takes two rows and two columns at once. An odd last
    one is paired with itself.
    """
    rows, columns = out.shape
    for half_i in range((rows + 1) >> 1):
        for half_j in range((columns + 1) >> 1):
            i, j = 2 * half_i, 2 * half_j
            u, v = min(i + 1, rows - 1), min(j + 1, columns - 1)
            ij = iv = uj = uv = NOTHING
            if keep:
                ij, iv, uj, uv = out[i, j], out[i, v], out[u, j], out[u, v]
            for k in range(a.shape[1]):
                ij, iv = ij + a[i, k] * b[j, k], iv + a[i, k] * b[v, k]
                uj, uv = uj + a[u, k] * b[j, k], uv + a[u, k] * b[v, k]
            out[i, j], out[i, v], out[u, j], out[u, v] = ij, iv, uj, uv


@inlined
def transform(a: Floats, b: Floats, out: Floats, keep: float, scratch: Floats) -> None:
    """out ← keep · out + a b aᵀ, where `out` may be `b`, and `scratch` has the shape of `a`."""
    product_t(a, b, scratch, 0.0)
    product_t(a, scratch, out, keep)


@inlined
def inner(a: Floats, b: Floats) -> float:
    """Σ a_ij b_ij"""
    total = NOTHING
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            total += a[i, j] * b[i, j]
    return total


@inlined
def row_dot(a: Floats, row: int, v: Floats) -> float:
    total = NOTHING
    for j in range(len(v)):
        total += a[row, j] * v[j]
    return total
