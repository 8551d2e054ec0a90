"""All that an estimate says of the plain filter."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._gathered import Gathered
from mdm_core._inputs.catalogue import MOTIONS
from mdm_core._inputs.terms import is_linear
from mdm_core._plain.comparison import compare
from mdm_core._plain.matrices import filter_noise
from mdm_core._plain.steady import Filters
from mdm_core._plain.tuning import Found, Tuning
from mdm_core._results import Comparison, FilterNoise
from mdm_core._sums.monitor.scores import effective_count, skew_and_kurtosis

_WORTH_A_STATE = 1.15  # in RMS error: a tenth, and what the two choices of gain may differ by
_PASSED = 0.999  # of good readings, by the gate
# That quantile of a score's size, by its excess kurtosis: for two values, uniform, triangular,
# Gaussian, logistic, Laplace's and Student's noise. Beyond 6 a reading is an outlier.
_KURTOSES, _QUANTILES = (-2, -1.2, -0.6, 0, 1.2, 3, 6), (1.0, 1.73, 2.37, 3.29, 4.19, 4.88, 5.6)

_ASSUMED = {
    "signal": "`filter` takes the slow variation for the signal, and follows it. If it is the "
    'sensor\'s error, set wander to "sensor".',
    "sensor": "`filter` takes the slow variation for the sensor's error, and smooths it away. If "
    'it is the signal, set wander to "signal".',
}
_WITHOUT_S = (
    "`filter`, `gate` and `comparison` leave S out. run_filter and the filterpy export use it."
)
_UNFITTED = (
    "`filter` takes any slow variation for the signal, and follows it. If it is the sensor's "
    'error, name the term "correlated" and set wander to "sensor".'
)


class Plain(NamedTuple):
    filter: FilterNoise | None = None
    gate: float | None = None
    comparison: Comparison | None = None
    findings: tuple[str, ...] = ()


def plain_filter(gathered: Gathered, found: Found, *, fails: bool) -> Plain:
    """`fails` says whether the readings have failed the check of their model."""
    plan, dt, model = gathered.plan, gathered.interval(), found.model
    if not (white := filter_noise(model, found.alpha, dt)):
        return Plain()
    terms = gathered.evidence.noise() if fails or not is_linear(plan.spec) else None
    tuning = Tuning(gathered, found, white["R"], terms)
    findings = [_ASSUMED[tuning.wander]] * tuning.coloured
    if fails and not (findings or plan.spec.thinning):
        findings = [_UNFITTED] * bool(found.alpha[model.BQ.any(axis=(1, 2))].any())
    if tuning.shortfall > _WORTH_A_STATE:
        findings.append(
            "`filter` lags, as it has no state for the trend. Its predictions miss by about "
            f"{tuning.shortfall:.1f} times as much as those for the preset "
            f'"{MOTIONS[MOTIONS.index(str(found.preset)) + 1]}". For a plain filter, name that one.'
        )
    findings += [_WITHOUT_S] * model.has_S
    comparison = None
    if plan.spec.current:
        comparison, sentence = compare(tuning, plan.spec)
        findings.append(sentence)
    served = tuning.over(dt or tuning.step, white["Q"])
    return Plain(served, _gate(gathered, tuning), comparison, tuple(findings))


def _gate(gathered: Gathered, tuning: Tuning) -> float:
    """In the standard deviations that the filter claims, for the channel that needs the widest."""
    quantiles, jumps = _quantiles(gathered), gathered.jumps
    # A filter that follows the signal is scaled to its innovations.
    smooths = tuning.coloured and tuning.wander == "sensor"
    if not (tuning.steady and (smooths or jumps.squares.any())):
        return float(quantiles.max())
    noise, motion = tuning.per_sample, tuning.motion
    filters = Filters(motion, noise["Q"][None], tuning.spread_out(noise["R"])[None])
    # Missing readings were counted as more white noise, which those that do come do not have.
    missing = 1 - tuning.read
    claimed = filters.S[0].diagonal() - missing * filters.R[0].diagonal()
    real = np.ones(len(claimed))
    if tuning.wander == "sensor":
        white = tuning.power.sensor[-1].diagonal().real / motion.grid.width[-1]
        real = (filters.prediction_error(tuning.power)[0] - missing * white) / claimed
    # The readings that follow a jump are good too. They are few, and hold all of its part.
    jumping = motion.power(tuning.jump_Q, 0 * noise["R"])
    part = np.minimum(filters.prediction_error(jumping)[0] / claimed, 0.99 * real)
    usual, fade = np.sqrt(real - part), np.clip(filters.left[0].diagonal(), 0, 1)
    limits = quantiles * usual
    for c in np.flatnonzero((part > 0) & (jumps.count > 0)):  # a coupled channel may have none
        size = np.sqrt(part[c] * (1 - fade[c] ** 2) / jumps.count[c])
        spare = (1 - _PASSED) / jumps.count[c]  # readings that each jump may have past the gate
        reach = fade[c] ** int(spare) * max(-NormalDist().inv_cdf(min(spare, 1) / 2), 1)
        limits[c] = max(limits[c], reach * size + usual[c])
    return float(limits.max() if np.isfinite(limits).all() else quantiles.max())


def _quantiles(gathered: Gathered) -> Floats:
    """Of each channel's scores. A kurtosis counts as far as it is beyond chance."""
    kurtosis = np.zeros(len(gathered.readings))
    for channel in gathered.channels:
        if count := effective_count(channel.scores):
            excess = skew_and_kurtosis(channel.scores)[1]
            kurtosis[channel.number] = excess * max(1 - 9 * 24 / count / max(excess**2, 1e-9), 0.0)
    return np.interp(kurtosis, _KURTOSES, _QUANTILES)
