"""What would explain scores that are not white, for any model.

The settled filter is a linear system from readings to scores. So correlated noise gives the
scores a known spectrum, and with it a known variance at each time scale, which can be fitted
beside the model's own parameters. A mean, a cycle and a sensor's filter show by their shape.
"""

from typing import Literal, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, transposed, weighted_total
from mdm_core._checks.mismatch.whiteness import Whiteness
from mdm_core._gathered import Watched
from mdm_core._terms.cycles import rough_period
from mdm_core._terms.solver import Target, fit_curve, inverse_root

_FREQUENCIES, _NO_TIMES = 240, np.zeros(0)
_SLACK = 0.01  # relative error allowed to each variance, as the gains were not always settled
_FILTER_MEMORY = 4  # samples
# The excess of variance, in blocks' worth, that a slow start can leave; by simulation.
_EARLY_EXCESS = 100.0
_EXPLAINED = 0.2  # the share of the misfit that an explanation may leave


class Sign(NamedTuple):
    """What the scores show."""

    kind: Literal["correlated", "filter", "cycle", "mean"]
    samples: float  # the time constant, or the period


class Failure(NamedTuple):
    """One channel's failed test."""

    test: Whiteness
    channel: Watched
    alpha: Floats  # of its part
    period: float  # from one score to the next

    @property
    def time_varying(self) -> bool:
        """If so, the part's own matrices say nothing of the filter that made the scores."""
        return self.channel.tally.monitor.time_varying


def is_lag_of_weights(failure: Failure) -> bool:
    """Whether the model's own parameters, at other values, explain an excess of variance.

    One pass can run for a while with too small a Q. Its filter then lags, under a right model too.
    """
    test = failure.test
    if test.mean or (test.variances < test.variances[0])[test.failing].any():
        return False
    if test.lengths[test.failing][-1] <= 2 * _FILTER_MEMORY:
        return False
    if fit := _fit_of(failure):
        return fit.misfit()[0] < 2 * len(test.lengths)
    excess = (test.variances / test.variances[0] - 1) * test.scores / test.lengths
    return bool(excess[test.failing][-1] < _EARLY_EXCESS)


def diagnose(failure: Failure) -> Sign | None:
    """Return None where nothing explains the failure."""
    test = failure.test
    if failure.time_varying:
        return None
    if test.mean and (not test.failing.any() or _is_mostly_mean(test)):
        return Sign("mean", np.inf)
    if fit := _fit_of(failure):
        times = 2 ** np.arange(-1, np.log2(test.lengths[-1]), 0.125)
        misfit, best = fit.misfit(times)
        # The shortest time is all but white noise, which explains nothing.
        if best and misfit < max(_EXPLAINED * fit.misfit()[0], 2.5 * len(test.lengths)):
            return Sign("correlated", float(times[best]))
    # Variances that rise and then collapse: soon for a filter, and later for a cycle.
    variances, peak = test.variances, int(test.variances.argmax())
    if 1 < test.lengths[peak] <= _FILTER_MEMORY:
        collapses = variances[peak:].min() <= variances[peak] / 3
        return Sign("filter", float(test.lengths[peak])) if collapses else None
    period = rough_period(test.lengths, variances / test.lengths, test.blocks, 0)
    return Sign("cycle", period) if period else None


def _is_mostly_mean(test: Whiteness) -> bool:
    """A constant mean μ adds mμ² to the variance of a block of m, and no more."""
    expected = test.variances[0] + test.lengths * test.mean**2
    rises = test.variances[-1] > test.variances[0]
    return bool(rises and (test.variances < 2 * expected)[test.failing].all())


def _fit_of(failure: Failure) -> "_Explainer | None":
    # An unknown input leaves the filter no covariance of the innovation to work from.
    if failure.time_varying or failure.channel.part.model.unknown_input:
        return None
    frequency = np.geomspace(0.02 / failure.test.scores, 0.5, _FREQUENCIES)
    try:
        own, direct = _spectra(failure, frequency)
    except np.linalg.LinAlgError:
        return None
    return _Explainer(failure.test, frequency, own, direct) if np.isfinite(own).all() else None


def _spectra(failure: Failure, frequency: Floats) -> tuple[Floats, Floats]:
    """Return the spectrum of the channel's score for a unit of each parameter, (p, frequencies),
    and for a unit of white noise on its reading."""
    _, watched, alpha, period = failure
    part, channel, P = watched.part, watched.own, watched.tally.filter.P
    moves, H = part.moves_over(period if part.model.continuous else 1.0)[0], part.model.H
    F, Q = moves.F[0], moves.Q[0]
    predicted = F @ weighted_total(alpha, P) @ F.T + weighted_total(alpha, Q)
    precision = np.linalg.inv(H @ predicted @ H.T + weighted_total(alpha, part.R))
    gain = F @ predicted @ H.T @ precision
    score = precision[channel] / np.sqrt(precision[channel, channel])
    loop = np.exp(2j * np.pi * frequency)[:, None, None] * np.eye(len(F)) - (F - gain @ H)
    from_state = np.linalg.solve(transposed(loop), (score @ H)[None, :, None])[:, :, 0]
    from_readings = score - from_state @ gain
    own = np.einsum("fa,iab,fb->if", from_state, Q, from_state.conj())
    own += np.einsum("fa,iab,fb->if", from_readings, part.R, from_readings.conj())
    # The channel's own Gauss-Markov term is what a better one would replace.
    replaced = (part.prior.diagonal(axis1=1, axis2=2) * F.diagonal() * H[channel]).any(axis=1)
    return (own.real * np.abs(alpha)[:, None])[~replaced], np.abs(from_readings[:, channel]) ** 2


class _Explainer:
    """Fits the variances as `_terms` fits an octave curve, weighted by their covariance."""

    def __init__(self, test: Whiteness, frequency: Floats, own: Floats, direct: Floats) -> None:
        self._direct, self._delay = direct, np.exp(2j * np.pi * frequency)
        widths, turns = np.gradient(frequency), test.lengths[:, None] * frequency
        # The power gain of a block's sum. Ripples finer than the grid are averaged.
        ripple = np.where(turns < 4, np.sin(np.pi * turns) ** 2, 0.5)
        gains = 2 * widths * ripple / (test.lengths[:, None] * np.sin(np.pi * frequency) ** 2)
        own = own @ gains.T
        self._gains, self._own = gains, own[(own > 0).all(axis=1)]
        # The variances themselves trace the scores' spectrum well enough for weights.
        relative = gains / gains.sum(axis=1, keepdims=True)
        covariance = (relative / widths) @ relative.T / test.scores
        # Where the variances fall steeply, neighbouring scales are less alike than that.
        falling = test.variances < test.variances.max() / 2
        covariance += np.diag(_SLACK**2 + np.where(falling, 2.0, 0.03) * covariance.diagonal())
        zeros, whitener = np.zeros(len(covariance)), inverse_root(covariance)
        self._target = Target(zeros, test.variances.clip(1e-12), whitener, zeros + 1, zeros)

    def misfit(self, times: Floats = _NO_TIMES) -> tuple[float, int]:
        """χ² with Gauss-Markov noise of the best of these time constants, and which that is."""
        poles = np.exp(-1 / times)[:, None]
        table = self._direct / np.abs(1 - poles * self._delay) ** 2 @ self._gains.T
        columns = np.vstack([self._own, table[:1]])
        found = fit_curve(self._target, columns, table.shape[1], -1, table, (4, 1))
        return found.misfit, found.row
