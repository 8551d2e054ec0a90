"""The paper's weighted method: a second step on a whole record, after the ordinary one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from mdm_core._checks.residues import effective_count, skew_and_kurtosis
from mdm_core._estimate.uncertainty import Fitted, at_least, fit_sums, has_enough
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._sums.least_squares import solve
from mdm_core._sums.run import Run, Task
from mdm_core._sums.windowed.weighted import weighted_sums

_DOUBT = 2.0  # standard errors of kurtosis at which the Gaussian formula is given up
_AGREEMENT = 2.0  # likewise, the factor by which the sandwich's variances may differ from it


def fit_weighted(task: Task, run: Run, chunks: Sequence[Samples]) -> Fitted | None:
    """Report the paper's covariance where the data bear it out, and the sandwich elsewhere.

    The paper's holds for white Gaussian noise whose size the first estimate has about right.
    """
    if not task.window or not has_enough(task, run):
        return None
    part = task.part
    ordinary = fit_sums(task, run)
    first = task.cone.nearest(ordinary.solution.raw, ordinary.metric)
    samples = reduce(lambda a, b: join_samples(a, b, part.model), chunks)
    sums = weighted_sums(part.steps(samples), task.window, first)
    seen = run.sums.gram.diagonal() > 0  # the recursion is the better judge of round-off
    gram = sums.gram * seen * seen[:, None]
    solution = solve(gram, sums.moment, part.known)
    papers, sandwich = solution.inverse, solution.sandwich(sums.scatter)
    low, high = np.sort([papers.diagonal(), sandwich.diagonal()], axis=0)
    white = not part.prior.any()
    gaussian = all(
        abs(skew_and_kurtosis(scores)[1]) <= _DOUBT * np.sqrt(24 / count)
        for scores in run.monitor.scores
        if (count := effective_count(scores))
    )
    if white and gaussian and (high <= _AGREEMENT * low).all():
        return Fitted(solution, papers, gram, ordinary.freedom)
    # Few runs can understate their scatter, and no window does better than the unbounded one.
    unbounded = fit_sums(task, replace(run, window_sums=None))
    floor = np.where(solution.identifiable, unbounded.covariance.diagonal(), 0.0)
    return Fitted(solution, at_least(sandwich, floor), gram, max(sums.runs - 1, 1))
