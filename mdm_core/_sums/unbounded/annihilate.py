"""Annihilate one step at a time: track the state directions that no reading has fixed.

The directions are the rows of a basis in reduced echelon form. Elimination, rather than an
SVD, keeps a model's structural zeros exact, and lets a number count as zero only when it is
what is left of larger terms that cancelled. So the units of states and channels do not matter.
"""

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._jit import compiled
from mdm_core._sums.matrices import fill, identity
from mdm_core._workspace import Workspace, array

_CANCELLED = 1e-9  # of the terms summed
_NEGLIGIBLE = 1e-15  # of the largest term that could have been


class Unfixed(Workspace):
    """Work space and results of one step. With k unknown inputs there are d = n + k directions."""

    SIZES = ("n", "m", "d")
    basis: Floats = array("d n")  # the directions that stay unfixed, in its first rows
    pivots: Ints = array("d", np.int64)  # the column where each has its 1
    seen: Floats = array("d m")  # H applied to each direction
    gain: Floats = array("n m")  # K∞: removes the directions that this sample fixes
    rows: Floats = array("m m")  # N: combinations of channels that no direction reaches
    spare: Bools = array("m", np.bool_)  # which of those rows are in use


@compiled
def predict_directions(basis: Floats, rank: int, F: Floats, G: Floats, out: Unfixed) -> int:
    """Carry the directions through F, add those of the unknown input, and return their number."""
    for j in range(rank):
        for a in range(len(F)):
            out.basis[j, a] = _dot(F[a], basis[j])
    for j in range(G.shape[1]):
        for a in range(len(F)):
            out.basis[rank + j, a] = G[a, j]
    return _reduce(out, rank + G.shape[1])


@compiled
def measure_directions(H: Floats, present: Bools, rank: int, out: Unfixed) -> int:
    """Spend one reading on each direction that it sees, and return how many stay unfixed."""
    fill(out.gain, 0.0)
    identity(out.rows)
    for c in range(len(H)):
        out.spare[c] = present[c]
        for j in range(rank):
            out.seen[j, c] = _dot(H[c], out.basis[j]) if present[c] else 0.0
    while rank:  # the strongest pairing first, so that no gain is larger than it must be
        best, j, c = 0.0, 0, 0
        for channel in range(len(H)):
            for direction in range(rank if out.spare[channel] else 0):
                strength = abs(out.seen[direction, channel]) / _largest(H[channel])
                if strength > best:
                    best, j, c = strength, direction, channel
        if best == 0:
            break
        _fix(out, rank, j, c)
        rank -= 1
        _swap(out.basis, j, rank)
        _swap(out.seen, j, rank)
    return _reduce(out, rank)


@compiled
def _fix(out: Unfixed, rank: int, j: int, c: int) -> None:
    """Let channel c fix direction j, and eliminate both from the others."""
    pivot = out.seen[j, c]
    out.spare[c] = False
    for a in range(out.gain.shape[0]):
        for channel in range(out.gain.shape[1]):
            out.gain[a, channel] += out.basis[j, a] * out.rows[c, channel] / pivot
    for other in range(rank):
        if other != j:
            ratio = out.seen[other, c] / pivot
            _subtract(out.basis[other], ratio, out.basis[j])
            _subtract(out.seen[other], ratio, out.seen[j])
    for channel in range(len(out.rows)):
        if out.spare[channel]:
            _subtract(out.rows[channel], out.seen[j, channel] / pivot, out.rows[c])


@compiled
def _reduce(out: Unfixed, count: int) -> int:
    """Bring the first rows to reduced echelon form, drop dependent ones, and return the rank."""
    basis, rank = out.basis, 0
    while rank < count:
        size = _largest(basis[rank])
        if not size > 1e-300:
            count -= 1
            _swap(basis, rank, count)
            continue
        pivot = 0
        while abs(basis[rank, pivot]) < size:
            pivot += 1
        size = basis[rank, pivot]
        for a in range(basis.shape[1]):
            basis[rank, a] /= size
        for other in range(count):
            if other != rank:
                _subtract(basis[other], basis[other, pivot], basis[rank])
        out.pivots[rank] = pivot
        rank += 1
    return rank


@compiled
def _dot(u: Floats, v: Floats) -> float:
    """uᵀv, or exactly zero if it is only round-off."""
    total = terms = 0.0
    for i in range(len(u)):
        total += u[i] * v[i]
        terms += abs(u[i] * v[i])
    floor = max(_CANCELLED * terms, _NEGLIGIBLE * _largest(u) * _largest(v))
    return total if abs(total) > floor else 0.0


@compiled
def _subtract(u: Floats, ratio: float, v: Floats) -> None:
    """u -= ratio · v"""
    for i in range(len(u)):
        difference = u[i] - ratio * v[i]
        u[i] = difference if abs(difference) > _CANCELLED * abs(u[i]) else 0.0


@compiled
def _largest(u: Floats) -> float:
    size = 0.0
    for i in range(len(u)):
        size = max(size, abs(u[i]))
    return size


@compiled
def _swap(rows: Floats, i: int, j: int) -> None:
    for a in range(rows.shape[1]):
        rows[i, a], rows[j, a] = rows[j, a], rows[i, a]
