"""Test at every time scale whether one channel's scores are white, as a right model leaves them."""

from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats
from mdm_core._checks.residues import MIN_RESIDUES
from mdm_core._sums.monitor.scores import LENGTHS, SCALES, block_weights, effective_count

_FALSE_ALARMS, _FALSE_MEANS = 0.004, 0.001  # of records, shared among channels and scales
# Of a variance ratio's logarithm. Below this a long record's "significant" is of no consequence.
_LEAST_EXCESS = np.minimum(0.03 * np.arange(SCALES), 0.2)
# While the weights catch up with a change in the noise, the scores are mildly correlated.
_EXCESS_OF_A_CHANGE = np.minimum(0.3 * np.arange(SCALES), 1.0)


class Whiteness(NamedTuple):
    lengths: Floats  # scores in a block, from 1 up
    variances: Floats  # of the blocks' sums, per score
    failing: Bools
    blocks: Floats  # their effective number
    mean: float  # of the scores, or 0 if that may be chance

    @property
    def scores(self) -> float:
        return float(self.blocks[0])

    @property
    def fails(self) -> bool:
        return bool(self.mean or self.failing.any())

    @property
    def departure(self) -> float:
        """The largest factor, either way, by which a failing scale is off."""
        ratios = np.maximum(self.variances[self.failing] / self.variances[0], 1e-300)
        return np.inf if self.mean else float(np.maximum(ratios, 1 / ratios).max(initial=1.0))

    def loss(self, gain: float) -> float:
        """The RMS error of a filter with this gain, over what it would be with white scores.

        A right model would cut the scores' variance to the geometric mean of their spectrum. The
        filter's error holds only a share `gain` of that variance, all of it from slow bands.
        """
        sums, lengths = self.variances / self.variances[0], self.lengths
        density = np.maximum(np.append(2 * sums[:-1] - sums[1:], sums[-1]), 1e-3)
        width = np.append(0.5 / lengths[:-1], 1 / lengths[-1])
        excess = np.maximum(density - 1 - np.log(density) - 4 / self.blocks, 0)  # beyond chance
        return float(np.sqrt(1 + width * np.minimum(2 * gain * lengths, 1) ** 2 @ excess / gain))


def check_whiteness(scores: Any, decay: float, channels: int, oldest: float) -> Whiteness | None:
    """Return None while there are too few scores.

    Args:
        oldest: the number of the last sample that the estimate has forgotten.
    """
    changing = scores["changed_at"] > oldest
    weights, effective = block_weights(scores["summed"], decay)
    used = len(weights)
    lengths = LENGTHS[:used]
    if not used or effective[0] < MIN_RESIDUES or not scores["block_squares"][0] > 0:
        return None
    variances = scores["block_squares"][:used] / (weights * lengths)
    ratio = np.maximum(variances / variances[0], 1e-300)
    # Neighbouring blocks share half their scores, which adds half to the variance of their mean
    # square. Dividing by the scores' own mean square takes out the part that depends on kurtosis.
    spread = np.maximum(3 / effective - 2 / effective[0], 1e-300)
    normal = (np.cbrt(ratio) - 1 + spread / 9) / np.sqrt(spread / 9)  # Wilson and Hilferty
    failing = (np.abs(normal) > _limit(_FALSE_ALARMS / (channels * used))) & (effective >= 4)
    failing &= np.abs(np.log(ratio)) > (_EXCESS_OF_A_CHANGE if changing else _LEAST_EXCESS)[:used]
    return Whiteness(lengths, variances, failing, effective, _mean(scores, channels))


def _mean(scores: Any, channels: int) -> float:
    """The longest scale of all, which a drift shows in first."""
    if not (count := effective_count(scores)):
        return 0.0
    mean, variance = scores["first"] / scores["weight"], scores["second"] / scores["weight"]
    return float(mean) if count * mean**2 > variance * _limit(_FALSE_MEANS / channels) ** 2 else 0.0


@lru_cache(maxsize=256)
def _limit(probability: float) -> float:
    return NormalDist().inv_cdf(1 - probability / 2)
