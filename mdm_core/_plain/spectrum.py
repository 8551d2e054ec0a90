"""One channel's power in each band of the grid: from fitted terms, or as it was measured."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # its parts are slow to import, and this way load only when used

from mdm_core._arrays import Bools, Floats
from mdm_core._inputs.catalogue import PRESETS
from mdm_core._plain.steady import GRID, Grid, Power
from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._terms import shapes
from mdm_core._terms.results import WALKS, ChannelNoise, kinds_of

_OCTAVES = 27  # as far as the grid reaches
_TIMES = np.exp2(np.arange(1, _OCTAVES - 4), dtype=np.float64)  # of correlated noise, in samples
_SLOW = 1 / 32  # cycles per sample
_SLACK = 0.02  # the share of each octave's variance that need not be matched
_PEAK = 40.0  # χ² that fast cycles must explain; chance gives a third of it, as orders overlap
# χ² that the highest floor would cost. Where the sums leave it open, the lowest is the safe one.
_FLOOR_COST = 4.0


def correlated(grid: Grid, variance: float, time: float) -> Floats:
    """`time` is in samples."""
    return variance * shapes.gauss_markov(time).spectrum(grid.f) * grid.width


def ramp(drift: float, order: int) -> Floats:
    """A constant difference of that order is the slowest of all swings."""
    return (GRID.f == GRID.f[0]) * drift**2 / (2 * np.pi * GRID.f[0]) ** (2 * order)


class Colours(NamedTuple):
    """What a channel has beside the preset's own noises, in each band."""

    slow: Floats  # the signal's or the sensor's, as `wander` says
    signal: Floats | float = 0.0
    sensor: Floats | float = 0.0


def of_terms(noise: ChannelNoise) -> Colours:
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
    return Colours(slow, flicker * clock, (density("quantization") + filtered) * GRID.width)


class _Pieces(NamedTuple):
    """Spectra that can be added up to any other. The first two can only be the sensor's.

    The last are a pure cycle at each frequency of the grid.
    """

    power: Floats  # (pieces, f)
    variances: Floats  # (octaves, pieces), of the residues of one order
    frequency: Floats  # (pieces,), above which each has little left


@cache
def _pieces(least_order: int, order: int) -> _Pieces:
    smooth = [shapes.KINDS[kind] for kind in ("white", "quantization", *WALKS[:least_order])]
    frequency = [1.0, 1.0, *[0.0] * least_order, *(1 / (4 * _TIMES)), 0.0, *GRID.f[1:]]
    smooth += map(shapes.gauss_markov, _TIMES)
    m = shapes.LENGTHS[:_OCTAVES]
    variances = [shapes.residue_variance(shape, order, m) for shape in smooth]
    power = [*(shape.spectrum(GRID.f) * GRID.width for shape in smooth), np.eye(len(GRID.f))]
    variances.append(shapes.cycle_gain(GRID.f, order, m))
    return _Pieces(np.vstack(power), np.vstack(variances).T, np.array(frequency))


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
        self.whole, self._least_misfit = self._split(1.0)  # with a signal of any speed

    def power(self, fastest: float, of_a_cycle: float) -> Power:
        """The signal has little above the frequency `fastest`, so the floor is the sensor's.

        If there is a peak above that, the signal reaches to `of_a_cycle`. A sensor's own filter can
        make the floor fall in any way, but it makes no peak.
        """
        power, misfit = self._split(fastest)
        if misfit - self._least_misfit > _PEAK:
            rows, used = self._rows, self._below(fastest)
            used[:2] = True
            flat_up_to = np.cumsum(rows[:, -len(GRID.f) :] * GRID.width, axis=1)
            misfit = self._fit(np.hstack([rows[:, used], flat_up_to[:, fastest < GRID.f]]))[1]
        return self._split(of_a_cycle)[0] if misfit - self._least_misfit > _PEAK else power

    def _split(self, fastest: float) -> tuple[Power, float]:
        used = self._below(fastest)
        # Quantization and a fast signal would together pass for white noise.
        used[:2] = True, not _SLOW < fastest < 1
        amounts = np.zeros(len(used))
        amounts[used], misfit = self._fit(self._rows[:, used])
        pieces = self._pieces.power
        parts = (self._scale * amounts[own] @ pieces[own] for own in (slice(2, None), slice(2)))
        return Power(*(part[:, None, None] for part in parts)), misfit

    def _below(self, fastest: float) -> Bools:
        """Which pieces are. All that is much slower than the longest block looks alike."""
        frequency = self._pieces.frequency
        return (frequency <= fastest) & ((frequency > 1 / (64 * self.longest)) | (frequency == 0))

    def _fit(self, rows: Floats) -> tuple[Floats, float]:
        """Return the amount of each piece, of which the first is white noise, and χ²."""
        rows = np.vstack([rows, np.zeros(rows.shape[1])])
        rows[-1, 0] = np.sqrt(_FLOOR_COST) * rows[0, 0] / max(self._target[0], 1e-9)
        norm, target = np.linalg.norm(rows, axis=0), np.append(self._target, 0)
        amounts, misfit = scipy.optimize.nnls(rows / norm, target, maxiter=30 * len(norm))
        return amounts / norm, misfit**2
