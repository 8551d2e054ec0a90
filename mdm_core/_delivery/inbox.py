"""Plain samples that wait to be taken in together, which makes small updates cheap."""

import numpy as np

from mdm_core._arrays import Fields
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples


class Inbox:
    """Part of the stored state, at a fixed size. It is emptied before anything is reported."""

    ROWS = 64  # then the fixed cost of taking samples in is small beside that of their updates

    def __init__(self, model: Model) -> None:
        self._m, self._k = len(model.H), model.known_inputs
        self.rows = np.zeros((self.ROWS, self._m + self._k + 1))
        self.count = 0

    def fields(self) -> Fields:
        return {"rows": self.rows, "count": np.array(self.count)}

    def restore(self, stored: Fields) -> None:
        self.rows[:] = stored["rows"]
        self.count = min(int(stored["count"]), self.ROWS)

    def put(self, samples: Samples) -> bool:
        """Return False, and take nothing, if they do not fit."""
        start, stop = self.count, self.count + len(samples.z)
        if stop > self.ROWS or not samples.bare:
            return False
        self.rows[start:stop, : self._m] = samples.z
        if self._k:
            self.rows[start:stop, self._m : -1] = samples.u
        self.rows[start:stop, -1] = samples.interval
        self.count = stop
        return True

    def samples(self) -> Samples:
        rows, m = self.rows[: self.count], self._m
        return Samples(rows[:, :m].copy(), rows[:, m:-1].copy(), rows[:, -1].copy(), {})

    def clear(self) -> None:
        self.rows[:], self.count = 0.0, 0
