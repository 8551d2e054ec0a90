"""What every user waits for, beside an earlier release."""

import compileall
import json
import os
import subprocess
import sys
from collections import defaultdict
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks._table import Table
from benchmarks.speed.timing import MDM, ROOT, Finished, least, python
from mdm_core.examples import simulate, tracker

TARGET = 1.15
_TURNS_PER_ROUND = 6
# The tree in which it starts supplies mdm_core, and this one the jobs.
_JOBS = f"""
import runpy, sys
sys.path.append({str(ROOT)!r})
runpy.run_module("benchmarks.speed.jobs", run_name="__main__")
"""


def against_release(rounds: int, release: Path) -> Table:
    table = Table(
        "Beside the earlier release",
        ["", "now", "then", "ratio", "target"],
        "The first two rows start from an empty cache, have one turn, and give elapsed time. The "
        "others give CPU time. In the library's, the ratio is the median over the pairs of turns.",
    )

    def add(label: str, now: float, then: float, ratio: float) -> None:
        table.add(label, now, then, f"{ratio:.2f}", f"≤ {TARGET}", met=ratio <= TARGET)

    trees = ROOT, release.resolve()
    for package in product(trees, ("mdm_core", "service")):
        compileall.compile_dir(Path(*package), quiet=1)  # as pip does, which a checkout may lack
    with TemporaryDirectory() as folder:
        np.savetxt(short := Path(folder, "short.csv"), simulate(tracker(0.1, 1, 9, 1000), 0)["z"])

        def run(tree: Path, *command: object, cache: str = "all") -> Finished:
            return python(*command, tree=tree, NUMBA_CACHE_DIR=str(Path(folder, cache, tree.name)))

        small_fit = MDM, "fit", short, "--preset", "constant_velocity", "--dt", 0.1
        warm_up = "import mdm_core; mdm_core.warm_up()"
        for label, turns, measure in (
            ("first mdm fit, s", 1, lambda tree: run(tree, *small_fit, cache="fit").elapsed),
            ("warm_up() in one process, s", 1, lambda tree: run(tree, warm_up).elapsed),
            ("warm mdm fit of 1,000 rows, s", 2 * rounds, lambda tree: run(tree, *small_fit).cpu),
        ):
            now, then = least(turns, label, *(lambda t=t, m=measure: float(m(t)) for t in trees))
            add(label, now, then, now / then)
        caches = [Path(folder, "all", tree.name) for tree in trees]
        pairs = defaultdict(list)
        for _ in range(rounds):  # in new processes, since one may be slow at a job for all its life
            with _worker(trees[0], caches[0]) as new, _worker(trees[1], caches[1]) as old:
                labels, _ = (json.loads(_ask(worker)) for worker in (new, old))
                for label, _ in product(labels, range(_TURNS_PER_ROUND)):
                    pairs[label].append([float(_ask(worker, label)) for worker in (new, old)])
    for label, turns in pairs.items():
        seconds = np.array(turns)
        add(f"{label}, ms", *1e3 * seconds.min(axis=0), np.median(np.divide(*seconds.T)))
    return table


def _worker(tree: Path, cache: Path) -> subprocess.Popen[str]:
    """The machine's speed changes from second to second, so both stay ready to take turns."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "OPENBLAS_NUM_THREADS": "1"}
    command, pipe = [sys.executable, "-c", _JOBS], subprocess.PIPE
    worker = subprocess.Popen(
        command, cwd=tree, env=environment, stdin=pipe, stdout=pipe, text=True
    )
    if hasattr(os, "sched_setaffinity"):  # and it differs from core to core
        os.sched_setaffinity(worker.pid, {max(os.sched_getaffinity(0))})
    return worker


def _ask(worker: subprocess.Popen[str], job: str | None = None) -> str:
    assert worker.stdin and worker.stdout
    if job:
        print(job, file=worker.stdin, flush=True)
    return worker.stdout.readline()
