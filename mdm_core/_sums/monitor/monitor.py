"""All that is kept of one part's scores and readings in order to check its model."""

from typing import Self

import numpy as np

from mdm_core._arrays import Copyable, Fields, Ints, fill_from
from mdm_core._steps.parts import Part, Steps
from mdm_core._sums.monitor.input_sums import InputSums
from mdm_core._sums.monitor.scores import FOLDS, SCORES, fold, observe
from mdm_core._sums.monitor.shape_sums import ShapeSums
from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._sums.unbounded.recursion import Trace


class Monitor(Copyable):
    """Nothing here feeds back into the recursion, so only the last pass of a fit needs it."""

    def __init__(self, part: Part, decay: float) -> None:
        self._part, self._model, self._decay = part, part.model, decay
        self.scores = np.zeros(len(part.channels), SCORES)
        self.octaves = self._new_octaves()  # one for each channel of a preset
        self.shapes = self._new_shapes()
        self.inputs = InputSums.of(part.model, decay)
        # A part keeps the columns of the whole model's D, so this tells whether there are others.
        several = part.model.D.shape[1] > 1
        self.folds = np.zeros((len(part.channels) * several, 2, FOLDS), np.float32)
        self._steps = np.zeros(2, np.int64)  # all, and those that brought matrices or sigma

    def _new_octaves(self) -> list[Octaves]:
        model = self._model
        return [Octaves(model.preset, self._decay, model.dt) for _ in model.H if model.preset]

    def _new_shapes(self) -> ShapeSums | None:
        return ShapeSums(self._part, self._decay) if self._model.moments else None

    @property
    def time_varying(self) -> bool:
        """Whether the spec's own matrices say little of the samples so far."""
        return bool(2 * self._steps[1] > self._steps[0])

    def observe(self, steps: Steps, trace: Trace, first: int) -> None:
        """Take in the steps that the trace covers, whose samples are numbered from `first`."""
        observe(self.scores, trace.scores, first, self._decay)
        if len(self.folds):
            fold(self.folds, trace.scores, first, self._decay)
        if self.inputs:
            self.inputs.observe(steps, trace.scores)
        count = len(trace.scores)
        interval, readings = steps.interval[:count], steps.z[:count]
        restart = steps.restart[:count]
        self._steps += count, int(np.count_nonzero(np.isnan(interval) > restart))
        if not self.octaves:
            return
        if restart.any() or trace.restarted.any():
            interval = np.where(restart | trace.restarted, np.nan, interval)
        if trace.rejected.any():
            readings = np.where(trace.rejected, np.nan, readings)
        for octaves, z in zip(self.octaves, readings.T, strict=False):
            octaves.add(z, interval)

    def forget(self) -> None:
        """Start afresh after a change in the noise, which the past can no longer be judged by."""
        self.scores, self.octaves = np.zeros_like(self.scores), self._new_octaves()
        self.folds, self.shapes = np.zeros_like(self.folds), self._new_shapes()
        self.inputs = InputSums.of(self._model, self._decay)

    def take_over(self, other: Self, channels: Ints) -> None:
        """Go on from the statistics of a smaller part, which had these channels."""
        self.scores[channels], self._steps = other.scores, other._steps
        for channel, octaves in zip(channels, other.octaves, strict=False):
            self.octaves[channel] = octaves

    def fields(self) -> Fields:
        octaves = {str(c): octaves.fields() for c, octaves in enumerate(self.octaves)}
        fields = {"moments": self.scores, "steps": self._steps, "octaves": octaves}
        fields |= {"folds": self.folds} if len(self.folds) else {}
        fields |= {"inputs": self.inputs.fields()} if self.inputs else {}
        return fields | ({"shapes": self.shapes.fields()} if self.shapes else {})

    def restore(self, stored: Fields) -> None:
        fill_from(stored, {"moments": self.scores, "steps": self._steps, "folds": self.folds})
        if self.inputs:
            fill_from(stored, {"inputs": self.inputs.fields()})
        if self.shapes and "shapes" in stored:
            self.shapes.restore(stored["shapes"])
        for c, fields in stored.get("octaves", {}).items():
            self.octaves[int(c)].restore(fields)
