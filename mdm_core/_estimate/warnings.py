"""Gather an estimate's warnings from the checks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks import notices, slips
from mdm_core._checks.diagnosis import diagnose
from mdm_core._checks.mismatch import Mismatch, advise, mismatch, spell_scales
from mdm_core._checks.whiteness import check_whiteness
from mdm_core._delivery.timeline import Timeline
from mdm_core._estimate.results import Notice
from mdm_core._estimate.table import Outcome, Table
from mdm_core._plan import Plan

_HALF_LIVES = 8  # after which an event has left the estimate


class Checks:
    """The checks of one estimate, which share their view of the channels and of the past."""

    def __init__(
        self, plan: Plan, timeline: Timeline, readings: Any, outcomes: Sequence[Outcome]
    ) -> None:
        self._plan, self._timeline, self._readings = plan, timeline, readings
        self._outcomes, self.period = outcomes, timeline.typical_interval()
        self.unit = "s" if plan.model.dt or timeline.timed else "samples"
        memory = _HALF_LIVES * (plan.half_life or np.inf)
        self._oldest = max(timeline["samples"] - memory, 0)
        self._coarse: dict[int, slips.Coarseness] = {}

    def allow_for_coarseness(self, table: Table) -> None:
        """Let held or quantised readings widen the error bars of their R."""
        free = np.isnan(self._plan.model.known)
        for task, _, _ in self._outcomes:
            for own, c in enumerate(task.part.channels):
                gains = np.zeros(len(table.value))
                gains[task.part.parameters] = task.part.R[:, own, own]
                variance = table.value[gains != 0] @ gains[gains != 0] if gains.any() else np.nan
                self._coarse[c], hidden = slips.coarseness(self._readings[c], variance)
                if self._coarse[c]:
                    table.allow_for(hidden, gains * free)

    def of_the_fit(self, table: Table) -> Iterator[Notice]:
        plan = self._plan
        names = [term.name for term in plan.model.terms]
        if plan.window:
            needed = plan.identifiability.min_window if table.hidden.any() else None
            yield from notices.window_notice(plan.window, names, table.loss, needed)
        if table.constrained.any():
            yield notices.boundary_notice([names[i] for i in np.flatnonzero(table.constrained)])

    def of_the_model(self, table: Table, alpha: Floats) -> Mismatch | None:
        """Test the scores at every time scale, and explain the channel that fails most."""
        plan, model = self._plan, self._plan.model
        failed = [
            (task.part, run, own, test)
            for task, run, _ in self._outcomes
            for own, moments in enumerate(run.monitor.moments)
            if (test := check_whiteness(moments, plan.decay, len(model.H), self._oldest))
            if test.fails
        ]
        if not failed:
            other = [*notices.disagreement_notice(table.disagreement), *self._curvature(table)]
            return Mismatch(other[0], None) if other else None
        part, run, own, test = max(failed, key=lambda entry: entry[3].failing.sum())
        # A channel that is not read at every sample has its scores further apart.
        period = (self.period or 1.0) * max(run.count / run.monitor.moments["seen"][own], 1.0)
        weights, interval = np.nan_to_num(alpha[part.parameters]), period**model.continuous
        cause = diagnose(part, run.filter.P, weights, interval, own, test)
        names = [model.channels[part.channels[own]] for part, _, own, _ in failed]
        scales = [period * length for *_, test in failed for length in test.lengths[test.failing]]
        advice = advise(plan.spec, model, cause, period, self.unit)
        return mismatch(names, spell_scales(scales, self.unit), advice)

    def _curvature(self, table: Table) -> Iterator[Notice]:
        model = self._plan.model
        if model.coordinates == "polar":
            radial, angular = table.value @ model.BR.diagonal(axis1=1, axis2=2)
            turn = angular * (2 * np.pi / model.full_turn[1]) ** 2
            yield from notices.curvature_notice(self._readings["last"][0], radial, turn)

    def of_the_data(self, found: Mismatch | None) -> tuple[list[Notice], dict[str, Any] | None]:
        """Return the warnings on the readings with `found` among them, and the suggestion."""
        plan, timeline, names = self._plan, self._timeline, self._plan.model.channels
        channels = [
            notices.Channel(names[c], run.gate[own], run.monitor.moments[own])
            for task, run, _ in self._outcomes
            for own, c in enumerate(task.part.channels)
        ]
        general = [found.notice] if found else []
        general += notices.residue_notices(plan.spec, channels, self._oldest)
        general += notices.jump_notice(timeline["jumps"], timeline["jumped_at"], self._oldest)
        raw = [
            slips.Channel(name, self._readings[c], self._coarse.get(c))
            for c, name in enumerate(names)
        ]
        # A slip names the cause, so it replaces the general warning of the same code.
        named = {
            n.code: n for n in slips.reading_notices(plan.spec, raw, self._oldest, self.period)
        }
        suggestion = found.suggestion if found and found.notice.code not in named else None
        return list(({notice.code: notice for notice in general} | named).values()), suggestion
