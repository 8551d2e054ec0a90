"""Coloured noise: warnings, the choice of terms, their error and intervals, and real sensors."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import allantools
import numpy as np

from benchmarks._table import Table
from benchmarks.accuracy.coverage import HIGHEST, LOWEST
from benchmarks.accuracy.trials import one_pass, progress
from mdm_core import Estimate, export, fit
from tests.support.coloured import SENSORS, Sensor

RUNS = 1000
MOST_ERROR = 1.3  # times the bound
MISLEADING = ("level, correlated", "level, flicker", "level, ramp", "gyro, low-pass")
BOUNDED = ("level", "tracker", "level, correlated", "tracker, correlated")

DATA = Path(__file__).parents[3] / "shared" / "data"
IMU = "adis16405_imu.csv.gz"
RECORDINGS = {
    IMU: {"model": {"preset": "imu", "dt": 0.01}, "angle_unit": "deg"},
    "mpu6050_gyro.csv.gz": {"model": {"preset": "level", "axes": 3, "dt": 0.01}},
    "tic_phase.txt": {"model": {"preset": "level", "dt": 1}},
    "ocxo_frequency.txt": {"model": {"preset": "level", "dt": 1}},
    "5071A_phase.txt.gz": {"model": {"preset": "clock", "dt": 1}},
}
CEILINGS = {"gyroscope": 1.6e-5, "accelerometer": 4.4e-4}  # of the IMU's walks, by its Allan curve


def run(runs: int) -> Iterator[Table]:
    few = max(runs // 10, 2)
    yield _misleading(few)
    yield _choice(few)
    yield _clean(max(runs // 4, 2))
    yield _efficiency(runs)
    if DATA.is_dir():
        yield from _recordings()


def estimates(sensor: str, runs: int, terms: str) -> list[Estimate]:
    """One pass with "none", the "true" or "auto" terms, or with the preset auto for "all"."""
    return [_estimate(sensor, seed, terms) for seed in progress(runs, f"{sensor}, {terms}")]


@cache  # the tables share their first records
def _estimate(sensor: str, seed: int, terms: str) -> Estimate:
    source = SENSORS[sensor]
    spec = source.spec(terms={"none": [], "true": source.terms}.get(terms, "auto"))
    if terms == "all":
        spec["model"]["preset"] = "auto"
    return one_pass(spec, z=source.record(seed))


def covers(estimate: Estimate, truth: dict[str, float]) -> list[bool]:
    found = {entry.name: entry.interval for entry in (*estimate.parameters, *estimate.means)}
    return [found[name][0] <= value <= found[name][1] for name, value in truth.items()]


def has_true_terms(estimate: Estimate, sensor: Sensor) -> bool:
    return estimate.pinned.get("terms", []) == sensor.terms


def is_mismatch(estimate: Estimate) -> bool:
    return any(notice.code == "model_mismatch" for notice in estimate.warnings)


def over_bound(sensor: Sensor, found: list[Estimate]) -> np.ndarray:
    truth = list(sensor.truth.values())
    errors = np.array([estimate.alpha[: len(truth)] for estimate in found]) - truth
    return (errors**2).mean(axis=0) / list(sensor.bound().values())


def _misleading(runs: int) -> Table:
    table = Table(
        "Noise that misleads a white model",
        ["record", "true q", "white: q", "warned", "auto: q", "covered", "warned"],
        f"{runs} records of 100,000 samples each. q is the median, and `covered` is the share of "
        "all true parameters within their intervals. Targets: `model_mismatch` in 90% with no "
        'terms; with "auto", 91% covered and under 2% warned.',
    )
    for name in MISLEADING:
        truth = SENSORS[name].truth
        white, auto = estimates(name, runs, "none"), estimates(name, runs, "auto")
        q = [float(np.median([e.parameters[0].value for e in found])) for found in (white, auto)]
        warned, still = (np.mean(list(map(is_mismatch, found))) for found in (white, auto))
        covered = np.mean([covers(estimate, truth) for estimate in auto])
        cells = truth["q"], q[0], f"{warned:.0%}", q[1], f"{covered:.1%}", f"{still:.0%}"
        table.add(name, *cells, met=warned >= 0.9 and covered >= LOWEST and still < 0.02)
    return table


def _choice(runs: int) -> Table:
    table = Table(
        "What auto chooses",
        ["record", "true terms", "true preset", "both, with the preset auto"],
        f"{runs} records each. Target: 90% in every column.",
    )
    for name, sensor in SENSORS.items():
        free = estimates(name, runs, "all")
        rates = (
            np.mean([has_true_terms(e, sensor) for e in estimates(name, runs, "auto")]),
            np.mean([e.preset == sensor.preset for e in free]),
            np.mean([e.preset == sensor.preset and has_true_terms(e, sensor) for e in free]),
        )
        table.add(name, *(f"{rate:.0%}" for rate in rates), met=min(rates) >= 0.9)
    return table


def _clean(runs: int) -> Table:
    table = Table(
        "Records with any warning, where the model is right",
        ["record", "terms", "warned"],
        f"{runs} records each. Target: under 2%.",
    )
    for name in BOUNDED:
        for terms in ("true", "auto"):
            rate = np.mean([bool(estimate.warnings) for estimate in estimates(name, runs, terms)])
            table.add(name, terms, f"{rate:.1%}", met=rate < 0.02)
    return table


def _efficiency(runs: int) -> Table:
    table = Table(
        "Error and coverage of estimates from the octave sums",
        ["record", "terms", "parameter", "squared error / bound", "covered"],
        f"{runs:,} records each, in one pass. The bound is Whittle's. Targets: {MOST_ERROR} at "
        f"most, and {LOWEST:.0%} to {HIGHEST:.1%}. The Monte-Carlo error of a ratio is "
        f'{np.sqrt(2 / runs):.0%} or more. White records have no term to name, so they use "auto": '
        "without terms a spec is estimated by the recursion, not from these sums.",
    )
    for name in BOUNDED:
        sensor = SENSORS[name]
        terms = "true" if sensor.terms else "auto"
        found = estimates(name, runs, terms)
        covered = np.mean([covers(estimate, sensor.truth) for estimate in found], axis=0)
        rows = zip(sensor.truth, over_bound(sensor, found), covered, strict=True)
        for parameter, ratio, rate in rows:
            met = ratio <= MOST_ERROR and LOWEST <= rate <= HIGHEST
            table.add(name, terms, parameter, f"{ratio:.2f}", f"{rate:.1%}", met=met)
    return table


@cache
def recording(name: str) -> tuple[np.ndarray, Estimate]:
    """The readings, and their fit under a spec that names no term."""
    options = {"delimiter": ",", "skiprows": 1} if ".csv" in name else {}
    z = np.loadtxt(DATA / name, ndmin=2, **options)
    z = z[:, 1:] if name.startswith("mpu") else z  # its first column is the time
    return z, fit(RECORDINGS[name], z)


def against_allantools(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The model's and the measured deviation over allantools', up to a twentieth of the record."""
    (z, estimate), model = recording(name), RECORDINGS[name]["model"]
    kind = "phase" if model["preset"] == "clock" else "freq"
    z = z[1:] if kind == "phase" else z - z[0]  # the caesium clock's first reading is a spike
    modelled, measured = [], []
    for readings, curve in zip(z.T, estimate.allan()["channels"], strict=True):
        tau = [tau for tau in curve["tau"] if tau <= len(z) * model["dt"] / 20]
        reference = allantools.oadev(readings, 1 / model["dt"], kind, np.array(tau))[1]
        modelled += list(curve["model"][: len(tau)] / reference)
        measured += list(curve["deviation"][: len(tau)] / reference)
    return np.array(modelled), np.array(measured)


def exported_walks() -> dict[str, float]:
    text = export(RECORDINGS[IMU], recording(IMU)[1], "kalibr").text
    return {
        sensor: float(re.search(rf"{sensor}_random_walk: (\S+)", text)[1]) for sensor in CEILINGS
    }


def _recordings() -> Iterator[Table]:
    table = Table(
        "Real recordings: Allan deviation over that of allantools",
        ["recording", "the model's", "the measured"],
        "The range over all channels and octaves, up to a twentieth of the record, against the "
        "fully overlapping estimate. Target: the model's within 1.5 times either way.",
    )
    for name in RECORDINGS:
        ratios = against_allantools(name)
        met = ratios[0].min() >= 1 / 1.5 and ratios[0].max() <= 1.5
        table.add(name, *(f"{each.min():.2f} to {each.max():.2f}" for each in ratios), met=met)
    yield table
    table = Table(
        "Random walks exported to Kalibr from the ADIS 16405",
        ["sensor", "exported", "ceiling"],
        "In SI units. Target: no more than twice the ceiling that the Allan curve sets.",
    )
    for sensor, walk in exported_walks().items():
        table.add(sensor, walk, CEILINGS[sensor], met=walk <= 2 * CEILINGS[sensor])
    yield table
