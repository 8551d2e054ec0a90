"""All of one stream's parts, fed with the samples that its timeline has let through."""

import numpy as np

from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan
from mdm_core._steps.readings import READINGS, condition
from mdm_core._sums.one_pass import OnePass, merge


class Readings:
    """The raw readings' statistics, and the conditioning that goes with them."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.channels = np.zeros(len(plan.model.H), READINGS)
        self.count = 0

    def condition(self, samples: Samples) -> None:
        """Unwrap angles and blank stuck readings, in place."""
        plan = self._plan
        condition(
            self.channels, samples.z, plan.model.periods, self.count + 1, plan.decay, plan.reject
        )
        self.count += len(samples)


class Stream:
    def __init__(self, plan: Plan, *, merged: bool = False) -> None:
        self._plan = plan
        self.readings = Readings(plan)
        self.merged = merged  # whether the parts have become one
        self.parts = [OnePass(task) for task in ([plan.whole_task] if merged else plan.tasks)]

    def consume(self, samples: Samples) -> None:
        """Take the samples in. Their arrays are changed, and may be reused afterwards."""
        if samples.matrices and not self.merged and self._plan.is_split:
            self.parts, self.merged = [merge(self._plan.whole_task, self.parts)], True
            samples.interval[0] = np.nan
        self.readings.condition(samples)
        for part in self.parts:
            part.consume(part.task.part.select(samples))


class Inbox:
    """Plain samples that wait to be taken in together, which makes small updates cheap.

    It is part of the stored state, at a fixed size, and is emptied before anything is reported.
    """

    ROWS = 64

    def __init__(self, plan: Plan) -> None:
        self._m, self._k = len(plan.model.H), plan.model.known_inputs
        self.rows = np.zeros((self.ROWS, self._m + self._k + 1))
        self.count = 0

    def put(self, samples: Samples) -> bool:
        """Return False, and take nothing, if they do not fit."""
        start, stop = self.count, self.count + len(samples)
        if stop > self.ROWS or samples.matrices:
            return False
        self.rows[start:stop, : self._m] = samples.z
        if self._k:
            self.rows[start:stop, self._m : -1] = samples.u
        self.rows[start:stop, -1] = samples.interval
        self.count = stop
        return True

    def take(self) -> Samples:
        rows = self.rows[: self.count]
        samples = Samples(
            rows[:, : self._m].copy(), rows[:, self._m : -1].copy(), rows[:, -1].copy(), {}
        )
        rows[:], self.count = 0.0, 0
        return samples
