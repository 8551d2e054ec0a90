"""A tracker fed by "half_life": "auto" while its noise changes, beside adaptive filters."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from benchmarks._table import Table
from benchmarks.accuracy.rivals.adaptive import DT, kalman, sage_husa, variational_bayes
from benchmarks.accuracy.trials import one_pass, progress
from mdm_core import Estimator
from mdm_core.examples import level, simulate, tracker

RUNS = 20
STRETCH = 2000  # samples before the change, during it and after it
UNSCORED = 1000  # samples at the start
POLL = 10  # samples between two estimates
SPEC = {"model": {"preset": "constant_velocity", "dt": DT}}


class Change(NamedTuple):
    """q and r in the middle stretch; both are 1 in the other two."""

    q: float
    r: float
    target: float  # the most excess position error


CHANGES = {
    "r to 9": Change(1, 9, 0.03),
    "q to 9": Change(9, 1, 0.03),
    "q to 100": Change(100, 1, 0.09),
}
STEADY = {"tracker": tracker(DT, 1, 1, 3 * STRETCH), "level": level(0.01, 1, 3 * STRETCH)}
STEADY_TARGET = 1.3

_RATES = (0.001, 0.003, 0.01, 0.03, 0.1)
# A rate of 0 holds that noise at the truth, which only one who knew the change could choose.
RIVALS = {
    "Sage-Husa": (sage_husa, list(product((*_RATES, 0.0), (*_RATES, 0.0), (True, False)))),
    "variational Bayes": (
        variational_bayes,
        list(product((1.0, 2.0, 4.0, 8.0, 16.0, 1e9), (*_RATES, 0.0))),
    ),
}


class Record(NamedTuple):
    q: np.ndarray
    r: np.ndarray
    position: np.ndarray
    z: np.ndarray


@cache
def record(change: Change, seed: int) -> Record:
    rng = np.random.default_rng(seed)
    q, r = (np.repeat([1.0, middle, 1.0], STRETCH) for middle in change[:2])
    root = np.linalg.cholesky([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]])
    pushes = root @ rng.normal(size=(2, len(q))) * np.sqrt(q)
    velocity_before = np.cumsum(pushes[1]) - pushes[1]
    position = np.cumsum(DT * velocity_before + pushes[0])
    return Record(q, r, position, position + np.sqrt(r) * rng.normal(size=len(r)))


def served(z: np.ndarray, half_life: float | str) -> np.ndarray:
    """Return the q and r that a filter holds at each step, (2, N), from earlier samples only."""
    estimator, held = Estimator(SPEC | {"half_life": half_life}), np.ones((2, len(z)))
    for end in range(POLL, len(z), POLL):
        estimator.update(z[end - POLL : end])
        if end >= UNSCORED // 2 and (noise := estimator.estimate().filter):
            held[:, end:] = [[noise["Q"][1, 1] / DT], [noise["R"][0, 0]]]
    return held


def excess(change: Change, runs: int, track: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return by what share the RMS position error is above that of the filter told the truth."""
    squares = np.zeros(2)
    for seed in range(runs):
        q, r, position, z = record(change, seed)
        squares += ((np.array([track(z), kalman(z, q, r)]) - position)[:, UNSCORED:] ** 2).sum(1)
    return float(np.nan_to_num(np.sqrt(squares[0] / squares[1]) - 1, nan=np.inf))


def ours(change: Change, runs: int, half_life: float | str = "auto") -> float:
    return excess(change, runs, lambda z: kalman(z, *served(z, half_life)))


def rival(name: str, runs: int) -> np.ndarray:
    """Return the excess for each setting and change."""
    track, settings = RIVALS[name]
    return np.array(
        [
            [excess(c, runs, lambda z, s=settings[i]: track(z, *s)) for c in CHANGES.values()]
            for i in progress(len(settings), name)
        ]
    )


def steady(problem: str, runs: int) -> np.ndarray:
    """Return each parameter's squared error with "auto", over that without forgetting."""
    example, squares = STEADY[problem], np.zeros((2, 2))
    for seed in progress(runs, f"steady {problem}"):
        batch = simulate(example, seed)
        for row, extra in zip(squares, ({"half_life": "auto"}, {}), strict=True):
            values = [p.value for p in one_pass(example.spec | extra, **batch).parameters]
            row += (values - example.truth) ** 2
    return squares[0] / squares[1]


def run(runs: int) -> Iterator[Table]:
    table = Table(
        f"RMS position error above that of a filter told the truth, {runs:,} runs",
        ["filter", "setting", *CHANGES],
        f"A tracker at {1 / DT:g} Hz with q = r = 1. One of them steps up after {STRETCH:,} "
        f"samples and back after {STRETCH:,} more. mdm is asked every {POLL} samples. The rivals "
        "start from the truth, and their settings are chosen on the records that they are scored "
        "on. Sage-Husa's are its rates for Q and R, and whether it is the unbiased form. Those of "
        "variational Bayes are its confidence in the predicted covariance and its rate for R. "
        'Targets for "auto": ' + ", ".join(f"{c.target:.0%}" for c in CHANGES.values()) + ".",
    )

    def add(name: str, setting: str, figures: list[float], met: bool | None = None) -> None:
        table.add(name, setting, *(f"{figure:.1%}" for figure in figures), met=met)

    changes, ones = CHANGES.values(), np.ones(3 * STRETCH)
    auto = [ours(change, runs) for change in changes]
    add("mdm", '"auto"', auto, all(a <= c.target for a, c in zip(auto, changes, strict=True)))
    add("mdm", "half-life 100", [ours(change, runs, 100) for change in changes])
    for name, (_, settings) in RIVALS.items():
        found = rival(name, runs)
        best = found.mean(axis=1).argmin()
        add(name, f"best for all three: {settings[best]}", found[best])
        each = ", ".join(str(settings[i]) for i in found.argmin(axis=0))
        add(name, f"best for each: {each}", found.min(axis=0))
    add("never adapting", "", [excess(c, runs, lambda z: kalman(z, ones, ones)) for c in changes])
    yield table

    table = Table(
        f'Steady noise: squared error with "auto" over that without forgetting, {10 * runs:,} runs',
        ["problem", "q", "r"],
        f"Target: at most {STEADY_TARGET}.",
    )
    for problem in STEADY:
        ratios = steady(problem, 10 * runs)
        table.add(problem, *(f"{x:.2f}" for x in ratios), met=ratios.max() <= STEADY_TARGET)
    yield table
