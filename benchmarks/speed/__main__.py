"""Speed and memory, as ratios from one run. The exit status is 1 on a miss."""

import argparse
import sys
from pathlib import Path

from benchmarks.speed import library, peers, streams
from benchmarks.speed.release import against_release
from benchmarks.speed.timing import ROOT
from mdm_core import warm_up

SECTIONS = {
    "r": lambda given: peers.against_r(given.rounds),
    "allantools": lambda given: peers.against_allantools(given.rounds, given.imu),
    "statsmodels": lambda given: library.against_statsmodels(given.rounds),
    "filterpy": lambda given: library.against_filterpy(given.rounds),
    "scaling": lambda given: library.scaling(given.rounds),
    "memory": lambda _: library.memory(),
    "large": lambda given: library.large_model(given.rounds),
    "boundary": lambda given: library.boundary_fit(given.rounds),
    "lateness": lambda given: streams.lateness(given.rounds),
    "gaps": lambda given: streams.gaps(given.rounds),
    "polls": lambda given: streams.polls(given.rounds),
    "release": lambda given: against_release(given.rounds, given.release),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default all)")
    parser.add_argument("--rounds", type=int, default=5, help="turns per contender (default 5)")
    parser.add_argument(
        "--release", type=Path, help="an earlier release, from pip install --target"
    )
    imu = ROOT.parent / "shared" / "data" / "adis16405_imu.csv.gz"
    parser.add_argument("--imu", type=Path, default=imu, help=f"the record {imu.name}")
    given = parser.parse_args()
    given.rounds = max(given.rounds, 1)
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"no section is named {', '.join(sorted(unknown))}")
    if "release" in given.sections and not given.release:
        parser.error("the section release needs --release")
    if given.release and not any(given.release.glob("mdm*.dist-info")):
        parser.error(f"--release: no release is installed in {given.release}")
    warm_up()
    misses = 0
    for name in given.sections or [name for name in SECTIONS if name != "release" or given.release]:
        table = SECTIONS[name](given)
        print(table, flush=True)
        misses += table.misses
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
