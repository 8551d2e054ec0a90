"""Puts readings in the slots of an even grid, and tells when their stamps allow none.

A long interval is either periods that were skipped, or the pause between two bursts of a sensor
that is itself even. It is a pause where such intervals take up much of the time.
"""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._jit import inlined, kernel

_SETTLED = 32  # intervals after which their mean can serve as the grid's period
_EARLY = 1024  # intervals within which a new reading of the stamps discards the sums
_STRETCHES = (1, 8, 128)  # samples over which the stamps are compared with an even clock
_RESTART, _DISCARD = -1, -2  # in place of a number of periods
_STEADY = 0.02  # spread over the median interval, below which a long one must be a skip
_JITTER = 0.2  # relative difference within which two periods are the same one
_TRUE_TIMES, _LIKELY_TRUE = 50, 10  # `gain`, about twice a log-likelihood ratio for the stamps
_MOST_GAIN = 25.0  # from one reading, so that a single spike cannot reach _TRUE_TIMES
_ENOUGH_STRETCHES = 12  # for their mean square to be good to about 40%

SLOT_GRID = np.dtype(
    [
        ("readings", "<i8"),
        ("slot", "<i8"),  # the latest sample's, from the first reading after a restart; 1-based
        ("intervals", "<i8"),
        ("median", "<f8"),  # of recent intervals, as are the next three
        ("spread", "<f8"),
        ("pause", "<f4"),
        ("mean", "<f4"),
        ("bursts", "?"),
        # These fade with the half-life.
        ("seconds", "<f8"),
        ("periods", "<f8"),
        ("ahead", "<f4", len(_STRETCHES)),  # periods gained on an even clock in this stretch
        ("ahead_squared", "<f4", len(_STRETCHES)),  # its mean over the stretches, per sample
        # Jitter matters only if the readings move, and move with their stamps.
        ("last", "<f8"),  # reading
        ("rate", "<f8"),  # per second
        ("rate_change", "<f8"),  # per sample
        ("rates", "<i4"),  # behind them
        ("miss", "<f8"),  # recent mean square of the error in predicting a reading by its stamp
        ("gain", "<f8"),  # over predicting it by its slot, summed in units of that
        ("fixed_period", "<f8"),  # once the readings are seen to move with their stamps; else 0
        ("lag", "<f8"),  # of the latest stamp behind its slot, in periods
    ]
)


@kernel
def to_slots(
    state: Any, z: Floats, interval: Floats, dt: float, decay: float, slots: Ints, values: Floats
) -> tuple[int, int, bool]:
    """Write each reading's slot and value. Slot 0 follows a restart.

    Args:
        dt: the nominal period, or NaN.

    Returns:
        How many were written, the highest slot, and whether to discard the sums before them.
    """
    grid, count, highest, discard = state[0], 0, 0, False
    # The period is remembered for longer than the noise: a few bursts would not fix it.
    fade = max(decay, 1 - 1 / _EARLY)
    k = 0
    while k < len(z):
        alike = _count_on_time(grid, z[k:], interval[k:])
        if alike:  # there is nothing to learn from these, but for the period
            _place_on_time(grid, z[k : k + alike], interval[k], fade, slots[count:], values[count:])
            k, count, highest = k + alike, count + alike, max(highest, grid.slot)
            continue
        value, seconds, k = z[k], interval[k], k + 1
        grid.intervals += seconds >= 0
        periods = _count_periods(grid, seconds, dt) if seconds >= 0 else _RESTART
        if periods > 0:
            _compare_with_even_clock(grid, seconds, periods, fade)
            periods = _follow_motion(grid, value, seconds, periods)
        if periods == _DISCARD:
            count, discard = 0, True
            grid.seconds = grid.periods = 0.0
            for i in range(len(_STRETCHES)):
                grid.ahead[i] = grid.ahead_squared[i] = 0.0
        if periods < 0:
            grid.slot, grid.rates, grid.lag = 0, 0, 0.0
        elif grid.slot:
            grid.slot += periods
        grid.last = value
        if np.isnan(value):
            continue
        grid.readings += 1
        if periods:  # else its slot is taken
            grid.slot = max(grid.slot, 1)
            slots[count] = grid.slot - 1
            values[count] = value - grid.rate * grid.lag * grid.fixed_period
            count, highest = count + 1, max(highest, grid.slot)
    return count, highest, discard


@inlined
def _count_on_time(grid: Any, z: Floats, interval: Floats) -> int:
    """How many samples in a row have a reading, and come at just the usual interval.

    They end before each longest stretch does, so that the statistics of the stamps go on fading.
    """
    seconds, longest = interval[0], _STRETCHES[-1] - 1
    # The tolerances are so tight that the full path would count one period for each.
    if not (abs(seconds - grid.median) < 1e-4 * seconds and grid.spread < _STEADY * seconds):
        return 0
    settled = grid.intervals >= 2 * _EARLY and grid.slot and not (grid.bursts or grid.fixed_period)
    if not (settled and abs(seconds * grid.periods - grid.seconds) < 1e-3 * grid.seconds):
        return 0
    most = min(len(z), longest - (grid.intervals & longest))
    for k in range(most):
        if interval[k] != seconds or np.isnan(z[k]):
            return k
    return most


@inlined
def _place_on_time(
    grid: Any, z: Floats, seconds: float, fade: float, slots: Ints, values: Floats
) -> None:
    total, periods, mean, slot = grid.seconds, grid.periods, grid.mean, grid.slot
    for k in range(len(z)):
        total, periods = fade * total + seconds, fade * periods + 1
        mean = mean * np.float32(1 - 1 / _EARLY) + np.float32(seconds / _EARLY)
        slots[k], values[k] = slot + k, z[k]
    grid.seconds, grid.periods, grid.mean, grid.slot = total, periods, mean, slot + len(z)
    grid.intervals, grid.readings = grid.intervals + len(z), grid.readings + len(z)
    grid.last, grid.rates = z[-1], 0


@inlined
def _count_periods(grid: Any, seconds: float, dt: float) -> int:
    n, median, spread = grid.intervals, grid.median, grid.spread
    if n == 1 or (n < 8 and seconds < 0.6 * median):  # those before it were skips
        grid.median = grid.mean = grid.pause = seconds
        return 1 if n == 1 else _DISCARD
    period = grid.seconds / grid.periods
    periods = seconds / (period if abs(period - median) < _JITTER * median else median)
    # Long is nearer to two periods than to one, and beyond all jitter.
    long, steady = seconds > median + max(0.5 * median, 6 * spread), spread < _STEADY * median
    if not (long and steady and abs(periods - np.rint(periods)) < 0.1):  # a plain skip says nothing
        # Quick at first, then over 64 intervals. The mean keeps steps from vanishing near zero.
        rate = max(3 / (n + 3), 1 / 64)
        grid.median = _towards(median, seconds, rate * max(median, 0.2 * grid.mean))
        grid.spread = _towards(spread, abs(seconds - median), rate * (spread + 0.1 * grid.mean))
    # One outage is not a pattern: a pause counts for no more than a few times the last long one.
    pause = min(seconds, 8 * grid.pause) if grid.pause else seconds
    grid.pause = max(pause, grid.pause * (1 - 1 / _EARLY))
    grid.mean += (pause - grid.mean) / min(n, _EARLY)

    # It takes more to begin a run of bursts than to go on with one, and a steady pace within them.
    # Early on, a few skips raise the mean by chance, hence the term in n.
    least, ragged = (1.3, 0.3) if grid.bursts else (1.6 + 4 / np.sqrt(n), 0.2)
    bursts = grid.mean > least * median and spread < ragged * grid.mean
    bursts &= not abs(median - dt) < _JITTER * dt  # at the nominal pace, pauses are skips
    changed, grid.bursts = bursts != grid.bursts, bursts
    if changed or (bursts and seconds > pause):
        return _DISCARD if n < _EARLY else _RESTART
    if bursts or not long:
        return 1
    # Early on, a skip cannot be told from jitter. No octave could bridge one longer than the past.
    unsure = n < 4 or (n < _SETTLED and not steady)
    return int(periods + 0.5) if periods < grid.slot + 16 and not unsure else _RESTART


@inlined
def _towards(value: float, target: float, step: float) -> float:
    """Steps of a fixed size lead to the median of the targets."""
    return min(max(target, value - step), value + step)


@inlined
def _compare_with_even_clock(grid: Any, seconds: float, periods: int, fade: float) -> None:
    grid.seconds = fade * grid.seconds + seconds
    grid.periods = fade * grid.periods + periods
    ahead = seconds * grid.periods / grid.seconds - periods if grid.seconds else 0.0
    for i in range(len(_STRETCHES)):
        length = _STRETCHES[i]
        grid.ahead[i] += ahead
        if grid.intervals & (length - 1) == 0:
            share = max(length / grid.intervals, length * (1 - fade), 1e-5)
            grid.ahead_squared[i] += share * (grid.ahead[i] ** 2 / length - grid.ahead_squared[i])
            grid.ahead[i] = 0.0


@inlined
def _follow_motion(grid: Any, value: float, seconds: float, periods: int) -> int:
    """Return the periods to advance by. They follow the stamps if the readings are seen to."""
    period, change = grid.seconds / grid.periods, value - grid.last
    if not np.isnan(change) and seconds > 0:
        grid.rates = min(grid.rates + 1, _SETTLED)
        rate = grid.rate + grid.rate_change * periods if grid.rates > 1 else change / seconds
        miss = change - rate * seconds
        # The rate needs a few readings to settle, and its miss a dozen more.
        if grid.rates > 4:
            if grid.rates > 16 and (2 * rate * period) ** 2 > grid.miss:  # a rate above the noise
                gain = (change - rate * periods * period) ** 2 - miss**2
                grid.gain += min(gain / (grid.miss + 1e-24 * value**2), _MOST_GAIN)
            grid.miss += (miss**2 - grid.miss) * (1 / 8)
        # An alpha-beta filter on the rate: it follows over 8 readings, and its change over 256.
        correction = miss / max(seconds, period)
        grid.rate = rate + correction * max(1 / grid.rates, 1 / 8)
        grid.rate_change = grid.rate_change + correction * (1 / 256) if grid.rates > 1 else 0.0
    if not grid.fixed_period:
        if grid.intervals < _SETTLED or not grid.gain > _TRUE_TIMES:
            return periods
        grid.fixed_period = period
        return _DISCARD if grid.intervals < _EARLY else _RESTART
    grid.lag += seconds / grid.fixed_period
    if abs(grid.lag - periods) > 0.75:  # past a half, so that jitter does not flip the slot
        periods = max(int(grid.lag + 0.5), 0)
    grid.lag -= periods
    return periods


def mean_period(grid: Any) -> float:
    if grid["fixed_period"]:
        return float(grid["fixed_period"])
    return float(grid["seconds"] / grid["periods"]) if grid["seconds"] else np.nan


def is_uneven(grid: Any) -> bool:
    """Jitter and bursts are made up for within a stretch. Uneven intervals add up, like a walk."""
    single, short, long = grid["ahead_squared"].tolist()
    # A walk keeps its variance per sample over a stretch, and jitter loses it. Intervals within a
    # fifth of the period do the sums no harm either way.
    enough = max(0.2**2, 0.3 * single)
    if grid["bursts"]:
        # Stamps that the readings move with are true times. Otherwise only the longest stretch
        # tells an even sensor behind a buffer from one that pauses.
        true_times = grid["fixed_period"] > 0 or grid["gain"] > _LIKELY_TRUE
        return bool(true_times or grid["intervals"] < 2 * _STRETCHES[2] or long > enough)
    if grid["intervals"] >= _ENOUGH_STRETCHES * _STRETCHES[2]:
        return long > enough
    if grid["intervals"] >= _ENOUGH_STRETCHES * _STRETCHES[1]:
        return short > enough
    # Too few for stretches, so only what no jitter would explain counts.
    return bool(single > 0.4**2 or grid["spread"] > 0.25 * grid["median"])
