"""Run the accuracy benchmark. The exit status is 1 if a target is missed."""

import argparse
import sys

from benchmarks.accuracy import (
    adapting,
    alarms,
    coverage,
    efficiency,
    exported,
    filters,
    forgetting,
    paper,
    plain,
    shapes,
    soundness,
    terms,
    tracks,
    truth,
    windows,
)

SECTIONS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        paper,
        efficiency,
        coverage,
        windows,
        soundness,
        alarms,
        terms,
        exported,
        forgetting,
        adapting,
        filters,
        tracks,
        truth,
        plain,
        shapes,
    )
}


def main() -> int:
    listing = (f"  {name:11} {module.__doc__.splitlines()[0]}" for name, module in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy",
        description="Measure accuracy on seeded simulations. Plots go to benchmarks/out/.",
        epilog="sections:\n" + "\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="default: all")
    parser.add_argument("--runs", type=int, help="records per case; default: each section's own")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(sorted(unknown))}; choose from {', '.join(SECTIONS)}")
    if options.runs is not None and options.runs < 2:
        parser.error("--runs must be at least 2, to give a variance")

    misses = 0
    for name in options.sections or SECTIONS:
        for table in SECTIONS[name].run(options.runs or SECTIONS[name].RUNS):
            print(table, flush=True)
            misses += table.misses
    print(f"{misses} row(s) missed their target." if misses else "Every target was met.")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
