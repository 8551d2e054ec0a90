"""Coloured noise as further states, since a Kalman filter takes only white noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdm_core._exports.source import Source
from mdm_core._inputs.terms import correlation_times, is_automatic

_FLICKER_SPACING = 10.0  # between time constants; the sum's spectrum then ripples by a few per cent


class Decaying(NamedTuple):
    """A Gauss-Markov state that adds to one channel."""

    name: str
    channel: int
    variance: float  # stationary
    time_constant: float  # seconds
    is_rate: bool = False  # it adds to the rate of what the channel measures


def decaying_states(source: Source) -> list[Decaying]:
    return [*_correlated(source), *_flicker(source)]


def _correlated(source: Source) -> Iterator[Decaying]:
    given, variances = source.spec.correlation_time, source.per_channel("correlated")
    declared = given is not None and not is_automatic(source.spec)
    if declared:  # the filter has this state whatever the data says, so it must not be silent
        variances = np.maximum(variances, source.per_channel("correlated", "std_error") / 2)
    for c, time in enumerate(source.per_channel("correlation_time")):
        if (declared or variances[c] > 0) and (
            time := correlation_times(source.spec, len(variances))[c] or time
        ):
            yield Decaying(f"correlated_{source.model.channels[c]}", c, variances[c], time)


def _flicker(source: Source) -> Iterator[Decaying]:
    """Equal variances σ², at time constants a factor ρ apart, add up to σ² / (f ln ρ).

    Flicker's one-sided spectrum is B² / (π f). The states span one sample to the whole record.
    """
    count = int(np.ceil(np.log(max(source.estimate.samples, 10)) / np.log(_FLICKER_SPACING))) + 1
    times = source.period() / 3 * _FLICKER_SPACING ** np.arange(count)
    variances = source.per_channel("flicker") * np.log(_FLICKER_SPACING) / np.pi
    for c in np.flatnonzero(variances):
        for number, time in enumerate(times, 1):
            name = f"flicker_{number}_{source.model.channels[c]}"
            yield Decaying(name, int(c), variances[c], time, source.preset == "clock")
