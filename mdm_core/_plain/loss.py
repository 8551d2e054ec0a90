"""How much a filter suffers from a fault: its RMS error, over what it would be without."""

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._gathered import Gathered
from mdm_core._inputs.terms import is_linear
from mdm_core._sums.monitor.scores import LENGTHS, block_weights
from mdm_core._terms.results import fitted


def misfit_loss(gathered: Gathered, alpha: Floats, wander: str) -> float:
    """From a model that leaves its scores correlated, on the channel that suffers most."""
    if not is_linear(gathered.plan.spec):
        # A filter that follows the signal rests on the measured spectrum, and not on the terms.
        slacks = [one.slack for one in fitted(gathered.evidence.noise()) if wander == "sensor"]
        return float(np.sqrt(1 + max(slacks, default=0.0)))
    losses = [1.0]
    for task, run, _ in gathered.outcomes:
        part, own = task.part, alpha[task.part.parameters]
        H, r = part.model.H, np.tensordot(own, part.R, 1).diagonal()
        gains = (H @ np.tensordot(own, run.filter.P, 1) @ H.T).diagonal() / r
        for gain, moments in zip(np.nan_to_num(gains, nan=1.0), run.monitor.scores, strict=True):
            weights, blocks = block_weights(moments["summed"], task.decay)
            sums = moments["block_squares"][: len(weights)] / (weights * LENGTHS[: len(weights)])
            if len(sums) > 1 and sums[0] > 0:
                losses.append(_loss(sums / sums[0], blocks, min(max(gain, 1e-9), 1.0)))
    return max(losses)


def _loss(sums: Floats, blocks: Floats, gain: float) -> float:
    """A right model would cut the scores' variance to the geometric mean of their spectrum.

    The filter's error holds only a share `gain` of that variance, all of it from slow bands.

    Args:
        sums: the variance of a sum of 1, 2, 4, … scores, per score.
        blocks: how many such sums there were.
    """
    lengths = LENGTHS[: len(sums)]
    density = np.maximum(np.append(2 * sums[:-1] - sums[1:], sums[-1]), 1e-3)
    width = np.append(0.5 / lengths[:-1], 1 / lengths[-1])
    excess = np.maximum(density - 1 - np.log(density) - 4 / blocks, 0)  # beyond chance
    return float(np.sqrt(1 + width * np.minimum(2 * gain * lengths, 1) ** 2 @ excess / gain))
