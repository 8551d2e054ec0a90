"""All that a stream or a fit has gathered, which every estimator and every check starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdm_core._delivery.timeline import Timeline
from mdm_core._errors import MdmError
from mdm_core._inputs.batch import Counters
from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan
from mdm_core._steps.parts import Part
from mdm_core._sums.tally import Tally
from mdm_core._sums.unbounded.jumps import JumpRates, jump_rates
from mdm_core._terms.evidence import OctaveEvidence

_HALF_LIVES = 8  # after which an event has left the estimate


class Watched(NamedTuple):
    """One channel, with the records that its part has kept of it."""

    number: int  # its position in the model
    name: str
    part: Part
    tally: Tally
    own: int  # its position in the part
    gate: Any
    scores: Any
    jumps: Any


@dataclass(frozen=True, eq=False)
class Gathered:
    plan: Plan
    timeline: Timeline
    readings: Any  # each channel's raw statistics
    tallies: Sequence[Tally]  # of the parts
    dt: float | None = None  # the interval that Q is asked for, if any
    one_pass: bool = True  # so that the design weights were still moving while the sums grew
    head: Samples | None = None  # the first samples of a whole record
    shaping: Mapping[str, Sequence[Tally]] = field(default_factory=dict)  # see Plan.shape_plans

    @cached_property
    def channels(self) -> list[Watched]:
        """In the model's order. One whose parameters are all known is in no part, nor here."""
        names = self.plan.model.channels
        return sorted(
            Watched(c, names[c], t.part, t, own, t.gate[own], t.monitor.scores[own], t.jumps[own])
            for t in self.tallies
            for own, c in enumerate(t.part.channels.tolist())
        )

    @cached_property
    def jumps(self) -> JumpRates:
        jumps = JumpRates(np.zeros(m := len(self.readings)), np.zeros((2, m)), np.zeros((2, m)))
        for one in self.channels:
            if one.jumps["count"]:
                rates = jump_rates(one.jumps, one.tally.count, self.plan.decay)
                for whole, own in zip(jumps, rates, strict=True):
                    whole[..., one.number] = own
        return jumps

    @cached_property
    def evidence(self) -> OctaveEvidence:
        plan, octaves, period = self.plan, None, self.timeline.mean_interval()
        whole = plan.model.preset and len(self.channels) == len(self.readings)
        if whole and not self.time_varying and self.timeline.tracks is None:
            # Copies, since the stream moves on.
            octaves = [one.tally.monitor.octaves[one.own].copy() for one in self.channels]
        return OctaveEvidence(
            plan.spec, plan.model.channels, period, octaves, plan.presets, self.jumps.by_kind
        )

    @property
    def time_varying(self) -> bool:
        """Whether most samples have brought a sigma, a scale or matrices."""
        return any(tally.monitor.time_varying for tally in self.tallies)

    @property
    def is_described(self) -> bool:
        """Whether the spec's own model stands for the samples. A scale leaves the gains alone."""
        is_preset = self.plan.spec.model.preset is not None
        return is_preset or self.timeline.only_scaled or not self.time_varying

    @property
    def follows_jumps(self) -> bool:
        """Whether `filter` allows for them."""
        return self.is_described and (self.plan.spec.thinning or 1) == 1

    @property
    def irregular(self) -> bool:
        """Whether tracks, uneven stamps, or per-sample noise or matrices spoil the octave sums."""
        octaves = self.evidence.octaves
        return not octaves or any(one.uneven for one in octaves)

    @cached_property
    def oldest(self) -> float:
        """The number of the last sample that the estimate has forgotten."""
        return float(max(self.timeline["steps"] - _HALF_LIVES * (self.plan.half_life or np.inf), 0))

    @property
    def time_unit(self) -> str:
        """Of times in messages."""
        return "s" if self.plan.model.dt or self.timeline.timed else "samples"

    def interval(self) -> float | None:
        """The interval that Q is for."""
        model, dt = self.plan.model, self.dt
        if dt is None:
            return self.timeline.typical_interval() if model.continuous else model.dt
        is_number = isinstance(dt, int | float | np.number) and not isinstance(dt, bool)
        if not is_number or not 0 < dt <= 1e12:
            raise MdmError(f"dt: {dt!r:.40} will not do. Give seconds, above 0 and up to 1e12.")
        if not model.continuous and dt != model.dt:
            raise MdmError(
                "dt: a discrete model has a Q for its own period only. Leave dt out, "
                "or describe the model in continuous time, with A or a preset."
            )
        return float(dt)

    def counters(self) -> Counters:
        timeline = self.timeline
        outliers = sum(int(tally.gate["outliers"].sum()) for tally in self.tallies)
        return Counters(
            samples=timeline["samples"],
            duplicates=timeline["duplicates"],
            late=timeline["late"],
            missed=timeline["missed"],
            outliers=outliers if self.plan.reject else 0,
            time_jumps=timeline["jumps"],
            next_seq=timeline["next_seq"],
            last_time_ns=timeline.last_time_ns,
        )
