"""The paper's Tables I to III, beside its own figures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks._table import Table
from benchmarks.accuracy.rivals.belanger import belanger
from benchmarks.accuracy.trials import PROBLEMS, Trials, save, trials
from mdm_core.examples import simulate

RUNS = PAPER_RUNS = 10_000


class Published(NamedTuple):
    title: str
    problem: str
    method: str
    mean: list[float]
    variance: list[float]


TABLES = [
    Published(
        "Table I",
        "clocks",
        "ordinary",
        [6.028e-19, 4.979e-21, 2.001e-18, 2.998e-20, 7.011e-19, 4.003e-21, 7.992e-18, 0.997e-17],
        [9.785e-38, 2.543e-42, 1.701e-36, 1.830e-41, 2.369e-37, 2.670e-42, 2.485e-35, 4.091e-36],
    ),
    Published(
        "Table II",
        "unknown input",
        "ordinary",
        [1.001, 1.001, -0.998, 2.004, 1.987, 1.011],
        [0.135, 1.045, 0.057, 1.695, 1.574, 1.893],
    ),
    Published("Table III", "scalar LTV", "ordinary", [2.000, 0.999], [0.048, 0.015]),
    Published("Table III", "scalar LTV", "weighted", [1.992, 1.002], [0.033, 0.007]),
]
BELANGER = Published("Table III", "scalar LTV", "Bélanger", [2.001, 0.997], [0.042, 0.047])
# The paper does not say how it set the method. Each is a guess of q and r, lags, and weighting.
BELANGER_SETTINGS = [
    ((2, 1), 1, False),
    ((1, 1), 1, False),
    ((1, 10), 1, False),
    ((2, 1), 1, True),
    ((1, 10), 1, True),
    ((1, 10), 5, True),
]


def compare(published: Published, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return our mean less the paper's in Monte-Carlo errors, and our variance over its own."""
    raw = _trials(published, runs).raw
    variance = raw.var(axis=0, ddof=1)
    error = np.sqrt(variance / runs + np.array(published.variance) / PAPER_RUNS)
    return (raw.mean(axis=0) - published.mean) / error, variance / published.variance


def run(runs: int) -> Iterator[Table]:
    figure = Figure(figsize=(12, 7))
    for published, axes in zip(TABLES, figure.subplots(2, 2).flat, strict=True):
        example, found = PROBLEMS[published.problem], _trials(published, runs)
        title = f"{published.title}: {published.problem}, {published.method}, L = {example.window}"
        table = Table(
            f"{title}, {runs:,} runs",
            ["", "truth", "mean", "paper", "gap / error", "variance", "paper", "ratio", "reported"],
            "Targets: a gap between the means of at most 3 Monte-Carlo errors, and a ratio of at "
            "most 1.1. Reported is the mean of the variances that the estimates state.",
        )
        mean, variance = found.raw.mean(axis=0), found.raw.var(axis=0, ddof=1)
        gap, ratio = compare(published, runs)
        for i, name in enumerate(found.names):
            means = example.truth[i], mean[i], published.mean[i], f"{gap[i]:+.1f}"
            variances = variance[i], published.variance[i], f"{ratio[i]:.2f}"
            met = abs(gap[i]) <= 3 and ratio[i] <= 1.1
            table.add(name, *means, *variances, found.variance[:, i].mean(), met=met)
        yield table

        at = np.arange(len(mean))
        for label, shift, middle, spread in (
            ("mdm", -0.1, mean, variance),
            ("paper", 0.1, published.mean, published.variance),
        ):
            error = np.sqrt(spread) / np.abs(example.truth)
            axes.errorbar(at + shift, middle / example.truth, error, fmt="o", label=label)
        axes.axhline(1, color="grey", linewidth=0.8)
        axes.set_xticks(at, found.names, rotation=30, ha="right")
        axes.set(title=title, ylabel="mean ± standard deviation, over the truth")
        axes.legend()
    save(figure, "paper")
    yield _beside_belanger(runs)


def belanger_estimates(runs: int) -> np.ndarray:
    """Return q and r for each setting, on the records that our methods get."""
    records = [simulate(PROBLEMS[BELANGER.problem], seed) for seed in range(runs)]
    z = np.array([record["z"].ravel() for record in records])
    F, H, u = (records[0][name].ravel() for name in "FHu")
    return np.array([belanger(z, F, H, u, *setting) for setting in BELANGER_SETTINGS])


def _beside_belanger(runs: int) -> Table:
    table = Table(
        f"Table III: Bélanger's method beside ours on the same records, {runs:,} runs",
        ["method", "mean of q = 2", "mean of r = 1", "variance of q", "variance of r"],
        "Bélanger's method needs a guess of q and r for its filter. The paper does not give its "
        "own, nor its lags or weights.",
    )
    found = {
        f"Bélanger, guess {guess}, lags to {lags}, {'' if weighted else 'un'}weighted": raw
        for (guess, lags, weighted), raw in zip(
            BELANGER_SETTINGS, belanger_estimates(runs), strict=True
        )
    }
    found |= {f"{each.method}, L = 2": _trials(each, runs).raw for each in TABLES[2:]}
    found["efficient, one pass"] = trials(BELANGER.problem, runs).raw
    for printed in (BELANGER, *TABLES[2:]):
        table.add(f"{printed.method}, as printed", *printed.mean, *printed.variance)
    for name, raw in found.items():
        table.add(name, *raw.mean(axis=0), *raw.var(axis=0, ddof=1))
    return table


def _trials(published: Published, runs: int) -> Trials:
    window = PROBLEMS[published.problem].window
    return trials(published.problem, runs, published.method, window, whole=True)
