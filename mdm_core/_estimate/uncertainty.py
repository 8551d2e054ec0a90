"""One part's values and error bars, valid for noise that is not Gaussian."""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Z_95, Bools, Floats, weighted_total
from mdm_core._inputs.samples import join_samples
from mdm_core._sums.least_squares import LeastSquares, Sums, solve
from mdm_core._sums.monitor.scores import effective_count, skew_and_kurtosis
from mdm_core._sums.spread import inflation
from mdm_core._sums.tally import Tally, Task
from mdm_core._sums.windowed.sliding import overlap
from mdm_core._sums.windowed.weighted import weighted_sums

_MIN_STEPS = 6  # with a residue, before a part gives any number
_PATIENCE = 256
_GAUSSIAN_STEPS = 20  # the weight, in steps, of the Gaussian formula beside the sandwich
_GAUSSIAN_FLOOR = 0.25  # uniform noise, about the lightest there is, has 0.4
_STRETCH, _KNEE = 0.75, 0.6  # set by simulation
_DOUBT = 2.0  # standard errors of kurtosis at which the Gaussian formula is given up
_AGREEMENT = 2.0  # likewise, the factor by which the sandwich's variances may differ from it


class Fitted(NamedTuple):
    """A method's answer before the constraint, and what the intervals need to know of it."""

    solution: LeastSquares
    covariance: Floats
    metric: Floats  # in which the nearest positive semidefinite α is taken
    freedom: float  # degrees of freedom behind the covariance


class Numbers(NamedTuple):
    raw: Floats
    value: Floats
    covariance: Floats
    low: Floats
    high: Floats
    identifiable: Bools
    constrained: Bools  # held at the edge of the positive semidefinite cone
    # Of a sliding window, beside the unbounded one.
    loss: Floats | float = 1.0  # in variance; infinite where only the unbounded one identifies
    disagreement: float = 0.0  # in α, in standard errors


def has_enough(tally: Tally) -> bool:
    """Whether there are enough residues, and noise in them, to put error bars on a number."""
    needed = max(_MIN_STEPS, (2 * tally.task.cone.free.sum() + 2) / len(tally.gate))
    if tally.sums.counts[0] < needed or tally.gate["seen"].max() < _MIN_STEPS - 2:
        return False
    windows = 1 if tally.task.efficient else _MIN_STEPS
    return tally.window_sums is None or bool(tally.window_sums.counts[0] >= windows)


def leaves_no_residue(tally: Tally, readings: int) -> bool:
    """Whether so many readings have left no residue that more of them will not help."""
    sums = tally.window_sums or tally.sums
    return readings > _PATIENCE + 2 * (tally.task.window or 0) and not sums.counts[0]


def _fit_sums(tally: Tally) -> Fitted:
    """Solve the sums of the task's method."""
    task = tally.task
    if tally.window_sums is None or not task.window:
        return _from_sums(task, tally.sums, 0.0, efficient=True)
    sums = tally.window_sums._replace(gram=_without_round_off(tally.window_sums.gram, tally))
    return _from_sums(task, sums, overlap(task.window, task.efficient), efficient=task.efficient)


def _without_round_off(gram: Floats, tally: Tally) -> Floats:
    """Clear a window's J where the recursion, which is the better judge, has seen nothing."""
    seen = tally.sums.gram.diagonal() > 0
    return gram * np.outer(seen, seen)


def _from_sums(task: Task, sums: Sums, overlap: float, *, efficient: bool) -> Fitted:
    solution = solve(sums.gram, sums.moment, task.part.known)
    _, weight, squares = sums.counts
    steps = weight**2 / squares if squares > 1e-200 else 1.0
    # The scatter is taken about an estimate from the same steps, which hides this many of them.
    hidden = 1 + 2 * overlap / (1 - overlap) * (1 - (1 - overlap**steps) / (steps * (1 - overlap)))
    covariance = solution.sandwich(sums.scatter) / max(1 - hidden / steps, 0.25)
    freedom = 2 * steps / hidden
    if not efficient:
        return Fitted(solution, covariance, precision(covariance), freedom)
    gaussian = 2 * solution.inverse * (squares / weight if squares > 1e-200 else 1.0)
    share = _GAUSSIAN_STEPS / (_GAUSSIAN_STEPS + steps / hidden)
    covariance = (1 - share) * covariance + share * gaussian
    covariance = at_least(covariance, _GAUSSIAN_FLOOR * gaussian.diagonal())
    return Fitted(solution, covariance, sums.gram, freedom + 2 * _GAUSSIAN_STEPS)


def _fit_weighted(tally: Tally, unbounded: Fitted) -> Fitted | None:
    """The paper's weighted method: a second step on a whole record, after the ordinary one.

    The paper's covariance holds for white Gaussian noise whose size the first step has about right.
    It is reported where the data bear that out, and the sandwich elsewhere.
    """
    task, part = tally.task, tally.part
    if not (tally.record and task.window and has_enough(tally)):
        return None
    ordinary = _fit_sums(tally)
    first = task.cone.nearest(ordinary.solution.raw, ordinary.metric)
    sums = weighted_sums(part.steps(join_samples(tally.record, part.model)), task.window, first)
    gram = _without_round_off(sums.gram, tally)
    solution = solve(gram, sums.moment, part.known)
    papers, sandwich = solution.inverse, solution.sandwich(sums.scatter)
    low, high = np.sort([papers.diagonal(), sandwich.diagonal()], axis=0)
    white = not part.prior.any()
    gaussian = all(
        abs(skew_and_kurtosis(scores)[1]) <= _DOUBT * np.sqrt(24 / count)
        for scores in tally.monitor.scores
        if (count := effective_count(scores))
    )
    if white and gaussian and (high <= _AGREEMENT * low).all():
        return Fitted(solution, papers, gram, ordinary.freedom)
    # Few groups can understate their scatter, and no window does better than the unbounded one.
    floor = np.where(solution.identifiable, unbounded.covariance.diagonal(), 0.0)
    return Fitted(solution, at_least(sandwich, floor), gram, max(sums.groups - 1, 1))


def student_quantile(freedom: float) -> float:
    """The half-width of a 95% interval, in standard errors."""
    return Z_95 + 2.4 / freedom + 3 / freedom**2


def precision(covariance: Floats) -> Floats:
    """Return the pseudo-inverse, whatever the parameters' scales."""
    p = len(covariance)
    return solve(covariance, np.zeros(p), np.full(p, np.nan)).inverse


def at_least(covariance: Floats, variances: Floats) -> Floats:
    return covariance + np.diag(np.maximum(variances - covariance.diagonal(), 0.0))


def conclude(tally: Tally) -> Numbers:
    """Constrain the answer of the task's method, and put intervals round it."""
    task = tally.task
    best = _from_sums(task, tally.sums, 0.0, efficient=True)
    fitted = _fit_weighted(tally, best)
    if fitted is None and task.window:
        fitted = _fit_sums(tally)
        # Few windows can understate their scatter, and none does better than the unbounded one.
        floor = best.covariance.diagonal() * fitted.solution.identifiable
        fitted = fitted._replace(covariance=at_least(fitted.covariance, floor))
    solution, covariance, metric, freedom = fitted or best
    factor: Floats | float = 1.0
    if tally.spread:  # tracks differ from each other by more than their samples would
        factor, tracks = inflation(tally.spread, best.solution.inverse, task.decay)
        covariance, freedom = covariance * np.sqrt(np.outer(factor, factor)), min(freedom, tracks)
    raw, cone = solution.raw, task.cone
    value = cone.nearest(raw, metric)
    error = np.sqrt(covariance.diagonal())
    low, high = _interval(task, tally.sums, raw, value, error, freedom)
    identifiable = solution.identifiable & np.isfinite(high - low + error)
    constrained = identifiable & _constrained(task, raw, value, error)
    numbers = Numbers(raw, value, covariance, low, high, identifiable, constrained)
    if not task.window:
        return numbers
    comparable = best.solution.identifiable
    benchmark = np.where(comparable & cone.free, factor * best.covariance.diagonal(), np.inf)
    distance = np.abs(raw - best.solution.raw) / np.sqrt(error**2 + benchmark)
    return numbers._replace(
        loss=np.where(identifiable, error**2 / benchmark, np.where(comparable, np.inf, 0.0)),
        disagreement=float(distance[identifiable].max(initial=0.0)),
    )


def _constrained(task: Task, raw: Floats, value: Floats, error: Floats) -> Bools:
    """Which parameters the constraint holds. Others move too, but only to make up for those."""
    moved = np.abs(value - raw) > 1e-3 * (error + 1e-300)
    if not moved.any():
        return moved
    if task.cone.separate:
        return task.cone.free & (value == 0)
    held = np.zeros(len(raw), dtype=bool)
    for structures in (task.part.BQ, task.part.BR):
        total = weighted_total(value, structures)
        size = np.sqrt(weighted_total(np.abs(value) + error, np.abs(structures)).diagonal())
        scale = 1 / np.where(size > 0, size, np.inf)
        variances, directions = np.linalg.eigh(scale[:, None] * total * scale)
        flat = directions[:, variances < 1e-4] * scale[:, None]
        reach = np.abs(np.einsum("aj,iab,bj->ij", flat, structures, flat)).sum(axis=1)
        held |= reach * (np.abs(value) + error) > 1e-2
    return held & moved


def _interval(
    task: Task, sums: Sums, raw: Floats, value: Floats, error: Floats, freedom: float
) -> tuple[Floats, Floats]:
    """A variance's error grows with the variance, so its interval reaches further up than down."""
    cone, size = task.cone, np.abs(sums.gram)
    quantile = student_quantile(freedom)
    reach, against = quantile * error, size @ cone.level(value)
    # How fast it grows: the parameter's own share of the error, over the noise it is seen against.
    own = np.minimum(error * size.diagonal(), np.sqrt(2 * size.diagonal()))
    stretch = _STRETCH * (cone.sign > 0) * quantile * own / np.where(against > 0, against, np.inf)
    # 1 / (1 − stretch), continued along its tangent where the estimate is all but zero.
    knee = np.minimum(stretch, _KNEE)
    above = reach / (1 - knee) * (1 + np.minimum(stretch - knee, _KNEE) / (1 - knee))
    low = raw - reach
    low += low.clip(0, reach * stretch / (1 + stretch))  # but never lift one off zero
    floor = np.where(cone.nonnegative, 0.0, -np.inf)
    return low.clip(floor, value), np.maximum(np.maximum(raw, floor) + above, value)
