"""Beside the fastest other ways to the same figures: R's KalmanLike, and allantools."""

import gzip
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks._table import Table
from benchmarks.accuracy.trials import one_pass
from benchmarks.speed.timing import MDM, least, python, timed
from mdm_core import fit
from mdm_core.examples import level, simulate, tracker

SAMPLES = 100_000
ALLANTOOLS = """
import sys, allantools, pandas
for _, column in pandas.read_csv(sys.argv[1]).items():
    allantools.oadev(column.to_numpy(), rate=100, data_type="freq", taus="octave")
"""


def _kalman_like(path: Path, states: int, dt: float, ratio: float) -> Callable[[], float]:
    def contender() -> float:
        script = Path(__file__).with_name("kalman_like.R")
        output = subprocess.check_output(["Rscript", script, path, str(states), str(dt)], text=True)
        seconds, found = map(float, output.split())
        if abs(found / ratio - 1) > 0.01:
            raise RuntimeError(f"R finds q/r = {found}, and fit {ratio}: not the same problem.")
        return seconds

    return contender


def _timed_as_r_is(job: Callable[[], object]) -> Callable[[], float]:
    """The mean of three calls, after one that is not timed."""

    def contender() -> float:
        job()
        return timed(lambda: [job() for _ in range(3)])() / 3

    return contender


def against_r(rounds: int) -> Table:
    table = Table(
        f"Beside R's KalmanLike under optimize, {SAMPLES:,} samples",
        ["", "ms", "R's ms", "speed, where R's is 1", "target", "aim"],
        "Ours include intervals and warnings. R gives q/r alone, and always has the clean record.",
    )
    if not shutil.which("Rscript"):
        return Table(table.title, table.header, "Skipped: R is not installed.")
    rng = np.random.default_rng(1)
    for name, states, dt, example in (
        ("level", 1, 1.0, level(0.0025, 1, SAMPLES)),
        ("tracker", 2, 0.1, tracker(0.1, 1, 9, SAMPLES)),
    ):
        spec, z = example.spec, simulate(example, 0)["z"]
        cases = {
            "one pass": (one_pass, spec, {"z": z}, 3, 10),
            "fit": (fit, spec, {"z": z}, 1.5, 5),
        }
        if name == "level":
            gappy = np.where(rng.random(z.shape) < 0.05, np.nan, z)
            jittered = np.arange(SAMPLES) + rng.uniform(-0.1, 0.1, SAMPLES)
            stamped = {"model": {"preset": "level"}}
            cases |= {
                "one pass, q = 0": (one_pass, spec, {"z": rng.normal(size=SAMPLES)}, 1, 3),
                "one pass, 5% missing": (one_pass, spec, {"z": gappy}, 1, 3),
                "one pass, jittered stamps": (one_pass, stamped, {"z": z, "t": jittered}, 1, 3),
                "one pass, half-life 200": (one_pass, spec | {"half_life": 200}, {"z": z}, 0.5, 2),
            }
        jobs = [
            _timed_as_r_is(partial(run, given, **batch)) for run, given, batch, *_ in cases.values()
        ]
        with TemporaryDirectory() as folder:
            z.tofile(path := Path(folder, "z"))
            peer = _kalman_like(path, states, dt, np.divide(*fit(spec, z).alpha))
            *ours, theirs = least(rounds, f"R, {name}", *jobs, peer)
        for (label, (*_, target, aim)), seconds in zip(cases.items(), ours, strict=True):
            cells = 1e3 * seconds, 1e3 * theirs, f"{theirs / seconds:.2f}", f"≥ {target}", aim
            table.add(f"{name}, {label}", *cells, met=theirs / seconds >= target)
    return table


def against_allantools(rounds: int, record: Path) -> Table:
    table = Table(
        "An IMU's record of 6 × 1,000,000 readings, as whole processes",
        ["", "elapsed s", "speed, where the peer's is 1", "target", "aim"],
    )
    if not (record.is_file() and find_spec("allantools") and find_spec("pandas")):
        table.note = f"Skipped: it needs allantools, pandas and {record.name} (see --imu)."
        return table
    options = "--preset", "imu", "--dt", 0.01, "--angle-unit", "deg", "--export", "kalibr"
    with TemporaryDirectory() as folder:
        (path := Path(folder, "imu.csv")).write_bytes(gzip.decompress(record.read_bytes()))
        guide, white, theirs = least(
            rounds,
            "allantools",
            lambda: python(MDM, "fit", path, *options, "--terms", "auto").elapsed,
            lambda: python(MDM, "fit", path, *options).elapsed,
            lambda: python(ALLANTOOLS, path).elapsed,
        )
    for label, ours in (("with --terms auto", guide), ("with no terms, iterated", white)):
        speed = theirs / ours
        table.add(
            f"mdm fit to kalibr, {label}", ours, f"{speed:.2f}", "≥ 0.5", 1.5, met=speed >= 0.5
        )
    table.add("pandas' read_csv and allantools' oadev", theirs, 1, "", "")
    return table
