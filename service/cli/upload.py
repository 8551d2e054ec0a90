"""The work of `mdm push`: agree with the stream on a spec, then send the rows.

Rows with times are sent without numbers, so that the stream tells old from new by the clock and a
later file simply continues it. Other rows are numbered by their place in the file.
"""

import argparse
from dataclasses import dataclass
from typing import Any

from mdm_client import Client, LimitError, NotFoundError
from mdm_core import Batch, Counters, Spec
from service.cli.errors import CommandError
from service.cli.files import note, open_table, requested_spec
from service.cli.output.summary import as_json, describe
from service.cli.spool import rows_of
from service.readers.table import Table, spec_for

_VALUES_A_REQUEST = 50_000


@dataclass
class _Sender:
    client: Client
    stream: str
    first_seq: int | None  # None: the rows have times
    sent: int = 0
    accepted: int = 0
    most_rows: int = _VALUES_A_REQUEST

    def send(self, batch: Batch) -> None:
        done = 0
        while done < len(batch.z):
            part = rows_of(batch, done, done + self.most_rows)
            seq = None if self.first_seq is None else self.first_seq + self.sent
            try:
                receipt = self.client.push(
                    self.stream, part.z, t=part.t, time_unit=part.time_unit, u=part.u, seq=seq
                )
            except LimitError:
                if len(part.z) == 1:
                    raise
                self.most_rows = len(part.z) // 2
                continue
            done += len(part.z)
            self.sent += len(part.z)
            self.accepted += receipt.accepted


def upload(client: Client, args: argparse.Namespace) -> None:
    stream = _describe(client, args)
    spec = requested_spec(args, stream and stream["spec"])
    counters = stream["counters"] if stream else {}
    next_seq = counters.get("next_seq", 0)
    # Times would make rows look new that this stream has already counted by their numbers.
    untimed = next_seq > 0 and counters["last_time_ns"] is None
    if untimed and args.time is not None:
        raise CommandError("The stream's samples have no times. Leave out --time.")
    with open_table(args, spec, even=untimed) as table:
        _agree(client, args.stream, spec, table, stream)
        sender = _Sender(client, args.stream, _first_seq(args, table, next_seq))
        sender.most_rows //= len(table.channels)
        try:
            for batch in table.batches():
                sender.send(batch)
        except BaseException:
            if sender.sent or args.append:
                note(_how_to_resume(args, sender))
            raise
    if sender.accepted < sender.sent:
        note(_why_skipped(sender))
    _print_result(client, args, sender)


def _describe(client: Client, args: argparse.Namespace) -> dict[str, Any] | None:
    try:
        return client.describe(args.stream)
    except NotFoundError:
        if args.spec is None and args.preset is None:
            raise CommandError(
                f"There is no stream {args.stream!r}. Give --preset or --spec to create it."
            ) from None
        return None


def _agree(
    client: Client, name: str, spec: Spec, table: Table, stream: dict[str, Any] | None
) -> None:
    """Create the stream, or make sure that it is the one that the user has in mind."""
    wanted = spec_for(spec, table).to_dict()
    if stream is None:
        client.create(name, wanted)
        return
    stored = stream["spec"]
    if spec.channels is None and not (table.named and "channels" in stored):
        wanted["channels"] = stored.get("channels")  # only one side has names to compare
    for field in sorted(wanted.keys() | stored.keys()):
        if wanted.get(field) != stored.get(field):
            raise CommandError(
                f"The stream {name!r} has {field} {stored.get(field)!s:.150}, not "
                f"{wanted.get(field)!s:.150}. Leave out the model options to use the stream's "
                "spec, or push to another stream."
            )


def _first_seq(args: argparse.Namespace, table: Table, next_seq: int) -> int | None:
    if not table.timed:
        return next_seq if args.append else args.seq or 0
    if args.append or args.seq is not None:
        raise CommandError("These rows are placed by their times. Leave out --append and --seq.")
    return None


def _how_to_resume(args: argparse.Namespace, sender: _Sender) -> str:
    change = f" with --seq {sender.first_seq} in place of --append" if args.append else ""
    return f"The stream has the first {sender.sent:,} rows. To go on, run this again{change}."


def _why_skipped(sender: _Sender) -> str:
    skipped = f"{sender.sent - sender.accepted:,} of {sender.sent:,} rows were skipped"
    if sender.first_seq is None:
        return (
            f"{skipped}: the stream already had their times, or later ones. That is right for "
            "rows sent before; evenly spaced rows under coarse stamps need --dt S and no --time."
        )
    return (
        f"{skipped}: the stream already had samples with their numbers. "
        "That is right for a file sent before; a further file needs --append."
    )


def _print_result(client: Client, args: argparse.Namespace, sender: _Sender) -> None:
    estimate = client.estimate(args.stream)
    if args.json:
        print(as_json(estimate))
        return
    counts = client.describe(args.stream)["counters"]
    counters = Counters(**{name: counts[name] for name in Counters.__dataclass_fields__})
    print(f"Added {sender.accepted:,} samples to {args.stream}.\n\n{describe(estimate, counters)}")
