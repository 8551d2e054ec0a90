"""One channel's power in each band of the grid: from fitted terms, or as it was measured."""

from functools import cache
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._inputs.catalogue import PRESETS
from mdm_core._plain.steady import GRID, Grid, Power
from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._terms import shapes
from mdm_core._terms.results import ChannelNoise, kinds_of

_SMOOTH = ("walk", "integrated walk", "twice integrated walk")  # by the order that removes each
_OCTAVES = 27  # as far as the grid reaches
_TIMES = np.exp2(np.arange(1, _OCTAVES - 4), dtype=np.float64)  # of correlated noise, in samples
_SLOW = 1 / 32  # cycles per sample
_SLACK = 0.02  # the share of each octave's variance that need not be matched


def correlated(grid: Grid, variance: float, time: float) -> Floats:
    """`time` is in samples."""
    return variance * shapes.gauss_markov(time).spectrum(grid.f) * grid.width


def ramp(drift: float, order: int) -> Floats:
    """A constant difference of that order is the slowest of all swings."""
    return (GRID.f == GRID.f[0]) * drift**2 / (2 * np.pi * GRID.f[0]) ** (2 * order)


class Terms(NamedTuple):
    """What a channel has beside the preset's own noises, in each band."""

    slow: Floats  # the signal's or the sensor's, as `wander` says
    signal: Floats | float = 0.0
    sensor: Floats | float = 0.0


def of_terms(noise: ChannelNoise) -> Terms:
    period, kinds, f = noise.period, kinds_of(noise.preset), GRID.f

    def density(name: str) -> Floats:
        kind, amount = shapes.KINDS[kinds[name]], noise.parameters.get(name)
        return (max(amount.value, 0) if amount else 0) * period**kind.power * kind.spectrum(f)

    # Flicker has no end of power at ever slower rates, but a record shows none beyond its length.
    flicker = density("flicker") * GRID.width * (f > period / noise.duration / 2)
    clock = PRESETS[noise.preset].clock  # whose flicker is in its rate, and so moves its state
    slow = flicker * (not clock)
    if noise.correlation_time:
        time = noise.correlation_time / period
        slow += correlated(GRID, noise.parameters["correlated"].value, time)
    for length, variance in noise.cycles.items():
        slow[np.abs(np.log(f * length / period)).argmin()] += variance
    # A sensor's filter is fitted by its slow end alone. This has that end, and stays positive.
    filtered = noise.filter_term * shapes.KINDS["quantization"].spectrum(f)
    filtered /= 1 + np.maximum(-filtered, 0) / max(noise.parameters["r"].value, 1e-300)
    return Terms(slow, flicker * clock, (density("quantization") + filtered) * GRID.width)


class _Pieces(NamedTuple):
    """Spectra that can be added up to any other. The first two can only be the sensor's."""

    power: Floats  # (pieces, f)
    variances: Floats  # (octaves, pieces), of the residues of one order
    frequency: Floats  # (pieces,), above which each has little left


@cache
def _pieces(least_order: int, order: int) -> _Pieces:
    smooth = [shapes.KINDS[kind] for kind in ("white", "quantization", *_SMOOTH[:least_order])]
    frequency = [1.0, 1.0, *[0.0] * least_order, *(1 / (4 * _TIMES)), 0.0, *GRID.f[1:]]
    smooth += map(shapes.gauss_markov, _TIMES)
    m = shapes.LENGTHS[:_OCTAVES]
    variances = [shapes.residue_variance(shape, order, m) for shape in smooth]
    return _Pieces(
        np.vstack(
            [*(shape.spectrum(GRID.f) * GRID.width for shape in smooth), np.eye(len(GRID.f))]
        ),
        np.vstack([*variances, shapes.cycle_gain(GRID.f, order, m)]).T,
        np.array(frequency),
    )


class Measured:
    """A spectrum that gives the octave sums of every order, whatever made the readings.

    Many do. But a filter's response is smooth, so they all give it about the same error.
    """

    def __init__(self, octaves: Octaves, orders: range) -> None:
        curves = [curve for curve in map(octaves.curve, orders) if len(curve.octave)]
        rows, weights, sizes = [], [], []
        for curve in curves:
            # A pure cycle can all but vanish from a longer octave, and no piece would match that.
            sizes.append(np.maximum.accumulate(curve.variance * curve.m**2) / curve.m**2)
            rows.append(_pieces(orders[0], curve.order).variances[curve.octave])
            rows[-1][:, 0] *= 1 + curve.excess
            weights.append(1 / np.sqrt(4 / curve.residues + _SLACK**2))
        variance = np.concatenate([curve.variance for curve in curves])
        size = np.concatenate(sizes)
        self._scale = size.max()
        relative = np.concatenate(weights) / np.where(size > 0, size / self._scale, np.inf)
        self._target = relative * variance / self._scale
        self._rows, self._pieces = np.vstack(rows) * relative[:, None], _pieces(*[orders[0]] * 2)
        self.longest = float(curves[0].m[-1])  # block, in samples
        self.broken = self.longest < octaves.span / 16

    def power(self, fastest: float = 1.0) -> Power:
        """The signal has little above the frequency `fastest`, so the floor is the sensor's."""
        from scipy.optimize import nnls  # slow to import, and white noise never gets here

        frequency = self._pieces.frequency
        # All that is much slower than the longest block looks alike.
        used = (frequency <= fastest) & ((frequency > 1 / (64 * self.longest)) | (frequency == 0))
        # Quantization and a fast signal would together pass for white noise.
        used[:2] = True, not _SLOW < fastest < 1
        norm = np.linalg.norm(self._rows[:, used], axis=0)
        amounts = nnls(self._rows[:, used] / norm, self._target, maxiter=30 * len(norm))[0]
        parts = (amounts / norm * self._scale)[:, None, None, None]
        parts = parts * self._pieces.power[used][:, :, None, None]
        sensor = used[:2].sum()
        return Power(parts[sensor:].sum(axis=0), parts[:sensor].sum(axis=0))
