"""Mean squared error over the Cramér-Rao bound: default settings, one pass, and statsmodels."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from benchmarks._table import Table
from benchmarks.accuracy.trials import PROBLEMS, bound, over_bound, progress, save, trials
from mdm_core.examples import simulate
from tests.support.baselines import statsmodels_fit

RUNS = 1000
TARGETS = dict(zip(PROBLEMS, [1.25, 1.25, 1.25, 1.4, 1.4, 2.0], strict=True))


def run(runs: int) -> Iterator[Table]:
    few = max(runs // 20, 2)
    table = Table(
        "Mean squared error of the raw α, as a multiple of the bound",
        ["problem", "", "bound", "one pass", "target", "one pass*", "fit*", "statsmodels*"],
        f"{runs:,} records each, which leaves a Monte-Carlo error of {np.sqrt(2 / runs):.0%}. "
        f"* The first {few} only, as statsmodels is slow: compare these columns with one another. "
        "statsmodels searches from the truth, on rescaled data and the observable states alone; "
        "a very large noise stands in for the unknown input. It keeps variances from going "
        "negative, which the raw α does not.",
    )
    figure = Figure(figsize=(12, 7))
    for (problem, target), axes in zip(TARGETS.items(), figure.subplots(2, 3).flat, strict=True):
        example, found = PROBLEMS[problem], trials(problem, runs)
        seeds = progress(few, f"{problem}, statsmodels")
        theirs = np.array([statsmodels_fit(example, simulate(example, seed)) for seed in seeds])
        estimates = found.raw, found.raw[:few], trials(problem, few, whole=True).raw, theirs
        ratios = np.array([over_bound(problem, each) for each in estimates])
        for name, least, (ours, *rest) in zip(found.names, bound(problem), ratios.T, strict=True):
            others = (f"{ratio:.2f}" for ratio in rest)
            table.add(problem, name, least, f"{ours:.2f}", target, *others, met=ours <= target)
        _draw(axes, problem, found.raw, found.names, int(ratios[0].argmax()))
    yield table
    save(figure, "efficiency")


def _draw(axes, problem: str, raw: np.ndarray, names: list[str], worst: int) -> None:
    errors = (raw[:, worst] - PROBLEMS[problem].truth[worst]) / np.sqrt(bound(problem)[worst])
    axes.hist(errors, bins=40, density=True, label="one pass")
    grid = np.linspace(-4, 4, 100)
    axes.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), label="at the bound")
    axes.set(title=f"{problem}: {names[worst]}", xlabel="error / √bound, worst parameter")
    axes.legend()
