"""All of one stream's parts, fed with the samples that its timeline has let through."""

from typing import Self

import numpy as np

from mdm_core._arrays import Fields, fill_from
from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan
from mdm_core._steps.coordinates import FIX, from_geodetic, from_polar
from mdm_core._steps.readings import READINGS, condition
from mdm_core._sums.weights.one_pass import OnePass, merge


class Readings:
    """The raw readings' statistics, and the conditioning that goes with them."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.channels = np.zeros(len(plan.model.H), READINGS)
        self.count = 0
        self._fixes = np.zeros(2 * (plan.spec.coordinates == "geodetic"), FIX)

    def fields(self) -> Fields:
        fixes = {"fixes": self._fixes} if len(self._fixes) else {}
        return {"channels": self.channels, "count": np.array(self.count), **fixes}

    def restore(self, stored: Fields) -> None:
        fill_from(stored, {"channels": self.channels, "fixes": self._fixes})
        self.count = int(stored["count"])

    def condition(self, samples: Samples) -> None:
        """Unwrap angles, blank stuck readings and convert coordinates, in place."""
        plan = self._plan
        if plan.spec.coordinates == "geodetic":
            from_geodetic(self._fixes, samples.z)
        condition(
            self.channels, samples.z, plan.model.full_turn, self.count + 1, plan.decay, plan.reject
        )
        if plan.spec.coordinates == "polar":
            from_polar(samples, plan.model.full_turn[1])
        self.count += len(samples)


class Stream:
    def __init__(self, plan: Plan, *, merged: bool = False) -> None:
        self._plan = plan
        self.readings = Readings(plan)
        self.merged = merged  # whether the parts have become one
        self.parts = [OnePass(task) for task in ([plan.whole_task] if merged else plan.tasks)]

    def fields(self) -> Fields:
        return {
            "merged": np.array(self.merged),
            "readings": self.readings.fields(),
            "parts": {str(i): part.fields() for i, part in enumerate(self.parts)},
        }

    @classmethod
    def from_fields(cls, plan: Plan, stored: Fields) -> Self:
        stream = cls(plan, merged=bool(stored["merged"]))
        stream.readings.restore(stored["readings"])
        for i, part in enumerate(stream.parts):
            part.restore(stored["parts"][str(i)])
        return stream

    def consume(self, samples: Samples) -> None:
        """Take the samples in. Their arrays are changed, and may be reused afterwards."""
        if samples.matrices and not self.merged and self._plan.is_split:
            self.parts, self.merged = [merge(self._plan.whole_task, self.parts)], True
            samples.interval[0] = np.nan
        self.readings.condition(samples)
        for part in self.parts:
            part.consume(part.task.part.select(samples))
