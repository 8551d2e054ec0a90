"""What would explain scores that are not white, for any model.

The settled filter is a linear system from readings to scores. So each thing that the model may
lack gives the scores a known spectrum, and with it a known variance at each time scale. The
explanation is the one that fits the variances best, beside the model's own parameters.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, transposed, weighted_total
from mdm_core._checks.whiteness import Whiteness
from mdm_core._steps.parts import Part

_FREQUENCIES = 240
_SLACK = 0.01  # relative error allowed to each variance, as the gains were not always settled
_EXPLAINED = 0.25  # the share of the misfit that an explanation may leave


class Cause(NamedTuple):
    kind: Literal["correlated", "cycle", "mean"]
    samples: float  # the time constant, or the period


def diagnose(
    part: Part, P: Floats, alpha: Floats, interval: float, channel: int, test: Whiteness
) -> Cause | None:
    """Explain one channel's failed test, or return None where nothing does.

    Args:
        P: (p, n, n), the filter's covariance per unit of each parameter.
        interval: between samples, as `Samples` counts it.
    """
    if test.mean and (not test.failing.any() or _is_mostly_mean(test)):
        return Cause("mean", np.inf)
    if part.model.unknown_input:  # its filter has no covariance of the innovation
        return None
    frequency = np.geomspace(0.02 / test.scores, 0.5, _FREQUENCIES)
    try:
        own, direct = _spectra(part, P, alpha, interval, channel, frequency)
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(own).all():
        return None
    gains = _block_gains(test.lengths, frequency) * 2 * np.gradient(frequency)
    fit = _Fit(test, gains, np.gradient(frequency), own)
    misfits = {cause: fit.misfit(*extra) for cause, extra in _candidates(test, frequency, direct)}
    best = min(misfits, key=misfits.__getitem__)
    allowed = max(_EXPLAINED * fit.misfit(0 * direct, 0.0), 3 * len(test.lengths))
    return best if misfits[best] < allowed else None


def _is_mostly_mean(test: Whiteness) -> bool:
    """A constant mean μ adds mμ² to the variance of a block of m, and no more."""
    expected = test.variances[0] + test.lengths * test.mean**2
    return bool((test.variances < 2 * expected)[test.failing].all()) and (
        test.variances[-1] > test.variances[0]
    )


def _candidates(
    test: Whiteness, frequency: Floats, direct: Floats
) -> Iterator[tuple[Cause, tuple[Floats, Floats | float]]]:
    """Yield each cause with its spectrum in the scores, or else its blocks' variances."""
    longest = np.log2(test.lengths[-1])
    for time in 2 ** np.arange(-1, longest, 0.25):
        pole = np.exp(-1 / time)
        spectrum = direct / np.abs(1 - pole * np.exp(2j * np.pi * frequency)) ** 2
        yield Cause("correlated", float(time)), (spectrum, 0.0)
    # A cycle shows most in blocks of about 0.4 of its period, and cancels in longer ones.
    peak = int(test.variances.argmax())
    if peak and test.variances[peak:].min() < test.variances[peak] / 4:
        for period in test.lengths[peak] * 2 ** np.arange(0.5, 2.5, 1 / 64):
            line = _block_gains(test.lengths, np.array([1 / period]))[:, 0]
            yield Cause("cycle", float(period)), (0 * direct, line)


def _spectra(
    part: Part, P: Floats, alpha: Floats, interval: float, channel: int, frequency: Floats
) -> tuple[Floats, Floats]:
    """Return the spectrum of the channel's score for a unit of each parameter, (p, frequencies),
    and for a unit of white noise on its reading."""
    moves, H = part.moves_over(interval)[0], part.model.H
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
    return own.real * np.abs(alpha)[:, None], np.abs(from_readings[:, channel]) ** 2


def _block_gains(lengths: Floats, frequency: Floats) -> Floats:
    """The power gain of a block's sum, per score. Ripples finer than the grid are averaged."""
    turns = lengths[:, None] * frequency
    ripple = np.where(turns < 4, np.sin(np.pi * turns) ** 2, 0.5)
    return ripple / (lengths[:, None] * np.sin(np.pi * frequency) ** 2)


class _Fit:
    """Non-negative least squares on the variances, weighted by their covariance."""

    def __init__(self, test: Whiteness, gains: Floats, widths: Floats, own: Floats) -> None:
        self._gains, self._own = gains, gains @ own.T
        # The variances themselves trace the scores' spectrum well enough for weights.
        relative = gains / gains.sum(axis=1, keepdims=True)
        covariance = (relative / widths) @ relative.T / test.scores
        # Where the variances fall steeply, neighbouring scales are less alike than that.
        falling = test.variances < test.variances.max() / 2
        covariance += np.diag(_SLACK**2 + np.where(falling, 1.0, 0.03) * covariance.diagonal())
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)) / test.variances.clip(1e-12)
        self._target = self._whiten @ test.variances

    def misfit(self, spectrum: Floats, variances: Floats | float) -> float:
        from scipy.optimize import nnls  # slow to import, and a right model never gets here

        columns = self._whiten @ np.column_stack([self._own, self._gains @ spectrum + variances])
        columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
        return float(nnls(columns, self._target, maxiter=100 * columns.shape[1])[1] ** 2)
