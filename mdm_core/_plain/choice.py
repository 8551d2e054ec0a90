"""The best plain filter for readings that are not the white model's: try a ladder of gains."""

from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._inputs.catalogue import PRESETS
from mdm_core._plain.spectrum import Measured
from mdm_core._plain.steady import GRID, Filters, Motion, Power
from mdm_core._steps.discretise import Moves, move_over

# Bandwidths of a preset's ladder, in octaves of radians per sample. Half a rung costs under 1%.
_NARROWEST, _WIDEST, _RUNGS = -20, 8, 3
_MOST_Q_OVER_R = 2.0**14  # the gain is then all but 1, and R is still clear of zero
# Predictions can be checked against the readings, and errors cannot. So the least error is sought
# only among filters whose predictions are this near the best, in variance.
_AS_GOOD = 1.07
_FASTEST_SIGNAL = 1 / 5  # cycles per sample; the bands above tell the floor


class Chosen(NamedTuple):
    """The filter that was chosen from a ladder."""

    which: int
    scale: float  # the factor on its Q and R
    power: Power  # what it faces


class Ladder(NamedTuple):
    """Filters for one axis of a preset, with r = 1 and time in samples."""

    filters: Filters
    intensities: Floats  # (filters, states), of the noise that drives each state
    memory: Floats  # (filters,), about how many samples each averages


@lru_cache(maxsize=64)
def axis_moves(order: int, interval: float) -> Moves:
    """A chain of integrators over one interval, with a Q for noise on each state."""
    noises = np.eye(order)[:, :, None] * np.eye(order)
    return move_over(np.eye(order, k=1, dtype=np.float64), interval, noises)


def axis_jumps(squares: Floats, order: int) -> Floats:
    """The Q of one sample that stands for steps and kicks of these mean squares."""
    return np.diag(np.append(squares, 0.0)[:order])


@cache
def ladder_of(preset: str) -> Ladder:
    order, driven = PRESETS[preset].order, list(PRESETS[preset].noises.values())
    bandwidths = np.exp2(np.arange(_NARROWEST, _WIDEST, len(driven) / _RUNGS))
    rungs = np.zeros((len(bandwidths) ** len(driven), order))
    rungs[:, driven] = list(product(bandwidths, repeat=len(driven)))
    if len(driven) > 1:  # a noise that is far smaller than the next one's integral changes nothing
        rungs = rungs[rungs[:, 0] > rungs[:, 1] / 3]
    powers = 2 * np.arange(1, order + 1)
    rungs = rungs[(rungs**powers).max(axis=1) <= _MOST_Q_OVER_R]
    intensities, moves = rungs**powers, axis_moves(order, 1.0)
    Q, R = np.tensordot(intensities, moves.Q, 1), np.ones((len(rungs), 1, 1))
    filters = Filters(Motion(moves.F, np.eye(1, order, dtype=np.float64), GRID), Q, R)
    return Ladder(filters, intensities, 1 / rungs.max(axis=1))


def follow_signal(ladder: Ladder, measured: Measured, jumps: Floats, read: float) -> Chosen | None:
    """The best filter for a signal of any kind.

    None if the best filter may remember more than the stretches between restarts show.

    Args:
        jumps: the mean squares of the steps and the kicks, which `measured` lacks.
        read: the share of samples that have a reading.
    """
    filters, real = ladder.filters, innovations(ladder, measured, jumps)
    memory = ladder.memory[real.argmin()]
    if measured.broken and memory > measured.longest / 2:
        return None
    # What is much faster than the best predictor can follow is no part of the signal, unless it
    # is a cycle.
    fastest = min(1 / (2 * memory), _FASTEST_SIGNAL)
    split = _with_jumps(measured.power(fastest, _FASTEST_SIGNAL), ladder, jumps)
    if read < 1:  # to a filter, fewer readings are as noisier ones
        real += filters.prediction_error(Power(0.0, split.sensor * (1 / read - 1)))[:, 0]
        split = split._replace(sensor=split.sensor / read)
    near = (real <= _AS_GOOD * real.min()) & (ladder.memory <= 4 * max(memory, 1))
    best = int(np.where(near, filters.error(split)[:, 0], np.inf).argmin())
    return Chosen(best, float(real[best] / filters.S[best, 0, 0]), split)


def innovations(ladder: Ladder, measured: Measured, jumps: Floats) -> Floats:
    """Each filter's innovation variance; infinite if it remembers more than the sums show."""
    real = ladder.filters.prediction_error(_with_jumps(measured.whole, ladder, jumps))[:, 0]
    return np.where(ladder.memory <= measured.longest, real, np.inf)


def _with_jumps(power: Power, ladder: Ladder, jumps: Floats) -> Power:
    if not jumps.any():
        return power
    motion = ladder.filters.motion
    jumping = motion.power(axis_jumps(jumps, len(motion.F)), np.zeros((1, 1))).signal.real
    return power._replace(signal=power.signal + jumping)


def least_error(filters: Filters, power: Power, Q: Floats | None) -> tuple[int, float]:
    """Return the best filter, and the factor on its Q and R that makes its covariance honest.

    Args:
        Q: the real one, if it stands for the signal. Then states that are not read count too.
    """
    errors = filters.error(power)
    # Each channel counts by its share of what it could have, since their units may differ.
    relative = errors / np.nanmin(errors, axis=0)
    best = int(np.nan_to_num(np.nansum(relative, axis=1), nan=np.inf).argmin())
    scale = float(np.nanmean(errors[best] / filters.claimed[best]))
    if Q is not None and len(Q) > errors.shape[1]:
        # Neither the read quantities nor the states as a whole should be far out.
        scale = float(np.clip(filters.state_excess(best, Q, power), scale / 1.5, scale * 1.5))
    return best, scale


def choose_factors(
    motion: Motion, Q: Floats, R: Floats, power: Power, real: Floats | None
) -> Floats:
    """For any model: return the factors on Q and on R, then what to add to each channel's R.

    Correlated noise counts in R as white noise would, with its density at the filter's bandwidth.
    """
    density = power.sensor.diagonal(axis1=1, axis2=2).real / motion.grid.width[:, None]
    extra = np.maximum(density - R.diagonal(), 0)
    bands = np.searchsorted(motion.grid.f, [0.25, 0.02, 0.002, 0.0002])
    tried = [(factor, bands[1]) for factor in 8.0 ** np.arange(-4, 12)]
    for _ in range(2):
        factors, added = np.array([one[0] for one in tried]), extra[[one[1] for one in tried]]
        filters = Filters(motion, factors[:, None, None] * Q, R + added[:, None] * np.eye(len(R)))
        best, scale = least_error(filters, power, real)
        tried = list(product(factors[best] * 2.0 ** np.arange(-4, 5), bands))
    return np.array([scale * factors[best], scale, *(scale * added[best])])
