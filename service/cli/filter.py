"""`mdm filter`: fit a file, run the filter that comes of it, and write the states."""

import argparse
from pathlib import Path
from typing import Any

from service.cli.arguments import add_file_options, add_model_options, add_plot_option, new_file
from service.cli.fit import little_garbage
from service.readers.specs import split_list


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "filter",
        help="filter and smooth a file",
        description="Fit a file, then filter and smooth it. "
        "Example: mdm filter log.csv --output smooth.csv",
    )
    add_model_options(parser, default="the preset auto")
    add_file_options(parser)
    output = parser.add_argument_group("output")
    output.add_argument(
        "--output", metavar="FILE", type=new_file, help="write the states as CSV; - for stdout"
    )
    output.add_argument(
        "--truth",
        metavar="A,B",
        type=split_list,
        default=(),
        help="columns of true values, one for each channel or each state, to score against",
    )
    output.add_argument("--json", action="store_true", help="print the estimate and scores as JSON")
    add_plot_option(output, Path("mdm-filter.png"), "the readings and the smoothed signal")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    with little_garbage():
        from service.cli.work.filtering import filter_file

        filter_file(args)
