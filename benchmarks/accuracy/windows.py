"""Sliding windows against the unbounded one, in accuracy and in cost."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from benchmarks._table import Table
from benchmarks.accuracy.trials import PROBLEMS, over_bound, save, trials

RUNS = 50
CHOICES = [("ordinary", 10), ("efficient", 5), ("efficient", 10), ("efficient", 32)]
UNBOUNDED = "efficient", "unbounded"
TOO_SLOW = "unknown input", "efficient", 32  # a 96 × 96 annihilator for every sample


def run(runs: int) -> Iterator[Table]:
    labels = [f"{method} {window}" for method, window in (*CHOICES, UNBOUNDED)]
    errors = Table(
        f"Mean squared error of the worst parameter over the bound, one pass, {runs:,} runs",
        ["problem", *labels],
        f"The Monte-Carlo error is {np.sqrt(2 / runs):.0%}, but a row's columns share their "
        "records: compare them with one another.",
    )
    costs = Table("CPU time of that pass, as a multiple of the unbounded one", errors.header)
    figure = Figure(figsize=(12, 5))
    left, right = figure.subplots(1, 2)
    for problem in PROBLEMS:
        worst, seconds = np.transpose([_measure(problem, runs, *c) for c in (*CHOICES, UNBOUNDED)])
        cost = seconds / seconds[-1]
        for table, ratios in ((errors, worst), (costs, cost)):
            table.add(problem, *("not run" if np.isnan(r) else f"{r:.3g}" for r in ratios))
        left.semilogy(labels, worst, "o-", label=problem)
        right.semilogy(labels, cost, "o-")
    left.set(ylabel="mean squared error / bound, worst parameter")
    right.set(ylabel="CPU time / unbounded")
    left.legend()
    figure.autofmt_xdate()
    yield from (errors, costs)
    save(figure, "windows")


def _measure(problem: str, runs: int, method: str, window: int | str) -> tuple[float, float]:
    if (problem, method, window) == TOO_SLOW:
        return np.nan, np.nan
    found = trials(problem, runs, method, window)
    return over_bound(problem, found.raw).max(), found.seconds
