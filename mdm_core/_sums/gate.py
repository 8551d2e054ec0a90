"""The outlier gate: each reading against what the filter and the other channels predict."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import inlined

LIMIT = 6.0  # standard deviations; Gaussian noise passes it twice in a billion readings

GATE = np.dtype(
    [
        ("unit", "<f8"),  # the variance of a score that is taken as normal
        ("power", "<f8"),  # recent mean square of the scores, in that unit
        ("seen", "<i8"),  # scores that were not zero
        ("strikes", "<i8"),  # scores past the limit, in a row
        ("outliers", "<i8"),
        ("outlier_at", "<i8"),  # the number of the latest one's sample
    ]
)


def new_gate(m: int) -> Any:
    gate = np.zeros(m, GATE)
    gate["unit"] = gate["power"] = 1.0
    return gate


@inlined
def worst_channel(gate: Any, scores: Floats, wary: bool) -> int:
    """Return the channel furthest past its limit, or -1.

    The limit follows the recent scores upwards, so a lasting rise in noise gets through.

    Args:
        wary: allow for weights that rest on only a few readings of the channel.
    """
    worst, furthest = -1, 1.0
    for c in range(len(scores)):
        channel = gate[min(c, len(gate) - 1)]
        limit = LIMIT**2 * channel.unit * max(1.0, channel.power - 0.7)
        if scores[c] ** 2 > furthest * limit:
            limit *= 1 + (20 / (channel.seen + 0.1)) ** 2 * wary
            if scores[c] ** 2 > furthest * limit:
                worst, furthest = c, scores[c] ** 2 / limit
    return worst


@inlined
def relent(channel: Any) -> None:
    """Widen the limit once a run of strikes is over. Within a run it stays, or the last would pass."""
    channel.power = min(max(channel.power, 1.0) * 2.0**channel.strikes, 1e200)
    channel.strikes = 0


@inlined
def admit(channel: Any, score: float) -> None:
    if channel.strikes:
        relent(channel)
    channel.power += (
        min(score**2 / channel.unit, LIMIT**2 * max(channel.power, 1.0)) - channel.power
    ) / 16
    channel.seen += score != 0
