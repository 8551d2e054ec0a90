"""Contenders take turns, and each is given its least time of all rounds."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

ROOT = Path(__file__).parents[2]
MDM = "import sys; from service.cli import main; sys.exit(main())"


def least(rounds: int, label: str, *contenders: Callable[[], float]) -> list[float]:
    """For contenders that time themselves."""
    turns = tqdm(range(rounds), desc=label, leave=False, disable=None)
    return np.min([[contender() for contender in contenders] for _ in turns], axis=0).tolist()


def timed(job: Callable[[], object]) -> Callable[[], float]:
    """Return a contender that gives the job's CPU seconds."""

    def contender() -> float:
        started = time.process_time()
        job()
        return time.process_time() - started

    return contender


def race(rounds: int, label: str, *jobs: Callable[[], object]) -> list[float]:
    return least(rounds, label, *map(timed, jobs))


class Finished(NamedTuple):
    output: str
    elapsed: float
    cpu: float


def python(code: str, *arguments: object, tree: Path = ROOT, **environment: str) -> Finished:
    """Run a whole process, which imports the project from `tree`."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    before, started = sum(os.times()[2:4]), time.perf_counter()
    done = subprocess.run(
        command,
        cwd=tree,
        env=os.environ | environment,
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    )
    return Finished(done.stdout, time.perf_counter() - started, sum(os.times()[2:4]) - before)
