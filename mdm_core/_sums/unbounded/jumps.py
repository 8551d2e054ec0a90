"""Shifts that last: when each came, and how large it was.

A large one fails the outlier gate several times in a row. A small one passes it, and shows as a
streak of scores that sets in at once and then fades as the filter catches up.
"""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, inlined
from mdm_core._sums.unbounded.gate import HELD, IN_A_ROW, acquit

_KEPT = 6  # jumps that can be named
BURST = 16  # samples; a shift that is undone sooner was a streak of bad readings

_LATEST_ONSET = 24  # scores back; the rest must show that all was calm before
_STRIDE = 8  # scores from one look to the next, a power of two
_BLOCK, _BLOCKS = HELD // 2, 128  # scores in a sum, and sums in the mean that gives their colour
_WORTH_A_LOOK = 3.0  # standard deviations of such a sum
_MOST_COLOUR = 3.0  # scores that run together more than this make steps of their own
# Deviances by which a step must beat chance, beyond 2 ln(samples), and a rise in the noise. Chance
# passes the first in about one record of a thousand.
_OVER_CHANCE, _OVER_A_RISE = 10.5, 16.0

JUMPS = np.dtype(
    [
        ("count", "<i8"),
        # The latest jump, then the largest of the others.
        ("at", "<i8", _KEPT),  # the number of its first sample; 0 for none
        ("step", "<f8", _KEPT),  # in the reading
        ("kick", "<f8", _KEPT),  # in the reading's change from sample to sample
        ("unused", "?"),  # whether the latest was kept out of the sums, by a restart
        # Of the earlier ones that were, the sums of step² and kick², faded up to that sample.
        ("squares", "<f8", 2),
        ("squares_at", "<i8"),
        # The present streak of readings past the gate's limit.
        ("far", "<f8", IN_A_ROW),  # their innovations
        ("far_from", "<i8"),
        ("returning", "?"),  # whether they only undo the latest jump
    ]
)


@compiled
def note_far(jumps: Any, nth: int, innovation: float, sample: int) -> None:
    """Note the nth reading in a row, from 0, that is past the gate's limit."""
    jumps.far[min(nth, IN_A_ROW - 1)] = innovation
    if nth:
        return
    jumps.far_from, step = sample, jumps.step[0]
    recent = jumps.at[0] > 0 and sample - jumps.at[0] <= BURST
    jumps.returning = recent and abs(innovation + step) < abs(step) / 3
    if jumps.returning:
        jumps.count, jumps.at[0] = jumps.count - 1, 0


@compiled
def judge_streak(
    jumps: Any, channel: Any, count: int, spread: float, sample: int, unused: bool, decay: float
) -> None:
    """Take a streak of far readings for a jump if they lie on a line, unlike a rise in noise."""
    middle, mean, slope, squares, one_side = (count - 1) / 2, 0.0, 0.0, 0.0, True
    leverage = count * (count * count - 1) / 12
    for i in range(count):
        mean += jumps.far[i] / count
        slope += jumps.far[i] * (i - middle) / leverage
        one_side &= (jumps.far[i] > 0) == (jumps.far[0] > 0)
    for i in range(count):
        squares += (jumps.far[i] - mean - slope * (i - middle)) ** 2
    scatter = np.sqrt(squares / max(count - 2, 1))
    if jumps.returning or not (one_side and scatter < max(3 * spread, abs(mean) / 5)):
        return
    if abs(slope) * np.sqrt(leverage) < 3.5 * max(scatter, spread):
        slope = 0.0
    step = mean - slope * middle
    if slope * step > 0 and abs(step - slope) < 7 * spread:  # it has only now outgrown the gate
        step = 0.0
    kick = slope * (count - 1) / max(sample - jumps.far_from, count - 1)
    _record(jumps, channel, jumps.far_from, step, kick, unused, decay)


@compiled
def repeats_step(jumps: Any, channel: Any, innovation: float, decay: float) -> bool:
    """Take one far reading for a jump if the next is off by as much."""
    step = jumps.far[0]
    if abs(innovation - step) >= 0.4 * abs(step):  # a spike or a kick changes it by the whole
        return False
    channel.exceedances = 0
    if not jumps.returning:
        _record(jumps, channel, jumps.far_from, step, 0.0, True, decay)
    return True


@inlined
def hold(channel: Any, score: float) -> bool:
    """Take in a used reading's score. Return whether `is_suspect` is due."""
    channel.scores[channel.filled & (HELD - 1)] = score
    channel.filled += 1
    return not channel.filled & (_STRIDE - 1)


@inlined
def is_suspect(channel: Any, sample: int) -> bool:
    """Whether the latest scores lean far enough to one side to look for a step in them."""
    if channel.filled & (_STRIDE - 1):
        return False
    if channel.filled == _STRIDE:
        channel.stride_at = sample
    if channel.filled < HELD:
        return False
    earlier = later = 0.0
    for i in range(_BLOCK):
        earlier += channel.scores[(channel.filled + i) & (HELD - 1)]
        later += channel.scores[(channel.filled + i + _BLOCK) & (HELD - 1)]
    # The colour is the earlier half's, and clipped, so that a step hardly raises its own limit.
    limit, channel.blocks = _WORTH_A_LOOK**2 * max(channel.colour, 1.0), channel.blocks + 1
    square = earlier * earlier / _BLOCK
    square = square if square < limit else limit
    channel.colour += (square - channel.colour) / min(channel.blocks, _BLOCKS)
    return later * later > limit * _BLOCK and channel.blocks > 4 and channel.colour < _MOST_COLOUR


@compiled
def find_step(
    jumps: Any, channel: Any, fade: float, spread: float, sample: int, unused: bool, decay: float
) -> bool:
    """Fit a step at each recent sample, and record the likeliest if nothing else explains it.

    Args:
        fade: the share of a step that the filter leaves in the next innovation.
        spread: of an innovation, which turns scores into readings.
    """
    # Each fit's product with the scores, and with itself. A ramp is a step at every sample.
    step = step_norm = ramp = ramp_norm = rise = total = squares = 0.0
    best = best_ramp = size = after_first = best_squares = best_total = deviance = 0.0
    length = 0
    for back in range(HELD):
        score = channel.scores[(channel.filled - 1 - back) & (HELD - 1)]
        total, squares, later = total + score, squares + score * score, deviance
        step, step_norm, rise = score + fade * step, 1 + fade * fade * step_norm, 1 + fade * rise
        ramp, ramp_norm = ramp + step, ramp_norm + rise * rise
        deviance, best_ramp = step * step / step_norm, max(best_ramp, ramp * ramp / ramp_norm)
        if deviance > best:
            best, size, after_first, length = deviance, step / step_norm, later, back + 1
            best_squares, best_total = squares, total
    if not IN_A_ROW <= length <= _LATEST_ONSET:
        return False
    # Under a wrong model the scores run together, by a factor that is itself in doubt at first.
    colour = max(channel.colour * (1 + 8 / channel.blocks), 1.0)
    limit = colour * (2 * np.log(sample) + _OVER_CHANCE)
    over_a_rise = length * (np.log(best_squares / length) + 1) - (best_squares - best)
    sudden = best > best_ramp and (total - best_total) / (HELD - length) / size < 1 / 3
    # It must show without its first reading too, or heavy tails would make steps.
    if not (sudden and best > limit and after_first > limit / 2 and over_a_rise > _OVER_A_RISE):
        return False
    at = sample - (length - 1) * (sample - channel.stride_at) // (channel.filled - _STRIDE)
    _record(jumps, channel, at, size * spread, 0.0, unused, decay)
    return True


@compiled
def _record(
    jumps: Any, channel: Any, at: int, step: float, kick: float, unused: bool, decay: float
) -> None:
    last = jumps.at[0]
    if last:
        fade = np.exp(np.log(decay) * (last - jumps.squares_at))
        jumps.squares[0] = fade * jumps.squares[0] + jumps.unused * jumps.step[0] ** 2
        jumps.squares[1] = fade * jumps.squares[1] + jumps.unused * jumps.kick[0] ** 2
        jumps.squares_at, slot, least = last, 0, np.inf
        for i in range(_KEPT):
            size = abs(jumps.step[i]) + IN_A_ROW * abs(jumps.kick[i])
            size *= np.exp(np.log(decay) * (last - jumps.at[i]))
            if size < least:
                slot, least = i, size
        jumps.at[slot], jumps.step[slot], jumps.kick[slot] = last, jumps.step[0], jumps.kick[0]
    jumps.at[0], jumps.step[0], jumps.kick[0], jumps.unused = at, step, kick, unused
    jumps.count, channel.filled = jumps.count + 1, 0
    acquit(channel, at)


class JumpRates(NamedTuple):
    """Per sample, of one channel or with a last axis for several."""

    count: Any
    # Of the jumps that were kept out of the sums. Each has a row for steps and one for kicks.
    by_kind: Floats
    squares: Floats


def jump_rates(jumps: Any, samples: int, decay: float) -> JumpRates:
    at, sizes = jumps["at"][0], np.array([jumps["step"], jumps["kick"]])
    rate, named = jumps["count"] / samples, np.count_nonzero(sizes, axis=1)
    squares = jumps["squares"] * decay ** (samples - jumps["squares_at"])
    if jumps["unused"] and at:
        squares += sizes[:, 0] ** 2 * decay ** (samples - at)
    weight = samples if decay == 1 else (1 - decay**samples) / (1 - decay)
    return JumpRates(rate, named / max(named.sum(), 1) * jumps["unused"] * rate, squares / weight)
