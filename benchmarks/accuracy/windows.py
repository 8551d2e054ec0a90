"""Sliding windows against the unbounded one, in accuracy and in cost."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from benchmarks._table import Table
from benchmarks.accuracy.trials import PROBLEMS, over_bound, save, trials

RUNS = 100
CHOICES = [("ordinary", 10), ("efficient", 5), ("efficient", 10), ("efficient", 32)]
UNBOUNDED = "efficient", "unbounded"


def run(runs: int) -> Iterator[Table]:
    labels = [f"{method} {window}" for method, window in (*CHOICES, UNBOUNDED)]
    errors = Table(
        f"Mean squared error of the worst parameter over the bound, one pass, {runs:,} runs",
        ["problem", *labels],
    )
    costs = Table("CPU time of that pass, as a multiple of the unbounded one", errors.header)
    figure = Figure(figsize=(12, 5))
    left, right = figure.subplots(1, 2)
    for problem in PROBLEMS:
        found = [trials(problem, runs, *choice) for choice in (*CHOICES, UNBOUNDED)]
        worst = [over_bound(problem, each.raw).max() for each in found]
        cost = np.array([each.seconds for each in found]) / found[-1].seconds
        errors.add(problem, *(f"{ratio:.3g}" for ratio in worst))
        costs.add(problem, *(f"{ratio:.2f}" for ratio in cost))
        left.semilogy(labels, worst, "o-", label=problem)
        right.semilogy(labels, cost, "o-")
    left.set(ylabel="mean squared error / bound, worst parameter")
    right.set(ylabel="CPU time / unbounded")
    left.legend()
    figure.autofmt_xdate()
    yield from (errors, costs)
    save(figure, "windows")
