"""What one unit of each kind of noise adds to the octave sums.

Each kind is given by K(t), the generalised covariance of its running sum: a combination
Σ wᵢ S(tᵢ) of that sum, if it annihilates the polynomials, has variance Σ wᵢ wⱼ K(|tᵢ − tⱼ|).
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats

OCTAVES = 44  # more than any stream reaches
LENGTHS: Floats = np.ldexp(1.0, np.arange(OCTAVES))  # of their blocks
STEPS = 32  # time constants tabulated in each octave
SHORTEST_TIME = 0.25  # samples; anything shorter is white
KEPT_CURVES = 512  # in a cache. Fitted time constants come from the table, so they recur


def _log(t: Floats) -> Floats:
    return np.log(np.where(t > 0, t, 1.0))


def _summed_flicker(t: Floats) -> Floats:
    """Flicker's K summed twice over the samples, by the Euler-Maclaurin formula."""
    logs = ((t**4 - t**2) / 12 + 1 / 120) * _log(t)
    return np.where(t > 0, 7 * t**4 / 144 - logs - 0.0304485 * t - 0.0178786, 0.0) / (2 * np.pi)


def _aliased(f: Floats, power: int) -> Floats:
    """The spectrum |2πf|^−power of a continuous process, once it is sampled."""
    return (np.abs(2 * np.pi * (f[:, None] + np.arange(-3, 4))) ** -power).sum(axis=1)


def _difference(f: Floats) -> Floats:
    return (2 * np.sin(np.pi * f)) ** 2


class Kind(NamedTuple):
    K: Callable[[Floats], Floats]
    spectrum: Callable[[Floats], Floats]  # two-sided, at cycles per sample
    power: int = 0  # of the period, that turns its parameter into an amount per sample


KINDS = {
    "quantization": Kind(lambda t: 1.0 * (t == 0), _difference),
    "white": Kind(lambda t: -t / 2, np.ones_like),
    "flicker": Kind(
        lambda t: t**2 * _log(t) / (2 * np.pi), lambda f: _difference(f) * _aliased(f, 3)
    ),
    "walk": Kind(lambda t: (t**3 - t) / 12, lambda f: 1 / _difference(f), 1),
    "integrated flicker": Kind(_summed_flicker, lambda f: _aliased(f, 3), 2),
    "integrated walk": Kind(
        lambda t: -(t**5 / 240 - t**3 / 144 + t / 360), lambda f: _aliased(f, 4), 3
    ),
    "twice integrated walk": Kind(
        lambda t: (t**7 / 42 - t**5 / 12 + t**3 / 12 - t / 42) / 240, lambda f: _aliased(f, 6), 5
    ),
}


def gauss_markov(time: float | Floats) -> Kind:
    """Unit variance. K lacks its term in t², which no residue sees and which would cancel badly."""
    rate = 1 / np.maximum(time, 0.02)
    gain = 4 * np.sinh(rate / 2) ** 2
    linear = np.where(rate < 0.01, rate**3 / 6 + rate**5 / 120, np.sinh(rate) - rate)

    def K(t: Floats) -> Floats:
        x = rate * t
        series = -(x**3) / 6 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6 * (1 - x / 7))))
        return -(t * linear + np.where(x < 0.02, series, np.expm1(-x) + x - x * x / 2)) / gain

    return Kind(K, lambda f: 2 * np.sinh(rate) / (gain + _difference(f)))


def cycle(period: float) -> Kind:
    """A sine of unit variance and random phase. Its spectrum is a line, which is left out."""
    gain = 4 * np.sin(np.pi / period) ** 2
    return Kind(lambda t: np.cos(2 * np.pi * t / period) / gain, np.zeros_like)


def power_of(kind: str) -> int:
    return KINDS[kind].power if kind in KINDS else 0


def shape_of(kind: str, time: float) -> Kind:
    return gauss_markov(time) if kind == "correlated" else KINDS[kind]


@cache
def taps(order: int) -> Floats:
    """The weights c_k of K(k m) in the variance of a residue, for k from 0 to order + 1."""
    n = order + 1
    return np.array(
        [(-1) ** k * math.comb(2 * n, n + k) * (1 + (k > 0)) for k in range(n + 1)], float
    )


def residue_variance(shape: Kind, order: int, m: Floats) -> Floats:
    """The variance of the order-th difference of the means of neighbouring blocks of m samples."""
    return shape.K(m[:, None] * np.arange(order + 2)) @ taps(order) / m**2


def phase_variance(shape: Kind, m: Floats) -> Floats:
    """The variance of the second difference of single readings m samples apart."""
    t = m[:, None] * np.arange(3)
    return (2 * shape.K(t) - shape.K(t + 1) - shape.K(np.abs(t - 1))) @ taps(1)


def cycle_gain(f: Floats, order: int, m: Floats) -> Floats:
    """(len(f), len(m)): the residues' power gain at each frequency."""
    half_turns = np.pi * f[:, None]
    mean = np.sinc(f[:, None] * m) / np.sinc(f[:, None])
    return (2 * np.sin(half_turns * m)) ** (2 * order) * mean**2


def time_at(index: int) -> float:
    """The time constant in a row of `correlated_table`."""
    return float(SHORTEST_TIME * 2 ** (index / STEPS))


@lru_cache(maxsize=KEPT_CURVES)
def tabulated(kind: str, order: int, time: float = 0.0) -> Floats:
    """(OCTAVES,): `residue_variance` at every octave."""
    return residue_variance(shape_of(kind, time), order, LENGTHS)


@cache
def correlated_table(order: int, octaves: int) -> Floats:
    """(time constants, octaves): `residue_variance` of Gauss-Markov noise."""
    times = SHORTEST_TIME * 2 ** (np.arange((octaves + 6) * STEPS) / STEPS)
    return residue_variance(gauss_markov(times[:, None, None]), order, LENGTHS[:octaves])
