"""The problems, and repeated estimates on their seeded records."""

import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from mdm_core import Estimate, Estimator, examples, fit
from tests.support.baselines import variance_bound

PROBLEMS = {
    "clocks": examples.clock_ensemble(),
    "unknown input": examples.unknown_input(),
    "scalar LTV": examples.scalar_ltv(),
    "tracker 10 Hz": examples.tracker(dt=0.1, q=1, r=9, samples=5_000),
    "tracker 100 Hz": examples.tracker(dt=0.01, q=1, r=1, samples=20_000),
    "level 1e-4": examples.level(q=1e-4, r=1, samples=10_000),
}
OUT = Path(__file__).parent.parent / "out"


class Trials(NamedTuple):
    """One estimator on the records with seeds 0 to runs − 1."""

    names: list[str]
    raw: np.ndarray  # (runs, p)
    variance: np.ndarray  # (runs, p), as each estimate reports it
    covered: np.ndarray  # (runs, p), the interval holds the truth
    warnings: list[set[str]]
    seconds: float  # of CPU time per record


def progress(runs: int, label: str) -> Iterable[int]:
    return tqdm(range(runs), desc=label, leave=False, disable=None)


def one_pass(spec: dict, **batch: object) -> Estimate:
    """Estimate as a stream does."""
    estimator = Estimator(spec)
    estimator.update(**batch)
    return estimator.estimate()


def trials(
    problem: str,
    runs: int,
    method: str = "efficient",
    window: int | str = "auto",
    noise: examples.Noise = "gaussian",
    whole: bool = False,
) -> Trials:
    """Estimate in one pass, or with `fit` if `whole` or if the method has no stream."""
    return _trials(problem, runs, method, window, noise, whole)


@cache  # sections share what they have in common
def _trials(
    problem: str, runs: int, method: str, window: int | str, noise: examples.Noise, whole: bool
) -> Trials:
    example = PROBLEMS[problem]
    spec = example.spec | {"method": method, "window": window}
    estimate = fit if whole or method == "weighted" else one_pass
    estimate(spec, **examples.simulate(example, runs))  # compiles, and fills caches
    results, seconds = [], 0.0
    for seed in progress(runs, f"{problem}, {method}, {noise}"):
        batch = examples.simulate(example, seed, noise)
        started = time.process_time()
        results.append(estimate(spec, **batch))
        seconds += time.process_time() - started
    intervals = np.array([[p.interval or (np.nan,) * 2 for p in r.parameters] for r in results])
    return Trials(
        [parameter.name for parameter in results[0].parameters],
        np.array([result.alpha for result in results]),
        np.array([np.diag(result.covariance) for result in results]),
        (intervals[..., 0] <= example.truth) & (example.truth <= intervals[..., 1]),
        [{notice.code for notice in result.warnings} for result in results],
        seconds / runs,
    )


@cache
def bound(problem: str) -> np.ndarray:
    return variance_bound(PROBLEMS[problem])


def over_bound(problem: str, estimates: np.ndarray) -> np.ndarray:
    """Each parameter's mean squared error, as a multiple of the Cramér-Rao bound."""
    return ((estimates - PROBLEMS[problem].truth) ** 2).mean(axis=0) / bound(problem)


def save(figure: Figure, name: str) -> None:
    OUT.mkdir(exist_ok=True)
    figure.set_layout_engine("constrained")
    figure.savefig(OUT / f"{name}.png", dpi=110)
