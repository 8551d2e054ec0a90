"""One stream of 10 million samples per model, unobservable ones in turned coordinates too."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from benchmarks._table import Table
from benchmarks.accuracy.trials import PROBLEMS, progress, save
from mdm_core import Estimate, Estimator
from mdm_core.examples import Example, Simulator, clock_ensemble

RUNS = 100  # batches
PER_DOUBLING = 130  # bytes
BATCH = 100_000


def streams() -> dict[str, Example]:
    # From the paper's start the clocks' readings would outgrow the 16 digits of a float.
    clocks = replace(PROBLEMS["clocks"], start=0.0)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    # The readings are the same in any coordinates; only the estimator is given the turned model.
    turned = replace(clocks, spec=clock_ensemble(turn).spec)
    return PROBLEMS | {"clocks": clocks, "clocks, turned": turned}


def follow(
    example: Example, batches: int, size: int, label: str = ""
) -> list[tuple[Estimate, int]]:
    """Return the estimate and the state's size in bytes after each batch."""
    estimator, simulator = Estimator(example.spec | {"window": "unbounded"}), Simulator(example, 0)
    history = []
    for _ in progress(batches, label):
        estimator.update(**simulator.take(size))
        history.append((estimator.estimate(), len(estimator.to_bytes())))
    return history


def standard_errors_off(example: Example, estimate: Estimate) -> np.ndarray:
    return (estimate.alpha - example.truth) / np.sqrt(np.diag(estimate.covariance))


def run(runs: int) -> Iterator[Table]:
    batches = min(runs, RUNS)
    table = Table(
        f"One stream of {batches * BATCH:,} samples, unbounded window",
        ["problem", "worst error", "in standard errors", "bytes, first", "last", "warnings"],
        f"Target: every parameter within 4 standard errors. After the first {BATCH:,} samples the "
        f"state grows only by a preset's octave sums: {PER_DOUBLING} bytes for each doubling.",
    )
    figure = Figure(figsize=(9, 5))
    axes = figure.subplots()
    for problem, example in streams().items():
        estimates, sizes = zip(*follow(example, batches, BATCH, problem), strict=True)
        errors = [np.abs(estimate.alpha / example.truth - 1).max() for estimate in estimates]
        off = np.abs(standard_errors_off(example, estimates[-1])).max()
        codes = ", ".join(notice.code for notice in estimates[-1].warnings) or "none"
        cells = f"{errors[-1]:.2%}", f"{off:.1f}", sizes[0], sizes[-1], codes
        growth = PER_DOUBLING * (batches.bit_length() if estimates[-1].preset else 0)
        table.add(problem, *cells, met=off <= 4 and sizes[-1] <= sizes[0] + growth)
        style = "k:" if "turned" in problem else "-"  # it lies on the plain clocks' line
        axes.loglog([estimate.samples for estimate in estimates], errors, style, label=problem)
    axes.set(xlabel="samples", ylabel="relative error of the worst parameter")
    axes.legend()
    yield table
    save(figure, "soundness")
