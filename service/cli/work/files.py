"""From the shared options to a spec and an open table."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

from tqdm import tqdm

from mdm_core import Batch, Spec
from service.cli.errors import CommandError
from service.readers.specs import spec_with
from service.readers.table import Table, TableOptions

GroupedBatches = Iterator[tuple[str, Batch]]


def requested_spec(args: argparse.Namespace, fallback: dict[str, Any]) -> Spec:
    """Return the preset, the spec file or else `fallback`, with the options laid over it."""
    if args.preset is not None:
        return spec_with({"model": {"preset": args.preset}}, vars(args))
    return spec_with(fallback if args.spec is None else _load(args.spec), vars(args))


def _load(path: str) -> Any:
    try:
        return json.loads(Path(path).read_bytes())
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        raise CommandError(f"{place}: {error.msg}. A spec must be valid JSON.") from None
    except (ValueError, RecursionError):
        raise CommandError(f"{path} cannot be read as JSON. Save the spec as UTF-8.") from None


def progress(description: str, **settings: Any) -> "tqdm[Any]":
    """A bar on stderr that shows only on a terminal, and only once the wait is felt."""
    return tqdm(desc=description, disable=None, delay=0.5, leave=False, **settings)


class _Counted:
    """Counts the bytes that are read, since a pipe cannot tell its position."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.done = file, 0

    def read(self, size: int, /) -> bytes:
        data = self._file.read(size)
        self.done += len(data)
        return data


@contextmanager
def open_table(
    args: argparse.Namespace, spec: Spec, *, even: bool = False, any_order: bool = False
) -> Iterator[tuple[Table, GroupedBatches]]:
    """Open the file, read it under a progress bar, and print at the end what was assumed."""
    given = {f.name: getattr(args, f.name) for f in fields(TableOptions) if hasattr(args, f.name)}
    given |= {"missing": tuple(args.missing), "even": even or args.dt is not None, "flags": True}
    given["any_order"] = any_order
    with ExitStack() as stack:
        path = None if args.file == "-" else Path(args.file)
        if path and path.name == "metadata.yaml":
            path = path.parent  # of a ROS 2 bag
        file, size = None, None
        if path is None:
            file = _Counted(sys.stdin.buffer)
        elif not path.is_dir():
            file, size = _Counted(stack.enter_context(open(path, "rb"))), os.path.getsize(path)
            path = path if path.is_file() else None  # a named pipe can be read only once
        table = stack.enter_context(Table(file, TableOptions(**given), spec, path=path))
        unit, total = ("B", size or None) if table.is_text else (" rows", table.count)
        bar = stack.enter_context(progress("Reading", total=total, unit=unit, unit_scale=True))

        def batches() -> GroupedBatches:
            for pair in table.grouped_batches():
                yield pair
                bar.update((file.done if file and unit == "B" else table.done) - bar.n)

        yield table, batches()
    for text in table.notes:
        note(text)
    if not table.timed and spec.model.dt is None and spec.model.F is None:
        note("No time is given, so rows count as one second apart. To change that, give --dt S.")


def note(text: str) -> None:
    """Remarks go to stderr, so that stdout holds the result alone."""
    tqdm.write(f"note: {text}", file=sys.stderr)
