"""The options that the commands on a file share: the model, and how to read the file."""

import argparse
import os
from pathlib import Path
from typing import Any

from service.readers.specs import SPEC_OPTIONS, split_list

_PICTURES = (".png", ".svg", ".pdf")


def add_model_options(parser: argparse.ArgumentParser, default: str) -> None:
    group = parser.add_argument_group(
        "model", f"With neither --spec nor --preset: {default}. Options override a spec file."
    )
    source = group.add_mutually_exclusive_group()
    source.add_argument("--spec", metavar="FILE", help="a spec in JSON")
    source.add_argument(
        "--preset",
        metavar="NAME",
        help="auto, static, level, constant_velocity, constant_acceleration, clock, "
        "clock_ensemble or imu",
    )
    for name, option in SPEC_OPTIONS.items():
        flag = f"--{name.replace('_', '-')}"
        if option.metavar is None:
            group.add_argument(flag, action="store_const", const=True, help=option.help)
        else:
            group.add_argument(flag, metavar=option.metavar, help=option.help)


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a table, JSON, line protocol, plotter log, ROS bag, MCAP, ULog, ArduPilot, GPX, "
        "NMEA, Parquet, .xlsx, .npy or .mat file, maybe gzipped; - for stdin",
    )
    add = parser.add_argument_group(
        "file", "A column is a name, a field's path, or a position counted from 1."
    ).add_argument
    add("--topic", metavar="NAME", help="a log's topic, a workbook's sheet, or a variable")
    add(
        "--columns",
        metavar="A,B",
        type=split_list,
        help="channels (default: all but clocks, counters and constants)",
    )
    add(
        "--sigma",
        metavar="COLUMN",
        type=split_list,
        default=(),
        help="the sensor's accuracy figure",
    )
    add("--group-by", metavar="COLUMN", help="take each value of this column by itself")
    add("--track", metavar="COLUMN", help="labels of tracks, which share one Q and R")
    add("--scale", metavar="COLUMN", help="a size, with whose square Q and R grow")
    add("--inputs", metavar="A,B", type=split_list, default=(), help="columns of the known input u")
    add("--time", metavar="COLUMN", help="time stamps (default: an obvious time column)")
    add("--time-unit", metavar="UNIT", help="of numeric stamps: s, ms, us, ns, min, h, d or yr")
    add("--missing", metavar="CODE", action="append", default=[], help="means no reading; repeats")
    add("--delimiter", metavar="NAME", help="comma, semicolon, tab, pipe or space")
    add("--decimal", metavar="point|comma", help="the decimal mark")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd")
    add("--encoding", metavar="NAME", help="of a file that is neither UTF-8 nor UTF-16")
    add("--skip", metavar="N", type=int, default=0, help="ignore the first N lines")
    add("--salvage", action="store_true", help="read what is whole of a cut or damaged log")


def add_plot_option(group: Any, default: Path, what: str) -> None:
    group.add_argument(
        "--plot",
        metavar="IMAGE",
        nargs="?",
        const=default,
        type=_picture,
        help=f"draw {what} (default: {default})",
    )


def _picture(text: str) -> Path:
    if Path(text).suffix.lower() not in _PICTURES:
        raise argparse.ArgumentTypeError(f"{text} must end in {' or '.join(_PICTURES)}")
    return new_file(text)


def new_file(text: str) -> Path:
    """Checked at once, so that no long work is lost for want of a place to write to."""
    path = Path(text)
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is a folder; name a file")
    if text != "-" and not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"you may not write {text}; name another place")
    return path
