"""`mdm fit`: the noise of one file, with no service."""

import argparse
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdm_core import EXPORT_FORMATS
from service.cli.arguments import add_file_options, add_model_options
from service.cli.errors import CommandError

if TYPE_CHECKING:
    from mdm_core import Counters, Estimate, Spec
    from service.cli.spool import Spool

_FORMATS = EXPORT_FORMATS
_PICTURES = (".png", ".svg", ".pdf")


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="estimate Q and R from a file",
        description="Estimate Q and R from a whole file. Example: mdm fit log.csv --preset level",
    )
    add_model_options(parser, required=True)
    add_file_options(parser)
    output = parser.add_argument_group("output")
    form = output.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print the estimate as JSON")
    form.add_argument("--export", metavar="FORMAT", choices=_FORMATS, help=", ".join(_FORMATS))
    output.add_argument(
        "--plot",
        metavar="IMAGE",
        nargs="?",
        const=Path("mdm-fit.png"),
        type=_picture,
        help="draw estimates over time and the Allan deviation (default: mdm-fit.png)",
    )
    parser.set_defaults(run=run)


def _picture(text: str) -> Path:
    path = Path(text)
    if path.suffix.lower() not in _PICTURES:
        raise argparse.ArgumentTypeError(f"{text} must end in {' or '.join(_PICTURES)}")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    return path


def run(args: argparse.Namespace) -> None:
    from mdm_core import analyze, fit_batches
    from service.cli.files import note, open_table, progress, requested_spec
    from service.cli.spool import Spool
    from service.readers.table import spec_for

    spec = requested_spec(args)
    with tempfile.TemporaryFile(prefix="mdm-fit-") as file, _explaining_the_wait():
        with open_table(args, spec) as table:
            spec = spec_for(spec, table)
            remarks = analyze(spec).notes  # refuses a bad spec before a long file is read
            spool = Spool(file, table.batches())
        for remark in remarks:
            note(remark)
        with progress("Fitting", unit=" passes") as bar:
            estimate, counters = fit_batches(spec, lambda: spool, on_pass=bar.update)
        if dropped := counters.duplicates + counters.late:
            note(
                f"{dropped:,} of {spool.rows:,} rows repeat a time or go back, and are left out. "
                "If the rows are evenly spaced under coarse stamps, give --dt S and no --time."
            )
        print(_result(args, spec, estimate, counters, spool))
        if args.plot:
            from service.cli.output.plot import draw

            draw(args.plot, spec, estimate, spool)
            note(f"The plot is in {args.plot}.")


@contextmanager
def _explaining_the_wait() -> Iterator[None]:
    """Compiling the kernels moves no progress bar, and would look like a hang."""
    from service.cli.files import note

    timer = threading.Timer(10, note, ["Still working. A first run compiles for about a minute."])
    if sys.stderr.isatty():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _result(
    args: argparse.Namespace,
    spec: "Spec",
    estimate: "Estimate",
    counters: "Counters",
    spool: "Spool",
) -> str:
    from mdm_core import export
    from service.cli.files import note
    from service.cli.output.summary import as_json, describe

    if args.json:
        return as_json(estimate)
    if args.export is None:
        return describe(estimate, counters)
    text = export(spec, estimate, args.export).text
    if args.export == "kalibr":
        _check_gravity(spool)
    for warning in estimate.warnings:
        note(f"warning {warning.code}: {warning.message}")
    return text.rstrip("\n")


def _check_gravity(spool: "Spool") -> None:
    """An accelerometer at rest shows its unit, and Kalibr would take g or counts for m/s²."""
    import numpy as np

    sizes = np.linalg.norm(next(iter(spool)).z[:, 3:], axis=1)
    sizes = sizes[~np.isnan(sizes)]
    size = float(np.median(sizes)) if len(sizes) else 0.0
    if 0.85 < size < 1.15 or size > 100:
        raise CommandError(
            f"The accelerometer reads {size:.4g} at rest, so it is not in m/s², which Kalibr "
            "needs. Convert the last three columns."
        )
