"""Carries format 1's evidence of a wrong model over, so that its warning outlives an upgrade.

Format 1 summed each score's products with the three before it, and with three averages of the
past. Those autocorrelations give the variances of the blocks that format 2 keeps.
"""

from typing import Any

import numpy as np

from mdm_core._arrays import fill_from
from mdm_core._sums.monitor.scores import LENGTHS, SCALES, SCORES, block_weights

# A block's variance per score is 1 plus twice these multiples of the six products. The averages
# had the rates 0.25, 0.1 and 0.03, and the longest stands for all longer blocks.
_SHARES = np.zeros((SCALES, 6))
_SHARES[1, 0], _SHARES[2, :3] = 0.5, (0.75, 0.5, 0.25)
_SHARES[3, 3], _SHARES[4:6, 4], _SHARES[6:, 5] = 1 / 0.25, 1 / 0.1, 1 / 0.03


def with_blocks(old: Any, decay: float) -> Any:
    moments = np.zeros(len(old), SCORES)
    fill_from({"moments": old}, {"moments": moments})
    for channel, products in zip(moments, old["products"], strict=True):
        weights, _ = block_weights(channel["seen"], decay)
        if len(weights) and channel["second"] > 0:
            variances = (
                np.maximum(channel["second"] + 2 * _SHARES @ products, 0) / channel["weight"]
            )
            channel["summed"] = channel["seen"]
            channel["block_squares"][: len(weights)] = (
                weights * (LENGTHS * variances)[: len(weights)]
            )
    return moments
