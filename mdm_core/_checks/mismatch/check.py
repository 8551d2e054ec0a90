"""Whether the model fits: by the recursion's scores, or by the octave sums for coloured terms."""

from dataclasses import dataclass

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks.mismatch.diagnosis import Failure, is_lag_of_weights
from mdm_core._checks.mismatch.whiteness import Whiteness, check_whiteness
from mdm_core._gathered import Gathered, Watched
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import is_automatic, named_terms, wander_of, why_no_octaves
from mdm_core._terms.results import ChannelNoise, fitted


@dataclass(frozen=True, eq=False)
class Mismatch:
    """Where the model fails. A fit goes through its record again to add what sums cannot give."""

    channels: list[int]  # those that fail
    worst: int  # the one to explain
    scales: list[float]  # the times at which they fail; none if only the mean shows it
    departure: float  # the largest factor by which a variance is off at one of those times
    loss: float  # the filter's RMS error, over what it would be with a model that fits
    failure: Failure | None = None  # of the worst channel's scores, if those were tested
    periods: tuple[float, ...] = ()  # the exact lengths of its cycles that the spec lacks
    time: float | None = None  # the most likely time constant of its correlated noise
    full: Spec | None = None  # the spec with a full Q and R, if that passes


def check_scores(gathered: Gathered, alpha: Floats) -> Mismatch | None:
    """Test the scores at every time scale."""
    tests = _tests(gathered)
    failures = [_failure(gathered, channel, test, alpha) for channel, test in tests if test.fails]
    if not (failures := [one for one in failures if not _is_excused(gathered, one)]):
        return None
    worst = max(failures, key=lambda one: one.test.failing.sum())
    return Mismatch(
        [one.channel.number for one in failures],
        worst.channel.number,
        [m * one.period for one in failures for m in one.test.lengths[one.test.failing]],
        max(one.test.departure for one in failures),
        max(test.loss(_gain(channel, alpha)) for channel, test in tests),
        worst,
    )


def check_terms(gathered: Gathered) -> Mismatch | None:
    """Terms fail where they need much slack, or more than another choice of them would."""
    evidence, spec = gathered.evidence, gathered.plan.spec
    pairs = enumerate(evidence.noise() or ())
    noise = {c: one for c, one in pairs if isinstance(one, ChannelNoise)}
    failed = [c for c, one in noise.items() if one.misfit or one.cycle]
    if not failed and not is_automatic(spec):
        # A drift shows only in the last octaves, which say little; the scores' mean says more.
        biased = {channel.number for channel, test in _tests(gathered) if test.mean}
        drifting = set() if "drift" in named_terms(spec) else biased
        doubted = drifting or any(one.slack for one in noise.values())
        chosen = zip(noise.items(), fitted(evidence.fit("auto")) if doubted else (), strict=False)
        failed = [
            c
            for (c, one), best in chosen
            if (c in drifting and "drift" in best.terms)
            or (best.slack < one.slack and not set(best.terms) <= set(one.terms))
        ]
    if not failed:
        return None
    scales = [seconds for c in failed for seconds in noise[c].misfit or ()]
    # Slack widens the intervals to match, so terms that fit roughly still give honest figures.
    rough = all(noise[c].quality == "rough" and not noise[c].cycle for c in failed)
    # A filter that follows the signal rests on the measured spectrum, and not on the terms.
    slack = max(one.slack for one in noise.values()) * (wander_of(spec) == "sensor")
    return Mismatch(failed, failed[0], scales, 1.0 if rough else np.inf, (1 + slack) ** 0.5)


def _tests(gathered: Gathered) -> list[tuple[Watched, Whiteness]]:
    decay, count = gathered.plan.decay, len(gathered.readings)
    return [
        (channel, test)
        for channel in gathered.channels
        if (test := check_whiteness(channel.scores, decay, count, gathered.oldest))
    ]


def _gain(channel: Watched, alpha: Floats) -> float:
    """The share of a reading that the filter takes in at the whole model's α; 1 if unknown."""
    part, c = channel.part, channel.own
    own, h = alpha[part.parameters], part.model.H[c]
    gain = own @ (channel.tally.filter.P @ h @ h) / (own @ part.R[:, c, c])
    return float(np.clip(np.nan_to_num(gain, nan=1.0), 1e-9, 1.0))


def _failure(gathered: Gathered, channel: Watched, test: Whiteness, alpha: Floats) -> Failure:
    # A channel that is not read at every sample has its scores further apart.
    spacing = 1.0 if gathered.plan.adaptive else channel.tally.count / channel.scores["seen"]
    period = (gathered.evidence.period or 1.0) * (spacing if spacing > 1.2 else 1.0)
    return Failure(test, channel, np.nan_to_num(alpha[channel.part.parameters]), period)


def _is_excused(gathered: Gathered, failure: Failure) -> bool:
    """Scores depend on the weights that one pass had at the time. Octave sums do not."""
    noise = None if why_no_octaves(gathered.plan.spec) else gathered.evidence.noise()
    one = noise and noise[failure.channel.number]
    # What fails from one sample to the next is too quick to be a lag.
    if isinstance(one, ChannelNoise) and not failure.test.failing[:4].any():
        return not (one.terms or one.slack or one.cycle)
    return gathered.one_pass and is_lag_of_weights(failure)
