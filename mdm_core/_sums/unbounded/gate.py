"""The outlier gate: each reading against what the filter and the other channels predict."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, inlined

LIMIT = 6.0  # standard deviations; Gaussian noise passes it twice in a billion readings
IN_A_ROW = 5  # readings past it that mean the state has jumped, or the noise has
HELD = 32  # latest scores, a power of two
_TOGETHER = 8  # samples; outliers this close may all be the start of one jump
POWER_SPAN = 16  # scores in the recent mean square
POWER_SCATTER = 0.7  # by which steady noise can raise that mean, so that this widens no limit

GATE = np.dtype(
    [
        ("unit", "<f8"),  # the variance of a score that is taken as normal
        ("power", "<f8"),  # recent mean square of the scores, in that unit
        ("seen", "<i8"),  # scores that were not zero
        ("exceedances", "<i8"),  # scores past the limit, in a row
        ("outliers", "<i8"),
        ("outlier_at", "<i8"),  # the number of the latest one's sample
        ("together", "<i8"),  # outliers in the cluster that it ends
        ("earlier_at", "<i8"),  # the last sample with an outlier before that cluster
        # For `jumps`: the scores since the last restart or jump.
        ("scores", "<f4", HELD),
        ("filled", "<i8"),
        ("stride_at", "<i8"),  # the sample at which they were first looked at
        ("colour", "<f8"),  # the variance of a block's sum, over that of white scores
        ("blocks", "<i8"),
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
        limit = LIMIT**2 * channel.unit * max(1.0, channel.power - POWER_SCATTER)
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
    lasting = channel.exceedances >= IN_A_ROW - 1
    if not lasting:
        if sample - channel.outlier_at > _TOGETHER:
            channel.together, channel.earlier_at = 0, channel.outlier_at
        channel.exceedances, channel.together = channel.exceedances + 1, channel.together + 1
        channel.outliers, channel.outlier_at = channel.outliers + 1, sample
    in_doubt = reject and (lasting or checks < 2)
    if lasting or in_doubt:
        _widen_limit(channel)
    return lasting, in_doubt


@compiled
def acquit(channel: Any, jump_at: int) -> None:
    """The outliers with which a jump began were good readings."""
    if channel.together and channel.outlier_at >= jump_at - _TOGETHER:
        channel.outliers -= channel.together
        channel.outlier_at, channel.together = channel.earlier_at, 0


@compiled
def _widen_limit(channel: Any) -> None:
    """Widen the limit after a streak of exceedances. Within one, that would let its end through."""
    channel.power = min(max(channel.power, 1.0) * 2.0**channel.exceedances, 1e200)
    channel.exceedances = 0


@inlined
def admit(channel: Any, score: float) -> None:
    """Take in a used reading's score. It is clipped, or one spike would open the gate."""
    if channel.exceedances:
        _widen_limit(channel)
    square = min(score**2 / channel.unit, LIMIT**2 * max(channel.power, 1.0))
    channel.power += (square - channel.power) / POWER_SPAN
    channel.seen += score != 0
