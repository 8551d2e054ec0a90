"""The paper's weighted method: a second step on a whole record, weighted by the ordinary estimate."""

from functools import reduce

from mdm_core._estimate.checks import is_non_gaussian
from mdm_core._estimate.uncertainty import Fitted, fit_sums, has_enough
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._sums.run import Run, Task
from mdm_core._sums.sums import solve
from mdm_core._sums.weighted import weighted_sums

_DOUBT = 2.0  # standard errors of skewness or kurtosis at which the Gaussian formula is given up


def fit_weighted(task: Task, run: Run, chunks: list[Samples]) -> Fitted | None:
    """Report the paper's covariance, or the sandwich where the residues do not look Gaussian."""
    if not task.window or not has_enough(task, run):
        return None
    part = task.part
    ordinary = fit_sums(task, run)
    first = task.cone.nearest(ordinary.solution.raw, ordinary.metric)
    samples = reduce(lambda a, b: join_samples(a, b, part.model), chunks)
    sums = weighted_sums(part.steps(samples), task.window, first)
    seen = run.sums.gram.diagonal() > 0
    gram = sums.gram * seen * seen[:, None]
    solution = solve(gram, sums.moment, part.known)
    covariance = solution.inverse
    if any(is_non_gaussian(health, _DOUBT) for health in run.health):
        covariance = solution.sandwich(sums.scatter)
    return Fitted(solution, covariance, gram, ordinary.freedom)
