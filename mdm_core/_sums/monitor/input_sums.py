"""Products of each channel's scores with the inputs around them, which a right G leaves at zero."""

from typing import Any

import numpy as np

from mdm_core._arrays import Bools, Copyable, Fields, Floats
from mdm_core._inputs.model import Model
from mdm_core._jit import kernel
from mdm_core._steps.parts import Steps

LAGS = 4  # of the input: the one that leads into a score's sample, and those before it
_MOST_ENTRIES = 4096  # of the sums, which are stored with every write


class InputSums(Copyable):
    """Only the spec's own matrices can be tested, so samples that bring theirs are passed over.

    Attributes:
        products: (m, d, d), lower triangles. The d factors are the score, 1, the next sample's
            inputs, and the LAGS before those.
        from_drive: (k, n). The steps hold G u over their interval, so the inputs are taken as
            this times that: u itself for a discrete model, and a linear map of it otherwise.
    """

    def __init__(self, model: Model, decay: float) -> None:
        m, k = len(model.H), model.known_inputs
        self.products = np.zeros((m, *[2 + (LAGS + 1) * k] * 2))
        self.from_drive, self._decay = np.ascontiguousarray(np.linalg.pinv(model.G)), decay
        self._factors, self._scores = np.zeros(self.products.shape[1]), np.zeros(m)
        self._unbroken = np.zeros(1, np.int64)  # samples since the last gap

    @classmethod
    def of(cls, model: Model, decay: float) -> "InputSums | None":
        size = len(model.H) * (2 + (LAGS + 1) * model.known_inputs) ** 2
        wanted = model.known_inputs and model.G.any() and size <= _MOST_ENTRIES
        return cls(model, decay) if wanted else None

    def observe(self, steps: Steps, scores: Floats) -> None:
        broken = steps.restart | np.isnan(steps.interval)
        state = self.products, self._factors, self._scores, self._unbroken
        _observe(state, self.from_drive, steps.drive, broken, scores, self._decay)

    def fields(self) -> Fields:
        latest = {"factors": self._factors, "scores": self._scores, "unbroken": self._unbroken}
        return {"products": self.products, **latest}


@kernel
def _observe(
    state: Any, from_drive: Floats, drive: Floats, broken: Bools, scores: Floats, decay: float
) -> None:
    """A score waits one sample, for the input that follows it."""
    (products, factors, waiting, unbroken), inputs = state, len(from_drive)
    for k in range(min(len(scores), len(drive))):
        if broken[k]:
            unbroken[0] = 0
            continue
        unbroken[0] += 1
        for a in range(len(factors) - 1, inputs + 1, -1):
            factors[a] = factors[a - inputs]
        for i in range(inputs):
            factors[2 + i] = 0.0
            for a in range(drive.shape[1]):
                factors[2 + i] += from_drive[i, a] * drive[k, a]
        for c in range(len(waiting)):
            factors[0], factors[1], waiting[c] = waiting[c], 1.0, scores[k, c]
            if unbroken[0] > LAGS and not np.isnan(factors[0]):
                for a in range(len(factors)):
                    for b in range(a + 1):
                        products[c, a, b] = decay * products[c, a, b] + factors[a] * factors[b]
