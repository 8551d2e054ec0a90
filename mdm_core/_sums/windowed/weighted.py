"""The paper's weighted MDM, in time and memory linear in the record.

Products of residues y have mean 𝒜α and, for Gaussian noise of the first estimate's size,
covariance 𝒫. Windows L or more apart share no noise, so in blocks of at least L−1 windows 𝒫 is
block tridiagonal, and its Cholesky factor whitens [𝒜 y] one block at a time.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from mdm_core._arrays import Floats, Ints
from mdm_core._cancel import checkpoint
from mdm_core._errors import SpecError
from mdm_core._steps.parts import Steps
from mdm_core._sums.windowed.weighted_residues import (
    Residues,
    choose_roots,
    pad_stretches,
    whitened_residues,
)

MAX_BAND = 2500  # products that share noise with one another; the cost is its cube
_BLOCK_PRODUCTS = 64  # with fewer in a block, the calls cost more than the arithmetic
_CHUNK_NUMBERS = 500_000  # in the stacked windows built at once
_RIDGE = 1e-10  # on 𝒫, whose diagonal is 1 or 2; lets products that nearly repeat through


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """The raw α solves gram @ α = moment."""

    gram: Floats  # (p, p), 𝒜ᵀ𝒫⁻¹𝒜, whose inverse is the paper's covariance
    moment: Floats  # (p,), 𝒜ᵀ𝒫⁻¹y
    scatter: Floats  # (p, p), the covariance of moment as the data show it, whatever the noise
    groups: int  # the number of independent terms in scatter


class _Block(NamedTuple):
    """The c products of some consecutive windows."""

    equations: Floats  # (c, p + 1), [𝒜 y]
    window_of: Ints  # (c,), the window of each product
    left: Ints  # (c,), its two residues, as rows of loading
    right: Ints
    loading: Floats  # (residues, samples, n + m)


def weighted_sums(steps: Steps, window: int, first: Floats) -> WeightedSums:
    """Return the weighted normal equations of a whole record.

    Args:
        first: (p,), the estimate that sets the weights, with Q and R positive semidefinite.
    """
    channels, p = steps.z.shape[1], len(first)
    _check_cost(window, channels)
    record = pad_stretches(steps, window)
    count = len(record.z) - window + 1
    if count <= 0:
        return WeightedSums(np.zeros((p, p)), np.zeros(p), np.zeros((p, p)), 0)

    block = max(window - 1, _BLOCK_PRODUCTS // (channels**2 * max(window - 1, 1)), 1)
    per_window = (p + 1) * (window * (channels + steps.F.shape[1])) ** 2
    chunk = block * ceil(_CHUNK_NUMBERS / (block * per_window))
    chunks = np.split(np.arange(count), range(chunk, count, chunk))
    roots = choose_roots(record, chunks, window, first)
    blocks = chain.from_iterable(
        _blocks(whitened_residues(record, starts, window, roots), starts, block)
        for starts in chunks
    )

    # Whitened products are all but uncorrelated; what is left dies out within a group of windows.
    group = max(1, min(4 * window, round(sqrt(count) / 2)))
    sums = np.zeros((ceil(count / group), p, p + 1))
    for window_of, equations in _whiten(blocks, window):
        groups, begins = np.unique(window_of // group, return_index=True)
        for at, rows in zip(groups, np.split(equations, begins)[1:], strict=True):
            sums[at] += rows[:, :p].T @ rows
    return _total(sums)


def _check_cost(window: int, channels: int) -> None:
    band = channels**2 * window * max(window - 1, 1)
    if band > MAX_BAND:
        raise SpecError(
            f'window: "weighted" with a window of {window} and {channels} channel(s) weighs '
            f"{band} products against each other, past the limit of {MAX_BAND}. Use a shorter "
            'window, or the method "efficient", which is at least as accurate.'
        )


def _blocks(residues: Residues, starts: Ints, size: int) -> Iterator[_Block]:
    """Multiply each new residue with itself and with those before it in its window."""
    _, slots, window, noises = residues.loading.shape
    for begin in range(0, len(starts), size):
        part = Residues._make(field[begin : begin + size] for field in residues)
        value, covariance, loading, used, new = part
        at, left, right = np.nonzero(new[:, :, None] & np.tri(slots, dtype=bool))
        products = value[at, left] * value[at, right]
        equations = np.column_stack([covariance[at, :, left, right], products])
        offset = np.nonzero(used)[0][:, None]
        aligned = np.zeros((len(offset), len(used) + window - 1, noises))
        aligned[np.arange(len(offset))[:, None], offset + np.arange(window)] = loading[used]
        row = np.cumsum(used).reshape(used.shape) - 1
        yield _Block(equations, starts[begin + at], row[at, left], row[at, right], aligned)


def _whiten(blocks: Iterable[_Block], window: int) -> Iterator[tuple[Ints, Floats]]:
    """Factor 𝒫 block by block, and yield the products' windows and whitened equations."""
    before: tuple[_Block, Floats, Floats] | None = None
    for block in blocks:
        checkpoint()
        if not len(block.window_of):
            before = None
            continue
        own = _product_covariance(block, block, block.loading.shape[1])
        own[np.diag_indices_from(own)] += _RIDGE
        equations = block.equations
        if before is not None and window > 1:
            last, factor, white = before
            link = _forward(factor, _product_covariance(last, block, window - 1))
            own -= link.T @ link
            equations = equations - link.T @ white
        factor = cholesky(own, lower=True, overwrite_a=True, check_finite=False)
        white = _forward(factor, equations)
        before = block, factor, white
        yield block.window_of, white


def _product_covariance(early: _Block, late: _Block, shared: int) -> Floats:
    """Isserlis: cov(ab, cd) = cov(a, c) cov(b, d) + cov(a, d) cov(b, c).

    Args:
        shared: how many samples end the one block and begin the other.
    """
    ending = early.loading[:, -shared:].reshape(len(early.loading), -1)
    beginning = late.loading[:, :shared].reshape(len(late.loading), -1)
    residues = ending @ beginning.T
    with_c, with_d = residues[:, late.left], residues[:, late.right]
    return with_c[early.left] * with_d[early.right] + with_d[early.left] * with_c[early.right]


def _forward(factor: Floats, columns: Floats) -> Floats:
    return solve_triangular(factor, columns, lower=True, check_finite=False)


def _total(sums: Floats) -> WeightedSums:
    """Add up the groups' [gram moment], (groups, p, p + 1), and measure how they scatter."""
    usable = sums.any(axis=(1, 2)) & np.isfinite(np.abs(sums).sum())  # J goes as 1 / α²
    sums = sums[usable]
    total = sums.sum(axis=0)
    gram, moment = total[:, :-1], total[:, -1]
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    alpha = np.linalg.lstsq(gram / np.outer(scale, scale), moment / scale)[0] / scale
    scores = sums[:, :, -1] - sums[:, :, :-1] @ alpha
    scatter = scores.T @ scores * len(sums) / max(len(sums) - 1, 1)
    return WeightedSums(gram, moment, scatter, len(sums))
