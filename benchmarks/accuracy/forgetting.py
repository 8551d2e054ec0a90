"""How a stream with a half-life follows r from 1 to 9."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from benchmarks._table import Table
from benchmarks.accuracy.trials import progress, save
from mdm_core import Estimator
from mdm_core.examples import Simulator, level

RUNS = 200
BEFORE, AFTER = 10, 8  # half-lives
HALF_LIVES = (100, 1000)


def follow(method: str, half_life: int, runs: int) -> np.ndarray:
    """Return r and its interval at the rise and after each half-life, (runs, AFTER + 1, 3)."""
    example, history = level(q=0.01, r=1), np.empty((runs, AFTER + 1, 3))
    for seed in progress(runs, f"{method}, half-life {half_life}"):
        estimator = Estimator(example.spec | {"method": method, "half_life": half_life})
        simulator = Simulator(example, seed)
        for at in range(AFTER + 1):
            r, count = (9, half_life) if at else (1, BEFORE * half_life)
            estimator.update(**simulator.take(count, np.array([0.01, r])))
            parameter = estimator.estimate().parameters[1]
            history[seed, at] = parameter.value, *parameter.interval
    return history


def run(runs: int) -> Iterator[Table]:
    table = Table(
        f"r four half-lives after it rose from 1 to 9, {runs:,} runs",
        [
            "method",
            "half-life",
            "mean",
            "runs within 20%",
            "covers before",
            f"covers {AFTER} after",
        ],
        "Target: a mean within 20% of 9. Exact forgetting gives 8.5. The last columns are the "
        f"coverage of r's interval just before the rise and {AFTER} half-lives after it.",
    )
    figure = Figure(figsize=(11, 7))
    cases = product(("efficient", "ordinary"), HALF_LIVES)
    for (method, half_life), axes in zip(cases, figure.subplots(2, 2).flat, strict=True):
        value, low, high = follow(method, half_life, runs).T
        covers = [(low[at] <= r) & (r <= high[at]) for at, r in ((0, 1), (AFTER, 9))]
        shares = (f"{np.mean(each):.1%}" for each in (np.abs(value[4] / 9 - 1) <= 0.2, *covers))
        mean = value[4].mean()
        table.add(method, half_life, f"{mean:.2f}", *shares, met=abs(mean / 9 - 1) <= 0.2)
        lives = np.arange(AFTER + 1)
        axes.plot(lives, value.mean(axis=1), "o-", label="mean")
        axes.fill_between(
            lives, *np.quantile(value, [0.05, 0.95], 1), alpha=0.2, label="90% of runs"
        )
        axes.plot(lives, 9 - 8 * 0.5**lives, "k:", label="exact forgetting")
        axes.set(title=f"{method}, half-life {half_life}", xlabel="half-lives", ylabel="r")
        axes.legend()
    yield table
    save(figure, "forgetting")
