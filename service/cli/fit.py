"""`mdm fit`: the noise of one file, with no service."""

import argparse
import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mdm_core import EXPORT_FORMATS
from service.cli.arguments import add_file_options, add_model_options, add_plot_option


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="estimate Q and R from a file",
        description="Estimate Q and R from a whole file. Example: mdm fit log.csv",
    )
    add_model_options(parser, default="the preset auto")
    add_file_options(parser)
    output = parser.add_argument_group("output")
    form = output.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print the estimate as JSON")
    form.add_argument(
        "--export", metavar="FORMAT", choices=EXPORT_FORMATS, help=", ".join(EXPORT_FORMATS)
    )
    add_plot_option(output, Path("mdm-fit.png"), "the smoothed signal, and how well the model fits")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    with little_garbage():
        from service.cli.work.fitting import fit_file

        fit_file(args)


@contextmanager
def little_garbage() -> Iterator[None]:
    """Loading numba and SciPy makes many objects and no garbage. Searching them for some, then and
    again at exit, would take a good part of a short fit."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
