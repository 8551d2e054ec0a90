"""The outlier gate: each reading against what the filter and the other channels predict."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, inlined

LIMIT = 6.0  # standard deviations; Gaussian noise passes it twice in a billion readings
_MOST_IN_A_ROW = 4  # outliers in a row that mean the state has jumped, or the noise has
_POWER_SPAN = 16  # scores in the recent mean square
_POWER_SCATTER = 0.7  # by which steady noise can raise that mean, so that this widens no limit

GATE = np.dtype(
    [
        ("unit", "<f8"),  # the variance of a score that is taken as normal
        ("power", "<f8"),  # recent mean square of the scores, in that unit
        ("seen", "<i8"),  # scores that were not zero
        ("exceedances", "<i8"),  # scores past the limit, in a row
        ("outliers", "<i8"),
        ("outlier_at", "<i8"),  # the number of the latest one's sample
    ]
)


def new_gate(m: int) -> Any:
    gate = np.zeros(m, GATE)
    gate["unit"] = gate["power"] = 1.0
    return gate


@inlined
def worst_channel(gate: Any, scores: Floats, few_readings: bool) -> int:
    """Return the channel furthest past its limit, or -1.

    The limit follows the recent scores upwards, so a lasting rise in noise gets through.

    Args:
        few_readings: allow for weights that rest on only a few readings of the channel.
    """
    worst, furthest = -1, 1.0
    for c in range(len(scores)):
        channel = gate[min(c, len(gate) - 1)]
        limit = LIMIT**2 * channel.unit * max(1.0, channel.power - _POWER_SCATTER)
        if scores[c] ** 2 > furthest * limit:
            # As Student's quantile does, this falls to the plain limit as readings come in.
            limit *= 1 + (20 / (channel.seen + 0.1)) ** 2 * few_readings
            if scores[c] ** 2 > furthest * limit:
                worst, furthest = c, scores[c] ** 2 / limit
    return worst


@compiled
def note_exceedance(channel: Any, sample: int, reject: bool, checks: int) -> tuple[bool, bool]:
    """Note a score past the limit.

    Args:
        checks: steps with a residue since the filter's restart. While there are few, the fault
            may as well lie with a reading that fixed the state.

    Returns:
        Whether it is part of a lasting change rather than an outlier, and whether the filter's
        state is in doubt.
    """
    lasting = channel.exceedances >= _MOST_IN_A_ROW
    if not lasting:
        channel.exceedances += 1
        channel.outliers, channel.outlier_at = channel.outliers + 1, sample
    in_doubt = reject and (lasting or checks < 2)
    if lasting or in_doubt:
        _widen_limit(channel)
    return lasting, in_doubt


@compiled
def _widen_limit(channel: Any) -> None:
    """Widen the limit after a run of exceedances. Doing so within one would let its end through."""
    channel.power = min(max(channel.power, 1.0) * 2.0**channel.exceedances, 1e200)
    channel.exceedances = 0


@inlined
def admit(channel: Any, score: float) -> None:
    """Take in a used reading's score. It is clipped, or one spike would open the gate."""
    if channel.exceedances:
        _widen_limit(channel)
    square = min(score**2 / channel.unit, LIMIT**2 * max(channel.power, 1.0))
    channel.power += (square - channel.power) / _POWER_SPAN
    channel.seen += score != 0
