"""All of one stream's parts, fed with the samples that its timeline has let through."""

from typing import Self

import numpy as np

from mdm_core._arrays import Fields, Ints, fill_from
from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan
from mdm_core._steps.coordinates import FIX, from_geodetic, from_polar
from mdm_core._steps.readings import READINGS, condition
from mdm_core._sums.weights.one_pass import OnePass, merge

# Counts kept of sources, which bounds the state. Two that share one are still thinned K times.
_SOURCES = 251
_NO_BREAKS = np.empty(0, np.int64)


class Turns:
    """Numbers the readings of each source and channel, so that thinning leaves some of each."""

    def __init__(self) -> None:
        self.seen = np.zeros((0, 0), np.int64)  # (sources, channels)

    def of(self, samples: Samples) -> Ints:
        """Return how many readings came before each, in the shape of z."""
        present, m = ~np.isnan(samples.z), samples.z.shape[1]
        slots = np.zeros(len(samples), np.int64) if samples.source is None else samples.source
        slots, turns = slots % _SOURCES, np.empty(present.shape, np.int64)
        missing = np.maximum(np.subtract((slots.max(initial=0) + 1, m), self.seen.shape), 0)
        self.seen = np.pad(self.seen, [(0, more) for more in missing])
        for slot in np.unique(slots):
            counts = self.seen[slot, :m] + present[slots == slot].cumsum(axis=0)
            turns[slots == slot], self.seen[slot, :m] = counts - 1, counts[-1]
        return turns


class Readings:
    """The raw readings' statistics, and the conditioning that goes with them."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.channels = np.zeros(len(plan.model.H), READINGS)
        self.count = 0
        self._fixes = np.zeros(2 * (plan.spec.coordinates == "geodetic"), FIX)
        self._next_u = np.zeros(0)  # the last sample's input, where that acts after its row
        self._turns = Turns()

    def fields(self) -> Fields:
        optional = {"fixes": self._fixes, "next_u": self._next_u, "turns": self._turns.seen}
        used = {name: array for name, array in optional.items() if len(array)}
        return {"channels": self.channels, "count": np.array(self.count), **used}

    def restore(self, stored: Fields) -> None:
        fill_from(stored, {"channels": self.channels, "fixes": self._fixes})
        self.count = int(stored["count"])
        self._next_u = stored.get("next_u", self._next_u).copy()
        self._turns.seen = stored.get("turns", self._turns.seen).copy()

    def condition(self, samples: Samples) -> None:
        """Unwrap angles, convert coordinates, time the inputs and blank readings, in place.

        The readings that are blanked are a stuck sensor's, and those that thinning passes over.
        """
        plan, every = self._plan, self._plan.spec.thinning or 1
        if plan.spec.model.input_acts == "after" and len(samples):
            self._delay_inputs(samples)
        if plan.spec.coordinates == "geodetic":
            from_geodetic(self._fixes, samples.z)
        breaks = _NO_BREAKS if samples.track is None else np.flatnonzero(np.isnan(samples.interval))
        first, full_turn = self.count + 1, plan.model.full_turn
        condition(self.channels, samples.z, breaks, full_turn, first, plan.decay, plan.reject)
        if plan.spec.coordinates == "polar":
            from_polar(samples, full_turn[1])
        if every > 1:
            samples.z[self._turns.of(samples) % every != 0] = np.nan
        self.count += len(samples)

    def _delay_inputs(self, samples: Samples) -> None:
        """Give each sample the input of the one before. With their own G they may have more."""
        delayed = np.roll(samples.u, 1, axis=0)
        shared = min(len(self._next_u), delayed.shape[1])
        delayed[0], delayed[0, :shared] = 0.0, self._next_u[:shared]
        samples.u, self._next_u = delayed, samples.u[-1].copy()


class Stream:
    def __init__(self, plan: Plan, *, merged: bool = False) -> None:
        self._plan = plan
        self.readings = Readings(plan)
        self.merged = merged  # whether the parts have become one
        self.parts = [OnePass(task) for task in ([plan.whole_task] if merged else plan.tasks)]
        self.shaping = {p: list(map(OnePass, own.tasks)) for p, own in plan.shape_plans.items()}

    def fields(self) -> Fields:
        return {
            "merged": np.array(self.merged),
            "readings": self.readings.fields(),
            "parts": {name: part.fields() for name, part in self._named_parts().items()},
        }

    def _named_parts(self) -> dict[str, OnePass]:
        groups = {"": self.parts} | self.shaping
        return {f"{p}{i}": part for p, parts in groups.items() for i, part in enumerate(parts)}

    @classmethod
    def from_fields(cls, plan: Plan, stored: Fields) -> Self:
        stream = cls(plan, merged=bool(stored["merged"]))
        stream.readings.restore(stored["readings"])
        for name, part in stream._named_parts().items():
            if name in stored["parts"]:  # new names of states can allow "auto" another preset
                part.restore(stored["parts"][name])
        return stream

    def consume(self, samples: Samples) -> None:
        """Take the samples in. Their arrays are changed, and may be reused afterwards."""
        if samples.matrices and not self.merged and self._plan.is_split:
            self.parts, self.merged = [merge(self._plan.whole_task, self.parts)], True
            samples.interval[0] = np.nan
        self.readings.condition(samples)
        # Shaping parts are never merged: the octave sums that they serve take no such samples.
        for part in self.parts if samples.matrices else self._named_parts().values():
            part.consume(part.task.part.select(samples))
