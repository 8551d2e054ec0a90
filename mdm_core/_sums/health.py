"""Running statistics of the residues, which are white, Gaussian and steady if the model fits."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import inlined, kernel

# A residue is set against the three before it and against averages that reach ever further back.
_LAGS = 3
_MEMORIES = (0.25, 0.1, 0.03)
PASTS = _LAGS + len(_MEMORIES)

_CLIP = 8.0  # standard deviations; one kept spike must not pass for a trend
# The mean size of recent residues over their usual one: (1 / memory, lowest, highest).
_FAST, _SLOW = (1 / 64, 0.52, 1.65), (1 / 512, 0.8, 1.22)

HEALTH = np.dtype(
    [
        ("seen", "<i8"),
        ("changed_at", "<i8"),  # the latest sample at which the noise was off its usual size, or 0
        ("fast", "<f8"),
        ("slow", "<f8"),
        ("past", "<f8", PASTS),
        # These fade with the half-life; sums of squares at twice the rate.
        ("weight", "<f8"),
        ("weight_squares", "<f8"),
        ("size", "<f8"),
        ("second", "<f8"),
        ("third", "<f8"),
        ("fourth", "<f8"),
        ("products", "<f8", PASTS),
        ("product_squares", "<f8", PASTS),
    ]
)


@kernel
def observe(health: Any, scores: Floats, first: int, decay: float) -> None:
    """Take in the scores of samples numbered from `first`."""
    for c in range(min(len(health), scores.shape[1])):
        for k in range(len(scores)):
            if not np.isnan(scores[k, c]):
                score = min(max(scores[k, c], -_CLIP), _CLIP)
                _add_moments(health[c], score, decay)
                _add_products(health[c], score, decay)
                if _size_is_off(health[c], min(abs(score), 4.0), decay):
                    health[c].changed_at = first + k


@inlined
def _add_moments(h: Any, score: float, decay: float) -> None:
    square = score * score
    h.seen += 1
    h.weight = decay * h.weight + 1
    h.weight_squares = decay * decay * h.weight_squares + 1
    h.second = decay * h.second + square
    h.third = decay * h.third + square * score
    h.fourth = decay * h.fourth + square * square


@inlined
def _add_products(h: Any, score: float, decay: float) -> None:
    for j in range(PASTS):
        product = score * h.past[j]
        h.products[j] = decay * h.products[j] + product
        h.product_squares[j] = decay * decay * h.product_squares[j] + product * product
    for j in range(_LAGS - 1, 0, -1):
        h.past[j] = h.past[j - 1]
    h.past[0] = score
    for j in range(len(_MEMORIES)):
        h.past[_LAGS + j] += _MEMORIES[j] * (score - h.past[_LAGS + j])


@inlined
def _size_is_off(h: Any, size: float, decay: float) -> bool:
    """Sizes, unlike squares, vary about as little under heavy tails as under Gaussian noise."""
    h.size = decay * h.size + size
    h.fast += (size - h.fast) * _FAST[0] if h.seen > 1 / _FAST[0] else (size - h.fast) / h.seen
    h.slow += (size - h.slow) * _SLOW[0] if h.seen > 1 / _SLOW[0] else (size - h.slow) / h.seen
    fast, slow = h.fast * h.weight, h.slow * h.weight
    if not _FAST[1] * h.size <= fast <= _FAST[2] * h.size:
        return True
    return h.weight > 1 / _SLOW[0] and not _SLOW[1] * h.size <= slow <= _SLOW[2] * h.size
