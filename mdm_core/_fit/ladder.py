"""Fits of the same samples at a thinning of 2, 4, 8, …, and how each one's filter performs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._estimate.recursion import from_recursion
from mdm_core._estimate.table import Results
from mdm_core._fit.coasting import Course, Performance, folded
from mdm_core._fit.fitter import Fitter
from mdm_core._gathered import Gathered
from mdm_core._inputs.samples import Samples
from mdm_core._inputs.terms import amended
from mdm_core._plain.matrices import lift
from mdm_core._plan import plan_for
from mdm_core._steps.parts import Steps
from mdm_core._stream import Turns
from mdm_core._sums.tally import Tally
from mdm_core._sums.weights.design import design_near, guess
from mdm_core._sums.weights.iteration import ROUGH, Iteration

_OFFSETS = 5  # of the thinning. The likelihood may have several maxima, so the middle fit is taken
_FEWEST_ROWS, _ROWS_PER_PARAMETER = 16, 4  # that a thinned fit needs
# A source's error may never end, and the filter then seems too sure of itself at any K.
_ROWS_PER_SOURCE, _PLENTY = 8, 256
_MOST_ROWS, _MOST_ENTRIES = 2**17, 2**23  # the latest samples, and their tables, to choose K from
_HALF_LIVES = 3  # of samples hold as much as a fading memory does
_TOO_MODEST = 0.5  # the surprise of a filter that claims twice its variance
_COSTLY = 0.1  # the share of the coasting error that an honest covariance may cost
_PROBES, _REFUTED = (16, 64), 16.0  # thinnings, and the deviance by which they refute a fit


class Rung(NamedTuple):
    thinning: int
    alpha: Floats  # as a filter should have it, before R is multiplied
    results: Results
    performance: Performance


class ThinningLadder:
    """A record's latest samples, from which K is chosen.

    Attributes:
        whole: whether it holds the whole record, with nothing to be forgotten.
    """

    def __init__(self, gathered: Gathered, samples: Samples) -> None:
        plan = plan_for(amended(gathered.plan.spec, half_life=None, moments=None))
        self.whole = len(samples) == gathered.timeline["steps"] and not gathered.plan.spec.half_life
        self._gathered, self._task = replace(gathered, plan=plan), plan.whole_task
        self._samples, self._steps = samples, self._task.part.steps(samples)
        self._turns = Turns().of(samples)
        sources = np.zeros(len(samples), np.int64) if samples.source is None else samples.source
        counts = np.unique(sources[~np.isnan(samples.z).all(axis=1)], return_counts=True)[1]
        self._fewest = max(
            _FEWEST_ROWS,
            _ROWS_PER_PARAMETER * self._task.cone.free.sum(),
            min(_ROWS_PER_SOURCE * counts.sum() ** 2 / (counts @ counts), _PLENTY),
        )
        self.course = Course(self._steps, sources)

    @classmethod
    def of(cls, fitter: Fitter, gathered: Gathered) -> "ThinningLadder | None":
        """None if the samples are too few, or their input tells nothing of the motion."""
        plan, model = gathered.plan, gathered.plan.model
        changed_at = max(int(tally.changed_at.max()) for tally in gathered.tallies)
        rows = min(
            _MOST_ROWS,
            _MOST_ENTRIES // (len(model.parameters) * (model.F.size + len(model.H) ** 2)),
            _HALF_LIVES * (plan.half_life or np.inf),
            gathered.timeline["steps"] - changed_at,
        )
        if rows < 2 * _FEWEST_ROWS:
            return None
        samples = fitter.record(plan).stretch(int(rows), latest=True)
        samples.interval = np.append(np.nan, samples.interval[1:])
        if fitter.on_pass:
            fitter.on_pass()
        read = np.count_nonzero(~np.isnan(samples.z).all(axis=1))
        varies = (samples.u[1:] != samples.u[-1]).any()  # the first may be a stand-in
        return cls(gathered, samples) if varies and read >= 2 * _FEWEST_ROWS else None

    def refutes(self, plain: Floats) -> bool:
        """Whether thinned readings are far likelier under their own fit than under the plain."""
        for thinning in _PROBES:
            records = list(self._thinned(thinning))
            if fit := self._middle_fit(records, plain):
                gains = [self._deviance(s, plain) - self._deviance(s, fit[0]) for s in records]
                if np.median(gains) > _REFUTED:
                    return True
        return False

    def climb(self, plain: Rung) -> list[Rung]:
        """Return the plain fit and the thinned ones, as far as thinning is of use.

        That is up to the one that coasts best, and on from there while nothing speaks against it:
        coasting hardly notices an R that is too small.
        """
        rungs, alpha = [plain], plain.alpha
        while fit := self._middle_fit(list(self._thinned(K := 2 * rungs[-1].thinning)), alpha):
            alpha, results = fit
            rungs.append(Rung(K, alpha, results, self.course.performance(alpha, K * alpha)))
        end = int(np.argmin([one.performance.score for one in rungs]))
        best = rungs[end].performance
        for last, one in pairwise(rungs[end:]):
            too_modest = one.performance.surprise < _TOO_MODEST
            # So far apart, the process noise can hide R, and K times a mere bound is far too much.
            hidden = _shows_R(last.results) and not _shows_R(one.results)
            if too_modest or hidden or one.performance.loses_to(best, one.thinning / 2, _COSTLY):
                break
            end += 1
        return rungs[: end + 1]

    def _thinned(self, thinning: int) -> Iterator[Steps]:
        """The record at each offset that leaves it enough rows."""
        steps = self._steps
        for offset in np.unique(np.arange(_OFFSETS) * thinning // _OFFSETS):
            z = np.where(self._turns % thinning == offset, steps.z, np.nan)
            if len(rows := np.flatnonzero(~np.isnan(z).all(axis=1))) >= self._fewest:
                yield folded(steps._replace(z=z), rows)

    def _middle_fit(self, records: list[Steps], start: Floats) -> tuple[Floats, Results] | None:
        """The fit nearest to the median of all, as a filter's α and as results, if it has them."""
        if len(records) < 2:
            return None
        task, model = self._task, self._task.part.model
        tallies = [self._converged(steps, start) for steps in records]
        # As for any filter, no variance is under half its standard error. That is the Gaussian
        # one here: a few large readings can make the reported one many times the value.
        guesses = [guess(task, tally.sums, ROUGH) for tally in tallies]
        alphas = np.array([lift(model, one.value, one.error) for one in guesses])
        sizes = np.log(alphas[:, model.free_variances])
        middle = np.nansum(np.abs(sizes - np.median(sizes, axis=0)), axis=1).argmin()
        results = from_recursion(replace(self._gathered, tallies=[tallies[middle]]))
        return (alphas[middle], results) if np.isfinite(results.table.value).all() else None

    def _converged(self, steps: Steps, start: Floats) -> Tally:
        task = self._task
        iteration = Iteration(Tally.empty(task), design_near(task, start), ROUGH)
        return iteration.converge_on(self._samples, steps).tally  # only windows read the samples

    def _deviance(self, steps: Steps, alpha: Floats) -> float:
        tally = Tally.empty(self._task)
        tally.take(steps, design_near(self._task, alpha), gated=True)
        return tally.deviance


def _shows_R(results: Results) -> bool:
    table, sensed = results.table, results.model.BR.any(axis=(1, 2))
    return bool((table.value > 2 * table.error)[sensed].any())
