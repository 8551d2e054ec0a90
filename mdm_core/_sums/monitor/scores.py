"""Running statistics of the scores, which are white, Gaussian and steady if the model fits.

Whiteness is watched at every time scale: the sum of 2ʲ white scores has 2ʲ times their variance.
"""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, inlined, kernel

SCALES = 22  # blocks of 1, 2, 4, … scores, up to two million
LENGTHS: Floats = np.exp2(np.arange(SCALES), dtype=np.float64)

_CLIP = 8.0  # standard deviations; one kept spike must not pass for a trend
_SPANS = (32.0, 192.0, 1536.0)  # samples in the averages of the scores' size
_LOOK_EVERY = 4  # scores, which is far less than any of those spans
_SMALLEST_CHANGE = 0.1  # in size, that is worth a warning
# Each channel's scores are folded into so many sums, which show a correlation of 0.4 between two
# channels, or more. That holds for any length of record, and weaker ones cost a filter little.
FOLDS = 96
_FOLDED_HALF_LIVES = 4  # that the long blocks may span together

SCORES = np.dtype(
    [
        ("seen", "<i8"),
        ("changed_at", "<i8"),  # the latest sample at which the noise was off its usual size, or 0
        ("lasting_at", "<i8"),  # the same, by the longest average alone
        ("size", "<f8"),  # mean absolute score
        ("size_squared", "<f8"),
        ("recent_size", "<f8", len(_SPANS)),
        ("summed", "<i8"),  # scores that went into the blocks
        ("block", "<f4", SCALES),  # the sum of the latest block of each length
        # These fade with the half-life; sums of squared weights at twice the rate.
        ("weight", "<f8"),
        ("weight_squares", "<f8"),
        ("first", "<f8"),
        ("second", "<f8"),
        ("third", "<f8"),
        ("fourth", "<f8"),
        ("block_squares", "<f8", SCALES),  # of blocks that overlap by half
    ]
)


def block_weights(summed: int, decay: float) -> tuple[Floats, Floats]:
    """Return the total weight and the effective number of blocks, at each scale that has four."""
    strides = np.maximum(LENGTHS / 2, 1)
    blocks = np.floor(summed / strides) - (LENGTHS > 1)
    blocks, fade = blocks[blocks >= 4], decay ** strides[blocks >= 4]
    if decay == 1:
        return blocks, blocks
    weights = (1 - fade**blocks) / (1 - fade)
    return weights, weights**2 * (1 - fade**2) / (1 - fade ** (2 * blocks))


@kernel
def observe(channels: Any, scores: Floats, first: int, decay: float) -> None:
    """Take in the scores of samples numbered from `first`."""
    for c in range(min(len(channels), scores.shape[1])):
        for k in range(len(scores)):
            if not np.isnan(scores[k, c]):
                score = min(max(scores[k, c], -_CLIP), _CLIP)
                _add_powers(channels[c], score, decay)
                _add_blocks(channels[c], score, decay)
                _add_size(channels[c], min(abs(score), _CLIP / 2))
                if channels[c].seen & (_LOOK_EVERY - 1) == 0:
                    _note_change(channels[c], first + k)


@kernel
def fold(folds: Any, scores: Floats, first: int, decay: float) -> None:
    """Add scores to sums by sample number, so that parts that run apart can be compared later.

    Args:
        folds: (m, 2, FOLDS). Row 0 takes single scores in turn. Row 1 takes blocks, which double
            in length whenever they no longer cover the record.
    """
    most = _FOLDED_HALF_LIVES * np.log(0.5) / np.log(decay) / FOLDS if decay < 1 else np.inf
    for c in range(min(len(folds), scores.shape[1])):
        single, blocks, shift, fade = folds[c, 0], folds[c, 1], 0, decay**FOLDS
        while (first - 2) >> shift >= FOLDS and 1 << shift < most:
            shift += 1
        for k in range(first - 1, first - 1 + len(scores)):
            if k >> shift == FOLDS and 1 << shift < most:
                shift += 1
                for i in range(FOLDS):
                    blocks[i] = blocks[2 * i] + blocks[2 * i + 1] if 2 * i < FOLDS else 0.0
            # Unsigned indices need no check, and float32 no round trip: a third of the time.
            score = scores[np.uint64(k + 1 - first), np.uint64(c)]
            turn, at = np.uint64(k) % np.uint64(FOLDS), np.uint64(k >> shift) % np.uint64(FOLDS)
            score = 0.0 if np.isnan(score) else min(max(score, -_CLIP), _CLIP)
            single[turn] = fade * single[turn] + score
            so_far = blocks[at] if k & ((1 << shift) - 1) else np.float32(0)
            blocks[at] = so_far + np.float32(score)


@inlined
def _add_powers(h: Any, score: float, decay: float) -> None:
    square = score * score
    h.seen += 1
    h.weight = decay * h.weight + 1
    h.weight_squares = decay * decay * h.weight_squares + 1
    h.first = decay * h.first + score
    h.second = decay * h.second + square
    h.third = decay * h.third + square * score
    h.fourth = decay * h.fourth + square * square


@inlined
def _add_blocks(h: Any, score: float, decay: float) -> None:
    """Each block and the one before it make one of twice the length. Every other one goes on up."""
    h.summed += 1
    h.block_squares[0] = decay * h.block_squares[0] + score * score
    total, blocks = score, h.summed
    for j in range(1, SCALES):
        pair = total + h.block[j - 1]
        h.block[j - 1] = total
        if blocks > 1:
            h.block_squares[j] = decay * h.block_squares[j] + pair * pair
        if blocks & 1:
            break
        total, blocks, decay = pair, blocks >> 1, decay * decay


@inlined
def _add_size(h: Any, size: float) -> None:
    """Sizes, unlike squares, vary about as little under heavy tails as under Gaussian noise."""
    share = 1 / h.seen
    h.size += share * (size - h.size)
    h.size_squared += share * (size * size - h.size_squared)
    for j in range(len(_SPANS)):
        h.recent_size[j] += max(share, 1 / _SPANS[j]) * (size - h.recent_size[j])


@inlined
def _note_change(h: Any, sample: int) -> None:
    usual = h.size * h.size
    # Laplace noise has a spread of 1.0 times `usual`. Much more comes of the change itself.
    spread = min(h.size_squared - usual, 1.2 * usual)
    for j in range(len(_SPANS)):
        excess = h.recent_size[j] - h.size
        # A cheap first look, which spares nearly every score the roots and logarithms below.
        if _SPANS[j] * excess**2 > 8 * spread and excess**2 > _SMALLEST_CHANGE**2 * usual:
            # The cube root makes the average near normal; the limit grows with the chances had.
            normal = 3 * h.size * ((h.recent_size[j] / h.size) ** (1 / 3) - 1)
            limit = (7 + 1.5 * np.log(h.seen / _SPANS[j])) * _persistence(h)
            if _SPANS[j] * normal**2 > spread * limit:
                h.changed_at = sample
                if j == len(_SPANS) - 1:
                    h.lasting_at = sample


@compiled
def _persistence(h: Any) -> float:
    """About how much more an average of sizes varies because the scores are not white."""
    if h.summed < 64:
        return 1.0
    neighbours = min((h.block_squares[1] / h.block_squares[0] / 2 - 1) ** 2, 0.98)
    pairs = min((h.block_squares[2] / h.block_squares[1] - 1) ** 2, 0.98)
    return (1 + 3 * (neighbours + pairs)) / (1 - max(neighbours, pairs))


def effective_count(scores: Any) -> float:
    """The effective number of residues, allowing for forgetting."""
    return scores["weight"] ** 2 / scores["weight_squares"] if scores["second"] > 1e-100 else 0.0


def skew_and_kurtosis(scores: Any) -> tuple[float, float]:
    """Return the residues' skewness and excess kurtosis."""
    variance = scores["second"] / scores["weight"]
    skew = scores["third"] / scores["weight"] / variance**1.5
    return float(skew), float(scores["fourth"] / scores["weight"] / variance**2 - 3)
