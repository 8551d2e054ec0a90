"""How often the 95% intervals hold the truth, with Gaussian and with Laplace noise."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from benchmarks._table import Table
from benchmarks.accuracy.trials import PROBLEMS, save, trials

RUNS = 1000
LOWEST, HIGHEST = 0.91, 0.985
NOISES = ("gaussian", "laplace")
ESTIMATORS = {
    "efficient, one pass": {},
    "efficient, fit": {"whole": True},
    "ordinary": {"method": "ordinary"},
    "weighted": {"method": "weighted"},
}


def run(runs: int) -> Iterator[Table]:
    few = max(2 * runs // 5, 2)  # for all but the default estimator
    table = Table(
        "Coverage of the 95% intervals, in per cent",
        ["problem", "estimator", "noise", "runs", "lowest", "highest", "by parameter"],
        f"Target: {LOWEST:.0%} to {HIGHEST:.1%} for every parameter. The Monte-Carlo error is "
        f"{_error(runs):.1f} points for {runs:,} runs and {_error(few):.1f} for {few:,}. "
        'Every window is "auto".',
    )
    figure = Figure(figsize=(12, 7))
    for problem, axes in zip(list(PROBLEMS)[:4], figure.subplots(2, 2).flat, strict=True):
        for (at, (label, options)), (side, noise) in product(
            enumerate(ESTIMATORS.items()), enumerate(NOISES)
        ):
            count = few if options else runs
            rates = trials(problem, count, noise=noise, **options).covered.mean(axis=0)
            low, high, *each = (f"{100 * rate:.1f}" for rate in (min(rates), max(rates), *rates))
            met = min(rates) >= LOWEST and max(rates) <= HIGHEST
            table.add(problem, label, noise, count, low, high, " ".join(each), met=met)
            places = np.full(len(rates), at + 0.2 * side - 0.1)
            axes.plot(places, 100 * rates, f"C{side}o", label=None if at else noise)
        axes.axhspan(100 * LOWEST, 100 * HIGHEST, color="green", alpha=0.1, label="target")
        axes.set_xticks(range(len(ESTIMATORS)), ESTIMATORS)
        axes.set(title=problem, ylabel="coverage of each parameter, %")
        axes.legend()
    yield table
    save(figure, "coverage")


def _error(runs: int) -> float:
    return 100 * np.sqrt(0.95 * 0.05 / runs)
