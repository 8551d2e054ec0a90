"""Find a filter for readings whose errors last, by fitting every K-th of them.

The likelihood books a lasting error as process noise, and the filter then follows it and believes
itself. Readings K apart have independent errors, and K readings in a row are worth one of them. So
the filter gets the thinned fit's Q, K times its R, and all the readings.

K doubles for as long as the filter is not needlessly modest. Of those filters, the last is taken
that coasts no worse than the plain fit's and the user's own. That takes dynamics that can be
trusted: without an input, motion would pass for error.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._estimate.recursion import from_recursion
from mdm_core._estimate.report import report
from mdm_core._estimate.table import Results
from mdm_core._fit.coasting import Course, Performance, folded
from mdm_core._fit.fitter import Fitter
from mdm_core._fit.record import OutOfOrder
from mdm_core._gathered import Gathered, Outcome
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._inputs.terms import amended, wander_of
from mdm_core._plain.matrices import filter_noise, filter_values
from mdm_core._plan import Plan, plan_for
from mdm_core._results import Estimate, FilterNoise, Notice
from mdm_core._steps.steps import Steps
from mdm_core._stream import Turns
from mdm_core._sums.run import Run
from mdm_core._sums.weights.design import design_near, guess
from mdm_core._sums.weights.iteration import ROUGH, Iteration

_OFFSETS = 5  # of the thinning. The likelihood may have several maxima, so the middle fit is taken
_FEWEST_ROWS, _ROWS_PER_PARAMETER = 16, 4  # that a thinned fit needs
# A source's error may never end, and the filter then seems too sure of itself at any K.
_ROWS_PER_SOURCE, _PLENTY = 8, 256
_MOST_ROWS, _MOST_ENTRIES = 2**17, 2**23  # the latest samples, and their tables, to choose K from
_HALF_LIVES = 3  # of samples hold as much as a fading memory does
_COSTLY = 0.1  # the share of the coasting error that an honest covariance may cost
_HONEST = 2.0  # the factor by which a filter's variances may be off
# Where the likelihood has taken nearly all of R for process noise, its innovations look white.
# Then R is ill determined, and fits at these K refute the plain one by this much deviance.
_ILL_DETERMINED, _PROBES, _REFUTED = 0.1, (16, 64), 16.0


class Thinned(NamedTuple):
    estimate: Estimate
    thinning: int
    q_weights: Floats  # of the parameters' matrices, in the filter's Q
    r_weights: Floats  # and in its R
    findings: tuple[str, ...]  # those of the estimate's that are about the filter


class _Candidate(NamedTuple):
    thinning: int
    alpha: Floats
    results: Results
    performance: Performance


def thin(
    fitter: Fitter, gathered: Gathered, results: Results, own: Floats | None = None
) -> Thinned | None:
    """Return the thinned estimate, or None where the plain one should stand.

    Args:
        own: the user's values as α. Default: the spec's `current`.
    """
    if not _is_in_doubt(gathered, results) or not (ladder := _Ladder.of(fitter, gathered)):
        return None
    plain = filter_values(results.model, results.table.parameters())
    if not (results.mismatch or ladder.refutes(plain)):
        return None
    first, *higher = ladder.climb(plain, results)
    sound = [
        one for one in higher if not one.performance.loses_to(first.performance, 2 * one.thinning)
    ]
    if own is None and (current := gathered.plan.spec.current):
        own = _as_alpha(
            results.model, np.array(current.Q), np.array(current.R), gathered.interval()
        )
    rival = None if own is None else ladder.course.performance(own, own)
    unbeaten = [
        one
        for one in (first, *sound)
        if not (rival and one.performance.loses_to(rival, 2 * one.thinning))
    ]
    chosen = (unbeaten or [first, *sound])[-1]
    if unbeaten and chosen is first:
        return None

    q, r, scale = chosen.alpha, chosen.thinning * chosen.alpha, 1.0
    if own is not None and rival and not unbeaten:
        if not 1 / _HONEST**2 <= rival.surprise <= _HONEST**2:  # which is only good to about that
            scale = rival.surprise  # one factor on Q and R leaves the gain as it is
        q = r = scale * own
    estimate = _estimate(
        fitter, gathered, results, chosen, whole=ladder.whole, judge=bool(unbeaten)
    )
    if gathered.plan.spec.current and not unbeaten:
        estimate = replace(
            estimate, comparison={"error_ratio": 1.0, "claimed_over_real": 1 / scale}
        )
    with_q, with_r = (filter_noise(results.model, w, gathered.interval()) for w in (q, r))
    noise = with_q and with_r and FilterNoise(Q=with_q["Q"], R=with_r["R"])
    findings = tuple(_findings(chosen.thinning, scale, kept_own=not unbeaten))
    source = [f"The parameters come from one reading in {chosen.thinning}."] * (chosen is not first)
    estimate = replace(estimate, filter=noise, findings=(*findings, *source, *estimate.findings))
    return Thinned(estimate, chosen.thinning, q, r, findings)


def _is_in_doubt(gathered: Gathered, results: Results) -> bool:
    """Whether thinning is allowed, and the plain fit has failed or may have."""
    plan, model, table = gathered.plan, results.model, results.table
    allowed = plan.spec.thinning is None and wander_of(plan.spec) == "sensor"
    driven = all(task.part.model.G.any() for task, _, _ in gathered.outcomes) and model.known_inputs
    white = not model.correlated_states and plan.window is None
    if not (allowed and driven and white and table.status(gathered.timeline["samples"]) == "ready"):
        return False
    vague = np.sqrt(table.covariance.diagonal()) > _ILL_DETERMINED * table.value
    return bool(results.mismatch or (vague & model.semidefinite & model.BR.any(axis=(1, 2))).any())


class _Ladder:
    """Fits of the same samples at K = 2, 4, 8, …"""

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
    def of(cls, fitter: Fitter, gathered: Gathered) -> "_Ladder | None":
        """None if the samples are too few, or their input tells nothing of the motion."""
        plan, model = gathered.plan, gathered.plan.model
        changed_at = max(int(run.changed_at.max()) for _, run, _ in gathered.outcomes)
        rows = min(
            _MOST_ROWS,
            _MOST_ENTRIES // (len(model.parameters) * (model.F.size + len(model.H) ** 2)),
            _HALF_LIVES * (plan.half_life or np.inf),
            gathered.timeline["steps"] - changed_at,
        )
        if rows < 2 * _FEWEST_ROWS:
            return None
        samples = _latest(fitter, plan, int(rows))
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

    def climb(self, alpha: Floats, results: Results) -> list[_Candidate]:
        """Return the plain fit and the thinned ones, as far as thinning is of use.

        That is up to the one that coasts best, and on from there while nothing speaks against it:
        coasting hardly notices an R that is too small.
        """
        rungs = [_Candidate(1, alpha, results, self.course.performance(alpha, alpha))]
        while fit := self._middle_fit(list(self._thinned(K := 2 * rungs[-1].thinning)), alpha):
            alpha, results = fit
            rungs.append(_Candidate(K, alpha, results, self.course.performance(alpha, K * alpha)))
        end = int(np.argmin([one.performance.score for one in rungs]))
        best = rungs[end].performance
        for last, one in pairwise(rungs[end:]):
            too_modest = one.performance.surprise < 1 / _HONEST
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
        runs = [self._converged(steps, start) for steps in records]
        # As for any filter, no variance is under half its standard error. That is the Gaussian
        # one here: a few large readings can make the reported one many times the value.
        guesses = [guess(task, run.sums, ROUGH) for run in runs]
        lift = model.semidefinite & task.cone.free
        alphas = np.array(
            [np.where(lift, np.maximum(g.value, g.error / 2), g.value) for g in guesses]
        )
        sizes = np.log(alphas[:, lift])
        middle = np.nansum(np.abs(sizes - np.median(sizes, axis=0)), axis=1).argmin()
        results = from_recursion(replace(self._gathered, outcomes=[Outcome(task, runs[middle])]))
        return (alphas[middle], results) if np.isfinite(results.table.value).all() else None

    def _converged(self, steps: Steps, start: Floats) -> Run:
        task = self._task
        iteration = Iteration(task, Run.empty(task), design_near(task, start), ROUGH)
        while not iteration.done:
            iteration.begin()
            iteration.feed(self._samples, steps)  # only a sliding window reads the samples
            iteration.end()
        return iteration.run

    def _deviance(self, steps: Steps, alpha: Floats) -> float:
        run = Run.empty(self._task)
        run.take(self._task, steps, design_near(self._task, alpha), gated=True)
        return run.deviance


def _shows_R(results: Results) -> bool:
    table, sensed = results.table, results.model.BR.any(axis=(1, 2))
    return bool((table.value > 2 * np.sqrt(table.covariance.diagonal()))[sensed].any())


def _latest(fitter: Fitter, plan: Plan, rows: int) -> Samples:
    record = fitter.record(plan)
    while True:
        kept = plan.whole_task.no_samples()
        try:
            for samples in record.read():
                kept = join_samples(kept, samples[-rows:], plan.model)[-rows:]
        except OutOfOrder:
            continue
        if fitter.on_pass:
            fitter.on_pass()
        return replace(kept, interval=np.append(np.nan, kept.interval[1:]))


def _as_alpha(model: Model, Q: Floats, R: Floats, dt: float | None) -> Floats | None:
    """Return the α whose filter is nearest to these matrices."""
    units = [filter_noise(model, unit, dt) for unit in np.eye(len(model.parameters))]
    columns = [np.append(unit["Q"], unit["R"]) for unit in units if unit]
    return nearest_alpha(model, np.array(columns), np.append(Q, R)) if columns else None


def nearest_alpha(model: Model, units: Floats, target: Floats) -> Floats:
    """Solve α @ units ≈ target for the α that are not known, whatever their sizes."""
    sizes = np.maximum(np.linalg.norm(units, axis=1), 1e-300)
    alpha = np.linalg.lstsq((units / sizes[:, None]).T, target)[0] / sizes
    alpha = np.where(model.semidefinite, np.maximum(alpha, 0.0), alpha)
    return np.where(np.isnan(model.known), alpha, model.known)


def _estimate(
    fitter: Fitter,
    gathered: Gathered,
    plain: Results,
    chosen: _Candidate,
    *,
    whole: bool,
    judge: bool,
) -> Estimate:
    """The thinned fit's numbers, with the warnings that all the readings gave.

    Args:
        whole: whether the candidate was fitted to the whole record, with nothing forgotten.
        judge: whether the spec's `current` is to be compared with the thinned filter.
    """
    pinned = amended(gathered.plan.spec, thinning=chosen.thinning)
    plan = plan_for(pinned if judge else amended(pinned, current=None))
    results = chosen.results if whole else from_recursion(fitter.converge(plan, chosen.alpha))
    warned = report(gathered, plain)
    estimate = report(replace(gathered, plan=plan), replace(results, pinned=pinned, mismatch=None))
    mismatch = [one for one in warned.warnings if one.code == "model_mismatch"]
    if mismatch and chosen.thinning > 1 and not results.mismatch:
        mismatch = [Notice("model_mismatch", _ALLOWED_FOR + mismatch[0].message, "note")]
    others = [one for one in estimate.warnings if one.code != "model_mismatch"]
    return replace(
        estimate, warnings=(*mismatch, *others), suggestion=warned.suggestion, shapes=warned.shapes
    )


_ALLOWED_FOR = "Thinning has allowed for this, which holds of a fit of every reading: "


def _findings(thinning: int, scale: float, *, kept_own: bool) -> Iterator[str]:
    if thinning > 1:
        yield (
            f"The readings' errors last: {thinning} readings in a row of one source are worth "
            "about one. If their slow variation is real motion, set thinning to 1."
        )
    if kept_own:
        scaled = f" Both are multiplied by {scale:.2g}, for an honest covariance." * (scale != 1)
        yield f"Your own Q and R predict far ahead better than any fit, so filter has them.{scaled}"
    else:
        yield (
            "filter is for all the readings. By thinning, it has the Q that one reading in "
            f"{thinning} gives, and {thinning} times that R."
        )
