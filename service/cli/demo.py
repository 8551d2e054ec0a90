"""`mdm demo`: the service, fed with simulated streams whose true noise is known."""

import argparse
import os
import threading
from typing import Any

from service.cli import serve
from service.cli.errors import CommandError


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="run the service on the paper's examples",
        description="Start the service, stream the paper's three examples and two simulated "
        "sensors into it, print the estimates beside the truth, and keep feeding the dashboard "
        "until Ctrl-C.",
    )
    serve.add_options(parser)
    parser.set_defaults(run=run, log_level=os.environ.get("MDM_LOG_LEVEL", "warning"))


def run(args: argparse.Namespace) -> None:
    from service.cli.work.demo_streams import show
    from service.settings import SettingsError

    settings = serve.settings_from(args)
    try:
        tokens = settings.read_tokens()
    except SettingsError as error:
        raise CommandError(str(error)) from None
    token = next((secret for secret, right in tokens.items() if right == "admin"), None)
    if tokens and token is None:
        raise CommandError("The demo replaces its streams, which needs an admin token. Add one.")
    print("Starting the service. The first start compiles for up to a minute.", flush=True)
    stop = threading.Event()
    try:
        serve.serve(settings, lambda url: show(url, token, stop))
    finally:
        stop.set()
