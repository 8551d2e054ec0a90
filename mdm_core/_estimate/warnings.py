"""Gather an estimate's warnings from the checks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks import notices, slips
from mdm_core._checks.delivery import delivery_notices
from mdm_core._checks.mismatch.advice import (
    Mismatch,
)
from mdm_core._checks.mismatch.check import ModelCheck, Rereader
from mdm_core._delivery.timeline import Timeline
from mdm_core._estimate.evidence import Evidence
from mdm_core._estimate.table import Outcome, Table
from mdm_core._plan import Plan
from mdm_core._results import Notice

_HALF_LIVES = 8  # after which an event has left the estimate


class Checks:
    """The checks of one estimate, which share their view of the channels and of the past."""

    def __init__(
        self,
        plan: Plan,
        timeline: Timeline,
        evidence: Evidence,
        outcomes: Sequence[Outcome],
        rereader: Rereader | None,
    ) -> None:
        self._plan, self._timeline, self._evidence = plan, timeline, evidence
        self._outcomes, self._readings = outcomes, evidence.readings
        memory = _HALF_LIVES * (plan.half_life or np.inf)
        self._oldest = max(timeline["steps"] - memory, 0)
        self._coarse: dict[int, slips.Coarseness] = {}
        unit = "s" if plan.model.dt or timeline.timed else "samples"
        self.model = ModelCheck(plan, evidence, outcomes, self._oldest, unit, rereader)

    def allow_for_coarseness(self, table: Table, R: Floats) -> None:
        """Let held or quantised readings widen the error bars of their R.

        Args:
            R: (p, m), what a unit of each parameter adds to each channel's variance.
        """
        for c, gains in enumerate(R.T):
            variance = table.value[gains != 0] @ gains[gains != 0] if gains.any() else np.nan
            self._coarse[c], hidden = slips.coarseness(self._readings[c], variance)
            if self._coarse[c]:
                table.allow_for(hidden, gains)

    def of_the_fit(self, table: Table) -> Iterator[Notice]:
        plan, names = self._plan, table.names
        if plan.window:
            needed = plan.identifiability.min_window if table.hidden.any() else None
            yield from notices.window_notice(plan.window, names, table.loss, needed)
        if table.constrained.any():
            yield notices.boundary_notice([names[i] for i in np.flatnonzero(table.constrained)])
        if not plan.linear and table.hidden.any():
            yield notices.TERMS_UNAVAILABLE

    def of_the_data(self, found: Mismatch | None) -> tuple[list[Notice], dict[str, Any] | None]:
        """Return the warnings on the readings with `found` among them, and the suggestion."""
        spec, timeline, names = self._plan.spec, self._timeline, self._evidence.channels
        channels = [
            notices.Channel(names[c], run.gate[own], run.monitor.moments[own])
            for task, run, _ in self._outcomes
            for own, c in enumerate(task.part.channels)
        ]
        general = [found.notice] if found else []
        general += notices.residue_notices(spec, channels, self._oldest)
        general += delivery_notices(timeline, self._oldest)
        raw = list(map(slips.Channel, names, self._readings, self._coarse.values()))
        # A slip names the cause, so it replaces the general warning of the same code.
        named = slips.reading_notices(spec, raw, self._oldest, self._evidence.period)
        warnings = {notice.code: notice for notice in [*general, *named]}
        kept = found and warnings[found.notice.code] is found.notice
        return list(warnings.values()), found.suggestion if found and kept else None
