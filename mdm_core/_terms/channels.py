"""From the sums of a model's channels to each channel's noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, overflow_allowed
from mdm_core._cancel import checkpoint
from mdm_core._inputs.catalogue import MOTIONS, PRESETS, STATE_PRICE, highest_order
from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._terms.choice import GOOD, best_set, choose, fit_named, weigh
from mdm_core._terms.drift import find_drift, is_seen
from mdm_core._terms.problem import Problem
from mdm_core._terms.results import ChannelNoise, NoFit, Terms, base_kinds, parameter_names
from mdm_core._terms.shapes import tabulated
from mdm_core._terms.summary import summarise

_FEWEST_READINGS = 20
_JUMP_SIZES = (36.0, 1.0)  # the least step² and kick² that fail the gate, in white variances
_FAINTEST = 1e-150  # a variance whose square, and so its error, is still a number


class _Series(NamedTuple):
    octaves: Octaves
    correlation_time: float | None
    periods: Sequence[float]

    def problem(self, order: int, jumps: Floats | None = None) -> Problem:
        checkpoint()
        period, curve = self.octaves.period, self.octaves.curve(order)
        if jumps is not None and jumps.any():
            # They are motion too. Each counts as a small one, so that a glitch cannot decide.
            white, *walks = (
                tabulated(kind, order) for kind in ("white", "walk", "integrated walk")
            )
            added = (jumps * _JUMP_SIZES * curve.variance[0] / white[0]) @ walks
            curve = curve._replace(variance=curve.variance + added[curve.octave])
        time = self.correlation_time and self.correlation_time / period
        return Problem(curve, time, tuple(p / period for p in self.periods))


@overflow_allowed
def fit_terms(
    sums: Sequence[Octaves],
    preset: str,
    terms: Terms,
    correlation_time: float | list[float] | None = None,
    periods: Sequence[float] = (),
    choices: Sequence[str] = MOTIONS,
    jumps: Floats | None = None,
) -> list[ChannelNoise | NoFit]:
    """Fit each channel's terms. The result depends on the sums alone.

    Args:
        choices: the presets that "auto" may choose, the fewest states first.
        jumps: (2, channels), the steps and the kicks per sample that the sums lack.
    """
    times = np.broadcast_to(np.array(correlation_time), len(sums)).tolist()
    channels = [_Series(*pair, periods) for pair in zip(sums, times, strict=True)]
    refusals = [_refusal(channel, preset, terms) for channel in channels]
    if preset == "auto":
        usable = [c for c, no in enumerate(refusals) if no is None]
        rates = np.zeros((2, len(sums))) if jumps is None else jumps
        preset = _choose_preset([channels[c] for c in usable], choices, rates.T[usable])
    return [
        refusal or _fit_channel(channel, preset, terms)
        for channel, refusal in zip(channels, refusals, strict=True)
    ]


def _refusal(channel: _Series, preset: str, terms: Terms) -> NoFit | None:
    octaves = channel.octaves
    if octaves.uneven:
        return NoFit(
            "uneven",
            "The time stamps are too uneven to compare blocks of readings. If the sensor itself "
            "samples evenly, give model.dt and send the readings without stamps.",
        )
    curve = octaves.curve(highest_order(preset) + ("auto" in (preset, terms) or "drift" in terms))
    names = parameter_names(preset, () if terms == "auto" else terms, channel.correlation_time)
    needed = len(names) + len(channel.periods) + ("low_pass" in terms)  # octaves
    if octaves.readings < _FEWEST_READINGS or len(curve.octave) < needed or not octaves.period > 0:
        least = max(_FEWEST_READINGS, (curve.order + 1) << (needed - 1))
        return NoFit(
            "too_few",
            f"These terms need at least {least:,} readings in a row, within the half-life if there "
            "is one. Record for longer, or name fewer terms.",
        )
    if 0 < curve.variance.max() < _FAINTEST:
        return NoFit("constant", "The noise is too small to compute with. Use a smaller unit.")
    if not curve.variance.max() > 0:
        return NoFit("constant", "The readings show no noise. Check that the sensor is not stuck.")
    return None


def _choose_preset(channels: list[_Series], presets: Sequence[str], jumps: Floats) -> str:
    """Compare the presets on the same residues, with enough slack that only gross slopes count."""
    order = highest_order("auto") + 1
    problems = [one.problem(order, own) for one, own in zip(channels, jumps, strict=True)]
    scores, fits = STATE_PRICE * np.arange(len(presets)), []
    for problem in problems:
        weigh(problem, ["white", "flicker", *(base_kinds(preset)["q"] for preset in MOTIONS)])
        choices = [best_set(problem, preset, GOOD, low_pass=False) for preset in presets]
        fits.append([choice.fit for choice in choices])
        # Where no preset fits well, as with a cycle, a difference says that much less.
        worse = min(fit.misfit / (2 * max(fit.freedom, 1)) for fit in fits[-1])
        scores += np.array([choice.score for choice in choices]) / max(worse, 1.0)
    best = int(np.argmin(scores))
    # Those residues are blind to a parabola and to a cubic, which need states all the same.
    for preset in presets[:best:-1]:
        for channel, problem, own in zip(channels, problems, fits, strict=True):
            if is_seen(
                find_drift(channel.octaves, PRESETS[preset].order, problem, own[best]), margin=2
            ):
                return preset
    return presets[best]


def _fit_channel(channel: _Series, preset: str, terms: Terms) -> ChannelNoise:
    """With "auto", choose where a drift does no harm, then fit as if the choice had been named."""
    octaves, order, drift = channel.octaves, PRESETS[preset].order, None
    if terms == "auto":
        problem = channel.problem(order + 1)
        choice = choose(problem, preset)
        drift = find_drift(octaves, order, problem, choice.fit)
        named = {*choice.terms, "drift"} if is_seen(drift) else set(choice.terms)
    else:
        named = {*terms, "correlated"} if channel.correlation_time else set(terms)
    # A drift is sought since the latest restart. If that was recent, one may have gone unseen.
    guarded = "drift" in named or (terms == "auto" and not octaves.unbroken)
    problem = channel.problem(order + guarded)
    fit = fit_named(problem, preset, named)
    if "drift" in named:
        drift = find_drift(octaves, order, problem, fit)
    elif drift:
        low, high = drift.interval
        drift = drift._replace(value=0.0, interval=(min(low, 0.0), max(high, 0.0)))
    names = parameter_names(preset, terms, channel.correlation_time)
    return summarise(octaves, preset, named, names, problem, fit, drift)
