"""All that is kept of one part's residues and readings in order to check its model."""

import copy
from typing import Self

import numpy as np

from mdm_core._arrays import Fields, Ints, fill_from
from mdm_core._steps.parts import Part
from mdm_core._steps.steps import Steps
from mdm_core._sums.monitor.moments import MOMENTS, observe
from mdm_core._sums.unbounded.recursion import Trace


class Monitor:
    """Nothing here feeds back into the recursion, so only the last pass of a fit needs it."""

    def __init__(self, part: Part, decay: float) -> None:
        self._decay = decay
        self.moments = np.zeros(len(part.channels), MOMENTS)

    def observe(self, steps: Steps, trace: Trace, first: int) -> None:
        """Take in the steps that the trace covers, whose samples are numbered from `first`."""
        observe(self.moments, trace.scores, first, self._decay)

    def forget(self) -> None:
        """Start afresh after a change in the noise, which the past can no longer be judged by."""
        self.moments = np.zeros_like(self.moments)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.moments = self.moments.copy()
        return twin

    def take_over(self, other: Self, channels: Ints) -> None:
        """Go on from the statistics of a smaller part, which had these channels."""
        self.moments[channels] = other.moments

    def fields(self) -> Fields:
        return {"moments": self.moments}

    def restore(self, stored: Fields) -> None:
        fill_from(stored, self.fields())
