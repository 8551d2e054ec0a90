"""What every user waits for, beside an earlier release."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks._table import Table
from benchmarks.speed.timing import MDM, ROOT, Finished, least, python
from mdm_core.examples import simulate, tracker

TARGET = 1.15
SINGLE_UPDATES = """
import sys, time, mdm_core
readings, stamped = [float(line) for line in open(sys.argv[1])], sys.argv[2] == "True"
for _ in range(2):  # the first turn loads the kernels
    estimator = mdm_core.Estimator({"model": {"preset": "constant_velocity", "dt": 0.1}})
    started = time.process_time()
    for k, reading in enumerate(readings):
        estimator.update(reading, t=0.1 * k if stamped else None)
print(1e6 * (time.process_time() - started) / len(readings))
"""


def against_release(rounds: int, release: Path) -> Table:
    table = Table(
        "Beside the earlier release",
        ["", "now", "then", "ratio", "target"],
        "The first two rows start from an empty cache, have one turn, and give elapsed time. The "
        "others give CPU time.",
    )
    z = simulate(tracker(0.1, 1, 9, 10_000), 0)["z"]
    with TemporaryDirectory() as folder:
        np.savetxt(long := Path(folder, "long.csv"), z)
        np.savetxt(short := Path(folder, "short.csv"), z[:1000])

        def run(tree: Path, *command: object, cache: str = "all") -> Finished:
            return python(*command, tree=tree, NUMBA_CACHE_DIR=str(Path(folder, cache, tree.name)))

        small_fit = MDM, "fit", short, "--preset", "constant_velocity", "--dt", 0.1
        warm_up = "import mdm_core; mdm_core.warm_up()"
        for label, turns, measure in (
            ("first mdm fit, s", 1, lambda tree: run(tree, *small_fit, cache="fit").elapsed),
            ("warm_up() in one process, s", 1, lambda tree: run(tree, warm_up).elapsed),
            ("warm mdm fit of 1,000 rows, s", rounds + 1, lambda tree: run(tree, *small_fit).cpu),
            (
                "single update, µs",
                rounds,
                lambda tree: run(tree, SINGLE_UPDATES, long, False).output,
            ),
            ("with a stamp, µs", rounds, lambda tree: run(tree, SINGLE_UPDATES, long, True).output),
        ):
            trees = ROOT, release.resolve()
            now, then = least(turns, label, *(lambda t=t, m=measure: float(m(t)) for t in trees))
            table.add(
                label, now, then, f"{now / then:.2f}", f"≤ {TARGET}", met=now <= TARGET * then
            )
    return table
