"""Whether the model fits: by the recursion's scores, or by the octave sums for coloured terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks import notices
from mdm_core._checks.mismatch.advice import (
    Advice,
    Mismatch,
    advise,
    advise_blindly,
    advise_cycles,
    mismatch,
)
from mdm_core._checks.mismatch.diagnosis import Failure, diagnose, is_lag_of_weights
from mdm_core._checks.mismatch.term_advice import advise_terms, fitted
from mdm_core._checks.mismatch.whiteness import Whiteness, check_whiteness
from mdm_core._estimate.evidence import Evidence
from mdm_core._estimate.table import Outcome, Table
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import is_automatic, named_terms, why_no_octaves
from mdm_core._plan import Plan
from mdm_core._results import Notice
from mdm_core._steps.parts import Part
from mdm_core._sums.run import Run
from mdm_core._terms.results import ChannelNoise


class Rereader(Protocol):
    """Sharpens advice by going through a record again, which a stream cannot do."""

    def correlation_time(self, spec: Spec, roughly: float) -> float: ...

    def periods(self, spec: Spec, channel: int) -> list[float]: ...


@dataclass(frozen=True, eq=False)
class ModelCheck:
    _plan: Plan
    _evidence: Evidence
    _outcomes: Sequence[Outcome]
    _oldest: float  # the number of the last sample that the estimate has forgotten
    _unit: str  # of times in messages
    _rereader: Rereader | None

    def of_the_scores(self, table: Table, alpha: Floats) -> Mismatch | None:
        """Test the scores at every time scale, and explain the channel that fails most."""
        spec, model = self._plan.spec, self._plan.model
        failures = [self._failure(*entry, alpha) for entry in self._failed_tests()]
        if not (failures := [one for one in failures if not self._is_excused(one)]):
            other = [*notices.disagreement_notice(table.disagreement), *self._curvature(table)]
            return Mismatch(other[0], None) if other else None
        worst = max(failures, key=lambda one: one.test.failing.sum())
        channel, advice = worst.part.channels[worst.channel], None
        if not why_no_octaves(spec):
            advice = advise_terms(self._evidence, self._unit, partial(self._periods, channel))
        if advice is None:
            advice = self._advise(worst, channel)
        names = [model.channels[one.part.channels[one.channel]] for one in failures]
        scales = [m * one.period for one in failures for m in one.test.lengths[one.test.failing]]
        lags = bool(worst.test.variances[-1] > worst.test.variances[0] and worst.test.failing.any())
        return mismatch(names, scales, self._unit, advice or advise_blindly(spec, lags))

    def of_the_terms(self) -> Mismatch | None:
        """Terms fail where they need much slack, or more than another choice of them would."""
        evidence, spec = self._evidence, self._plan.spec
        pairs = zip(evidence.channels, evidence.noise() or (), strict=False)
        noise = {name: one for name, one in pairs if isinstance(one, ChannelNoise)}
        failed = [name for name, one in noise.items() if one.misfit or one.cycle]
        if not failed and not is_automatic(spec):
            # A drift shows only in the last octaves, which say little; the scores' mean says more.
            drifting = {
                evidence.channels[part.channels[own]]
                for part, _, own, test in self._failed_tests()
                if test.mean and "drift" not in named_terms(spec)
            }
            doubted = drifting or any(one.slack for one in noise.values())
            chosen = zip(
                noise.items(), fitted(evidence.fit("auto")) if doubted else (), strict=False
            )
            failed = [
                name
                for (name, one), best in chosen
                if (name in drifting and "drift" in best.terms)
                or (best.slack < one.slack and not set(best.terms) <= set(one.terms))
            ]
        if not failed:
            return None
        periods = partial(self._periods, evidence.channels.index(failed[0]))
        scales = [seconds for name in failed for seconds in noise[name].misfit or ()]
        advice = advise_terms(evidence, self._unit, periods) or advise_blindly(spec, lags=False)
        return mismatch(failed, scales, self._unit, advice)

    def _failed_tests(self) -> list[tuple[Part, Run, int, Whiteness]]:
        """Each with its channel's position in the part."""
        decay, channels = self._plan.decay, len(self._evidence.readings)
        return [
            (task.part, run, own, test)
            for task, run, _ in self._outcomes
            for own, moments in enumerate(run.monitor.moments)
            if (test := check_whiteness(moments, decay, channels, self._oldest)) and test.fails
        ]

    def _failure(self, part: Part, run: Run, own: int, test: Whiteness, alpha: Floats) -> Failure:
        # A channel that is not read at every sample has its scores further apart.
        spacing = 1.0 if self._plan.adaptive else run.count / run.monitor.moments["seen"][own]
        period = (self._evidence.period or 1.0) * (spacing if spacing > 1.2 else 1.0)
        weights = np.nan_to_num(alpha[part.parameters])
        return Failure(test, part, own, run.filter.P, weights, period, run.monitor.time_varying)

    def _is_excused(self, failure: Failure) -> bool:
        """Scores depend on the weights that one pass had at the time. Octave sums do not."""
        noise = None if why_no_octaves(self._plan.spec) else self._evidence.noise()
        one = noise and noise[failure.part.channels[failure.channel]]
        # What fails from one sample to the next is too quick to be a lag.
        if isinstance(one, ChannelNoise) and not failure.test.failing[:4].any():
            return not (one.terms or one.slack or one.cycle)
        return self._rereader is None and is_lag_of_weights(failure)

    def _advise(self, failure: Failure, channel: int) -> Advice | None:
        spec, cause = self._plan.spec, diagnose(failure)
        if (not cause or cause.kind != "mean") and (periods := self._periods(channel)):
            return advise_cycles(spec, periods, self._unit)
        if cause and cause.kind == "correlated" and self._rereader:
            seconds = self._rereader.correlation_time(spec, cause.samples * failure.period)
            cause = cause._replace(samples=seconds / failure.period)
        return cause and advise(spec, self._plan.model, cause, failure.period, self._unit)

    def _periods(self, channel: int) -> list[float]:
        """Those of cycles that the spec does not have yet."""
        spec = self._plan.spec
        found = self._rereader.periods(spec, channel) if self._rereader else []
        return [p for p in found if all(abs(p / own - 1) > 0.02 for own in spec.periods or ())]

    def _curvature(self, table: Table) -> Iterator[Notice]:
        model = self._plan.model
        if model.coordinates == "polar":
            radial, angular = table.value @ model.BR.diagonal(axis1=1, axis2=2)
            turn = angular * (2 * np.pi / model.full_turn[1]) ** 2
            yield from notices.curvature_notice(self._evidence.readings["last"][0], radial, turn)
