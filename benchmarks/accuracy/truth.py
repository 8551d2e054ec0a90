"""Real robots, a battery and IMUs: the filter from fit_nonlinear against the truth."""

import time
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.signal import lfilter

from benchmarks._table import Table
from benchmarks.accuracy import recorded
from benchmarks.accuracy.trials import progress
from mdm_core import fit, fit_nonlinear, run_filter

RUNS = 200  # of each simulated model. Under 10, the recordings are cut down to one
MOST_MEAN, MOST_RATIO, HONEST, MOST_NEEDLESS = 0.70, 1.15, (0.5, 2.5), 0.02


def searched(recording: recorded.Recording, starts: list[dict]) -> float:
    """The least error that the truth leads to, changing one variance at a time."""
    noises = len(starts[0]["Q"])

    def error(variances: np.ndarray) -> float:
        return recording.score(np.diag(variances[:noises]), np.diag(variances[noises:]))[0]

    best = min((np.append(one["Q"].diagonal(), one["R"].diagonal()) for one in starts), key=error)
    least = error(best)
    for step, i, sign in product((10.0, 3.0, 1.5), range(len(best)), (-1, 1)):
        while (
            found := error(tried := best * step ** (sign * np.eye(len(best))[i]))
        ) < 0.998 * least:
            best, least = tried, found
    return least


def on_recordings(names: tuple[str, ...]) -> Table:
    table = Table(
        "Error against the truth, over that of the hand values, and the NEES in brackets",
        ["record", "hand", "likelihood alone", "fit_nonlinear", "K", "CPU s", "with the truth"],
        f"The hand values' error is in m, % of charge or degrees. Targets: a geometric mean of at "
        f"most {MOST_MEAN}, none above {MOST_RATIO}, a median NEES from {HONEST[0]} to "
        f"{HONEST[1]}, and under 120 s for woods and 30 s for each other record.",
    )
    rows = []
    for name in names:
        recording, started = recorded.load(name), time.process_time()
        estimate = fit_nonlinear(**recording.given)
        seconds = time.process_time() - started
        plain = fit_nonlinear(**recording.given, thinning=1)
        tunings = [recording.given, plain.filter, estimate.filter]
        (hand, hand_nees), *scores = [recording.score(one["Q"], one["R"]) for one in tunings]
        (alone, alone_nees), (error, nees) = scores
        best = searched(recording, tunings) / hand
        rows.append([hand_nees, alone / hand, alone_nees, error / hand, nees, best])
        cells = _cells(hand, *rows[-1][:5])
        thinning = (estimate.pinned or {}).get("thinning", 1)
        met = error <= MOST_RATIO * hand and seconds < (120 if name == "woods" else 30)
        table.add(name, *cells, thinning, f"{seconds:.0f}", f"{best:.2f}", met=met)
    mean, median = np.exp(np.log(rows).mean(axis=0)), np.median(rows, axis=0)
    cells = _cells(1.0, median[0], mean[1], median[2], mean[3], median[4])
    met = mean[3] <= MOST_MEAN and HONEST[0] <= median[4] <= HONEST[1]
    table.add("geometric mean (median)", *cells, "", "", f"{mean[5]:.2f}", met=met)
    return table


def _cells(*figures: float) -> list[str]:
    pairs = zip(figures[::2], figures[1::2], strict=True)
    return [f"{error:.3g} ({nees:.3g})" for error, nees in pairs]


_LIFT = {"F": [[1, 0.1], [0, 1]], "G": [[0.005], [0.1]], "E": [[0.005], [0.1]], "H": [[1, 0]]}
MODELS = {  # with q and r
    "odometer": ({"F": [[1]], "G": [[0.1]], "E": [[0.1]], "H": [[1]]}, 0.1, 1.0),
    "odometer, fine sensor": ({"F": [[1]], "G": [[0.1]], "E": [[0.1]], "H": [[1]]}, 1.0, 1e-5),
    "accelerometer": (_LIFT, 0.25, 0.09),
    "plant": ({"F": [[0.8]], "G": [[0.1]], "E": [[0.1]], "H": [[1]]}, 0.1, 0.0025),
}


def simulate(name: str, seed: int, samples: int, lasting: float = 0.0) -> tuple[np.ndarray, ...]:
    """Return the states, the readings, and an input that was measured with the noise q.

    Args:
        lasting: the time constant of the readings' errors, in samples.
    """
    (model, q, r), rng = MODELS[name], np.random.default_rng(seed)
    F, G = np.array(model["F"]), np.ravel(model["G"])
    driving = lfilter([0.3], [1, -0.95], rng.normal(size=samples))
    x, states = np.zeros(len(F)), []
    for push in driving:
        states.append(x := F @ x + G * push)
    pole = np.exp(-1 / lasting) if lasting else 0.0
    errors = lfilter([(1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=samples))
    u = driving + q**0.5 * rng.normal(size=samples)
    return np.array(states), np.array(states)[:, 0] + r**0.5 * errors, u


def plain_error(spec: dict, noise: dict, states: np.ndarray, z: np.ndarray, u: np.ndarray) -> tuple:
    """The first state's RMS error and NEES, past the first tenth."""
    ran, late = run_filter(spec | {"outliers": "keep"}, z, u=u, **noise), slice(len(z) // 10, None)
    errors = (ran.filtered - states)[late, 0]
    return np.sqrt(np.mean(errors**2)), np.mean((errors / ran.filtered_std[late, 0]) ** 2)


def on_simulations(runs: int) -> Table:
    table = Table(
        "Thinning by fit on linear models with a measured input, 2,000 samples a record",
        ["model", "runs", "thinned when right", "errors that last 20 samples: K", "error", "NEES"],
        f"Target: under {MOST_NEEDLESS:.0%} of right models are thinned. The last three columns "
        "are medians of a tenth as many records, each beside the same fit with thinning off.",
    )
    for name, (model, _, _) in MODELS.items():
        spec, needless, rows = {"model": model}, 0, []
        for seed in progress(runs, name):
            _, z, u = simulate(name, seed, 2000)
            needless += fit(spec, z, u=u).pinned is not None
        for seed in range(max(runs // 10, 1)):
            record = simulate(name, seed, 2000, lasting=20)
            fits = [fit(spec | {"thinning": K}, record[1], u=record[2]) for K in (None, 1)]
            (error, nees), (off, off_nees) = (plain_error(spec, e.filter, *record) for e in fits)
            rows.append([(fits[0].pinned or {}).get("thinning", 1), error / off, nees, off_nees])
        K, ratio, nees, off_nees = np.median(rows, axis=0)
        cells = (
            f"{needless / runs:.1%}",
            f"{K:g}",
            f"× {ratio:.2f}",
            f"{nees:.2g} for {off_nees:.3g}",
        )
        table.add(name, runs, *cells, met=needless / runs < MOST_NEEDLESS)
    return table


def run(runs: int) -> Iterator[Table]:
    yield on_simulations(runs)
    if recorded.FOLDER.exists():
        yield on_recordings(recorded.NAMES if runs >= 10 else ("mrclam_6_4",))
    else:
        print(f"The recordings are not in {recorded.FOLDER}, so they are left out.\n")
