"""The options that `mdm fit` and `mdm push` share: the model, and how to read the file."""

import argparse


def add_model_options(parser: argparse.ArgumentParser, *, required: bool) -> None:
    group = parser.add_argument_group("model", "These options override the spec file.")
    source = group.add_mutually_exclusive_group(required=required)
    source.add_argument("--spec", metavar="FILE", help="a spec in JSON")
    source.add_argument(
        "--preset",
        metavar="NAME",
        help="level, constant_velocity, constant_acceleration, clock, clock_ensemble or imu",
    )
    add = group.add_argument
    add("--dt", metavar="S", type=float, help="seconds a row; without --time, stamps are ignored")
    add("--method", metavar="M", help="efficient (default), ordinary or weighted")
    add("--window", metavar="L", type=_window, help="auto (default), unbounded or a number")
    add("--outliers", metavar="keep|reject", help="default: reject for efficient, else keep")
    add("--half-life", metavar="N", type=float, help="forget half of the past every N samples")
    add("--angles", metavar="A,B", type=_names, help="channels that wrap round")
    add("--angle-unit", metavar="rad|deg", help="of those channels and of a gyro (default: rad)")
    add("--correlation-time", metavar="S", type=float, help="add Gauss-Markov measurement noise")


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a text table, maybe gzipped; - for stdin")
    add = parser.add_argument_group(
        "file", "A column is a name, or a position counted from 1. The layout is detected."
    ).add_argument
    add("--columns", metavar="A,B", type=_names, help="channels (default: all but the time)")
    add("--inputs", metavar="A,B", type=_names, default=(), help="columns of the known input u")
    add("--time", metavar="COLUMN", help="time stamps (default: an obvious time column)")
    add("--time-unit", metavar="UNIT", help="of numeric stamps: s, ms, us, ns, min, h or d")
    add("--missing", metavar="CODE", action="append", default=[], help="means no reading; repeats")
    add("--delimiter", metavar="NAME", help="comma, semicolon, tab, pipe or space")
    add("--decimal", metavar="point|comma", help="the decimal mark")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd")
    add("--encoding", metavar="NAME", help="of a file that is neither UTF-8 nor UTF-16")
    add("--skip", metavar="N", type=int, default=0, help="ignore the first N lines")


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


def _window(text: str) -> int | str:
    return int(text) if text.isdecimal() else text
