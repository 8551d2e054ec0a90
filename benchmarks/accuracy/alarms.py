"""How often each warning is raised when it should be, and on clean data."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks._table import Table
from benchmarks.accuracy.trials import PROBLEMS, one_pass, progress, trials
from mdm_core import fit
from mdm_core.examples import level
from tests.support import random_models

RUNS = 1000
SAMPLES = 2000
FALSE_ALARMS = 0.02


class Fault(NamedTuple):
    """A change to a clean record: a level with q = 0.01, seen in white noise with r = 1."""

    code: str
    label: str
    batch: Callable[[np.ndarray, np.ndarray, np.random.Generator], dict]  # from level and noise
    settings: dict | None = None


def _clean(x, v, rng):
    return {"z": x + v}


def _correlated(coefficient: float):
    return lambda x, v, rng: {"z": x + lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], v)}


def _spike(size: float):
    return lambda x, v, rng: {"z": x + v + size * (np.arange(SAMPLES) == rng.integers(SAMPLES))}


def _rounded(step: float):
    return lambda x, v, rng: {"z": np.round((x + v) / step) * step}


def _risen(r: float):
    return lambda x, v, rng: {"z": x + v * np.repeat([1, np.sqrt(r)], SAMPLES // 2)}


def _stamped(shift: Callable[[np.ndarray], np.ndarray]):
    return lambda x, v, rng: {"z": x + v, "t": 1.7e9 + shift(np.arange(SAMPLES))}


FAULTS = [
    Fault("window_too_short", "efficient, window 4", _clean, {"window": 4}),
    Fault("window_too_short", "ordinary, window 3", _clean, {"method": "ordinary", "window": 3}),
    Fault("at_boundary", "q = 0", lambda x, v, rng: {"z": v}),
    Fault("model_mismatch", "AR(1) noise, 0.9", _correlated(0.9)),
    Fault("model_mismatch", "AR(1) noise, 0.5", _correlated(0.5)),
    Fault("model_mismatch", "AR(1) noise, 0.2", _correlated(0.2)),
    Fault("non_gaussian", "Laplace", lambda x, v, rng: {"z": x + rng.laplace(size=SAMPLES)}),
    Fault("non_gaussian", "uniform", lambda x, v, rng: {"z": x + rng.uniform(-2, 2, SAMPLES)}),
    Fault("outliers", "one spike of 1,000 σ", _spike(1000)),
    Fault("outliers", "one spike of 15 σ", _spike(15)),
    Fault("stuck_values", "each held for 4", lambda x, v, rng: {"z": (x + v)[::4].repeat(4)}),
    Fault("stuck_values", "always 23", lambda x, v, rng: {"z": np.full(SAMPLES, 23.0)}),
    Fault("quantized", "steps of 3 σ", _rounded(3)),
    Fault("quantized", "steps of 5 σ", _rounded(5)),
    Fault("noise_changed", "r from 1 to 9 half way", _risen(9)),
    Fault("noise_changed", "r from 1 to 2 half way", _risen(2)),
    Fault("time_jump", "one stamp 22 h ahead", _stamped(lambda k: k + 22 * 3600 * (k == 1000))),
    Fault("time_jump", "clock reset to 0", _stamped(lambda k: k - (1.7e9 + 1000) * (k >= 1000))),
]


def _random(kind: str):
    def record(seed: int) -> tuple[dict, dict]:
        return random_models.problem(kind, seed, SAMPLES // 2)[:2]

    return record


def _walks(spec: dict, channels: int, q: float, offset: float = 0.0):
    """Channels that see one walk if they have offsets, and otherwise a walk each."""

    def record(seed: int) -> tuple[dict, dict]:
        rng, shape = np.random.default_rng(seed), (2 * SAMPLES, channels)
        x = np.sqrt(q) * rng.normal(size=(shape[0], 1) if offset else shape).cumsum(axis=0)
        return spec, {"z": x + offset * np.arange(channels) + rng.normal(size=shape)}

    return record


_LEVEL, _THREE = {"model": {"preset": "level"}}, {"model": {"F": [[1]], "H": [[1]] * 3}}
RIGHT_MODELS = {
    **{f"random, {kind.replace('_', ' ')}": _random(kind) for kind in random_models.KINDS},
    "three sensors with offsets": _walks(_THREE | {"terms": ["offset"]}, 3, 0.01, offset=5),
    "eight levels": _walks({"model": {"preset": "level", "axes": 8}}, 8, 0.01),
    "static": _walks({"model": {"preset": "static"}}, 1, 0),
    "level, q = 0": _walks(_LEVEL, 1, 0),
    "level, q = 0, half-life 200": _walks(_LEVEL | {"half_life": 200}, 1, 0),
    "level, half-life 200": _walks(_LEVEL | {"half_life": 200}, 1, 0.01),
    "level, half-life auto": _walks(_LEVEL | {"half_life": "auto"}, 1, 0.01),
}


def _right_models(runs: int) -> Table:
    table = Table(
        f"Warnings on {runs:,} clean records of other right models, at_boundary left out",
        ["model", "one pass", "fit", "most often"],
        f"Target: under {FALSE_ALARMS:.0%}. A random model is drawn anew for each record.",
    )
    for label, record in RIGHT_MODELS.items():
        found: tuple[list[set[str]], ...] = ([], [])
        for seed in progress(runs, label):
            spec, batch = record(seed)
            for codes, method in zip(found, (one_pass, fit), strict=True):
                codes.append({w.code for w in method(spec, **batch).warnings} - {"at_boundary"})
        shares = [np.mean([bool(codes) for codes in each]) for each in found]
        usual = Counter(code for each in found for codes in each for code in codes).most_common(1)
        cells = *(f"{share:.1%}" for share in shares), usual[0][0] if usual else ""
        table.add(label, *cells, met=max(shares) < FALSE_ALARMS)
    return table


def raised(fault: Fault, runs: int) -> list[set[str]]:
    """Return the codes of the warnings on each faulty record."""
    spec, codes = level(0.01, 1).spec | (fault.settings or {}), []
    for seed in progress(runs, fault.label):
        rng = np.random.default_rng(seed)
        x, v = np.cumsum(0.1 * rng.normal(size=SAMPLES)), rng.normal(size=SAMPLES)
        codes.append({notice.code for notice in one_pass(spec, **fault.batch(x, v, rng)).warnings})
    return codes


def rate(warnings: list[set[str]], *codes: str) -> float:
    """The share of records that have any of the codes."""
    return float(np.mean([not found.isdisjoint(codes) for found in warnings]))


def run(runs: int) -> Iterator[Table]:
    codes = list(dict.fromkeys(fault.code for fault in FAULTS))
    few = max(runs // 5, 2)
    detected = Table(
        f"Detection, on {few:,} records of a level with q/r = 0.01 and {SAMPLES:,} samples",
        ["warning", "fault", "raised", "any warning"],
        "With a true q of 0, the raw estimate is positive in a good share of records, and then "
        "nothing is constrained.",
    )
    for fault in FAULTS:
        found = raised(fault, few)
        shares = rate(found, fault.code), rate(found, *codes)
        detected.add(fault.code, fault.label, *(f"{share:.1%}" for share in shares))
    yield detected

    clean = {problem: trials(problem, runs).warnings for problem in PROBLEMS}
    clean["level, stamped"] = raised(Fault("", "clean", _stamped(lambda k: k)), runs)
    false = Table(
        f"Warnings on {runs:,} clean records of each problem, default settings",
        ["warning", *clean],
        f"Target: under {FALSE_ALARMS:.0%}. at_boundary has none: it states that the raw estimate "
        "was constrained, which is as true of clean data.",
    )
    alarms = [code for code in codes if code != "at_boundary"]
    for label, group in (
        {code: [code] for code in codes} | {"any but at_boundary": alarms}
    ).items():
        shares = [rate(found, *group) for found in clean.values()]
        met = None if label == "at_boundary" else max(shares) < FALSE_ALARMS
        false.add(label, *(f"{share:.1%}" for share in shares), met=met)
    yield false
    yield _right_models(runs // 2)
