"""`mdm push`: send a file to a stream, in such a way that sending it again changes nothing."""

import argparse
import os
from typing import Any

from service.cli.arguments import add_file_options, add_model_options

_DEFAULT_URL = "http://127.0.0.1:8000"


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "push",
        help="send a file to a running service",
        description="Send a file to a stream, creating the stream if need be. After an "
        "interruption, run the same command again. A token is read from MDM_TOKEN.",
    )
    parser.add_argument(
        "--stream",
        metavar="ID",
        required=True,
        help="the stream to add to; with --group-by, ID-VALUE",
    )
    parser.add_argument(
        "--url",
        default=os.environ.get("MDM_URL") or _DEFAULT_URL,
        help=f"the service (default: MDM_URL, or {_DEFAULT_URL})",
    )
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--append", action="store_true", help="a file without times follows the stream's samples"
    )
    start.add_argument(
        "--seq", metavar="N", type=int, help="the number of its first row instead (default: 0)"
    )
    parser.add_argument("--json", action="store_true", help="print the estimate as JSON")
    add_model_options(parser, default="the stream's spec")
    add_file_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from mdm_client import AuthError, Client
    from service.cli.errors import CommandError
    from service.cli.work.pushing import push_file

    try:
        with Client(args.url, token=os.environ.get("MDM_TOKEN") or None, timeout=120) as client:
            push_file(client, args)
    except AuthError as error:
        raise CommandError(f"{error} Put a token with write rights in MDM_TOKEN.") from None
