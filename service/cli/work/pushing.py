"""The work of `mdm push`: agree with the stream on a spec, then send the rows.

Rows with times are sent without numbers, so that the stream tells old from new by the clock and a
later file simply continues it. Other rows are numbered by their place in the file.
"""

import argparse
import json
from dataclasses import dataclass, replace
from typing import Any

from mdm_client import Client, LimitError, NotFoundError
from mdm_core import Batch, Counters
from service.cli.errors import CommandError
from service.cli.output.summary import describe
from service.cli.work.files import note, open_table, requested_spec
from service.readers.cells.names import printable
from service.readers.table import Table, spec_for
from service.readers.table.batches import arrays_of, rows_of

_VALUES_A_REQUEST = 50_000
_ANY_MODEL = {"model": {"preset": "level"}}  # to read by, until each group's stream is known

Stream = dict[str, Any]  # as the service describes it


@dataclass
class _Sender:
    client: Client
    stream: str
    first_seq: int | None  # None: the rows have times
    most_rows: int
    sent: int = 0
    accepted: int = 0
    rejected: int = 0  # neither used nor sent before

    def send(self, batch: Batch) -> None:
        done = 0
        if self.first_seq is not None:
            batch = replace(batch, t=None)
        while done < len(batch.z):
            part = rows_of(batch, slice(done, done + self.most_rows))
            seq = None if self.first_seq is None else self.first_seq + self.sent
            fields: dict[str, Any] = arrays_of(part) | {"time_unit": part.time_unit}
            try:
                receipt = self.client.push(self.stream, seq=seq, **fields)
            except LimitError:
                if len(part.z) == 1:
                    raise
                self.most_rows = len(part.z) // 2
                continue
            done += len(part.z)
            self.sent += len(part.z)
            self.accepted += receipt.accepted
            self.rejected += receipt.rejected


def push_file(client: Client, args: argparse.Namespace) -> None:
    grouped = args.group_by is not None
    known = None if grouped else _describe(client, args.stream, args)
    spec = requested_spec(args, known["spec"] if known else _ANY_MODEL)
    senders: dict[str, _Sender] = {}
    with open_table(args, spec, even=_is_untimed(known, args)) as (table, batches):
        try:
            for group, batch in batches:
                if group not in senders:
                    name = f"{args.stream}-{printable(group)}" if grouped else args.stream
                    senders[group] = _start(client, name, table, args)
                senders[group].send(batch)
        except BaseException:
            for sender in senders.values():
                if sender.sent or args.append:
                    note(_how_to_resume(args, sender))
            raise
    for sender in senders.values():
        if sender.accepted < sender.sent:
            note(f"{sender.stream}: " * grouped + _why_skipped(sender))
    if args.json:
        estimates = {group: client.estimate(s.stream).to_dict() for group, s in senders.items()}
        print(json.dumps(estimates if grouped else estimates[""], indent=2, allow_nan=False))
    else:
        print("\n\n".join(map(_summary, senders.values())))


def _start(client: Client, name: str, table: Table, args: argparse.Namespace) -> _Sender:
    stream = _describe(client, name, args)
    _agree(client, name, stream, table, args)
    if table.timed and not _is_untimed(stream, args):
        if args.append or args.seq is not None:
            raise CommandError(
                "These rows are placed by their times. Leave out --append and --seq."
            )
        first_seq = None
    else:
        first_seq = stream["counters"]["next_seq"] if stream and args.append else args.seq or 0
    return _Sender(client, name, first_seq, _VALUES_A_REQUEST // len(table.channels))


def _describe(client: Client, name: str, args: argparse.Namespace) -> Stream | None:
    try:
        return client.describe(name)
    except NotFoundError:
        if args.spec is None and args.preset is None:
            raise CommandError(
                f"There is no stream {name!r}. Give --preset or --spec to create it."
            ) from None
        return None


def _is_untimed(stream: Stream | None, args: argparse.Namespace) -> bool:
    """Times would make rows look new that such a stream has already counted by their numbers."""
    counters = stream["counters"] if stream else {}
    untimed = counters.get("next_seq", 0) > 0 and counters["last_time_ns"] is None
    if untimed and args.time is not None:
        raise CommandError("The stream's samples have no times. Leave out --time.")
    return untimed


def _agree(
    client: Client, name: str, stream: Stream | None, table: Table, args: argparse.Namespace
) -> None:
    """Create the stream, or make sure that it is the one that the user has in mind."""
    spec = requested_spec(args, stream["spec"] if stream else {})
    wanted = spec_for(spec, table).to_dict()
    if stream is None:
        client.create(name, wanted)
        return
    stored = stream["spec"]
    if args.group_by and not (args.columns or args.spec) and table.named and spec.channels:
        # The columns were chosen before this stream's names for them were known.
        wanted["channels"] = list(table.channels)
    if spec.channels is None and not (table.named and "channels" in stored):
        wanted["channels"] = stored.get("channels")  # only one side has names to compare
    for field in sorted(wanted.keys() | stored.keys()):
        if wanted.get(field) != stored.get(field):
            raise CommandError(
                f"The stream {name!r} has {field} {stored.get(field)!s:.150}, not "
                f"{wanted.get(field)!s:.150}. Leave out the model options to use the stream's "
                "spec, or push to another stream."
            )


def _how_to_resume(args: argparse.Namespace, sender: _Sender) -> str:
    change = f" with --seq {sender.first_seq} in place of --append" if args.append else ""
    return f"{sender.stream} has the first {sender.sent:,} rows. To go on, run this again{change}."


def _why_skipped(sender: _Sender) -> str:
    skipped = f"{sender.sent - sender.accepted:,} of {sender.sent:,} rows were skipped"
    timed = sender.first_seq is None
    if not sender.rejected:
        further = "" if timed else " To add the same readings anew, give --append."
        return f"{skipped}: the stream already has them, as is right for rows sent before.{further}"
    if timed:
        return (
            f"{skipped}, and {sender.rejected:,} of those are lost: the stream had other readings "
            "at their times, or later ones. Rows out of order need sorting, or a stream with "
            "--lateness S. Evenly spaced rows under coarse stamps need --dt S and no --time."
        )
    return (
        f"{skipped}, and {sender.rejected:,} of those are lost: the stream has used their numbers. "
        "A further file needs --append."
    )


def _summary(sender: _Sender) -> str:
    estimate = sender.client.estimate(sender.stream)
    counts = sender.client.describe(sender.stream)["counters"]
    counters = Counters(**{n: counts[n] for n in Counters.__dataclass_fields__ if n in counts})
    return (
        f"Added {sender.accepted:,} samples to {sender.stream}.\n\n{describe(estimate, counters)}"
    )
