"""From the shared options to a spec and an open table."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from tqdm import tqdm

from mdm_core import Spec
from service.cli.errors import CommandError
from service.readers.table import Table, TableOptions

_SPEC_OPTIONS = (
    *("method", "window", "outliers", "half_life"),
    *("angles", "angle_unit", "correlation_time"),
)


def requested_spec(args: argparse.Namespace, fallback: dict[str, Any] | None = None) -> Spec:
    """Return the preset, the spec file or else `fallback`, with the options laid over it."""
    if args.preset is not None:
        document: Any = {"model": {"preset": args.preset}}
    else:
        document = fallback if args.spec is None else _load(args.spec)
    if isinstance(document, dict) and isinstance(document.get("model"), dict):
        given = {name: getattr(args, name) for name in _SPEC_OPTIONS}
        document = document | {name: value for name, value in given.items() if value is not None}
        if args.dt is not None:
            document["model"] = document["model"] | {"dt": args.dt}
    return Spec.parse(document)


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
    """Moves a progress bar by the bytes that are read."""

    def __init__(self, file: BinaryIO, bar: "tqdm[Any]") -> None:
        self._file, self._bar = file, bar

    def read(self, size: int, /) -> bytes:
        data = self._file.read(size)
        self._bar.update(len(data))
        return data


@contextmanager
def open_table(args: argparse.Namespace, spec: Spec, *, even: bool = False) -> Iterator[Table]:
    """Open the file with a progress bar, and print at the end what the reader assumed."""
    options = TableOptions(
        columns=args.columns,
        inputs=args.inputs,
        time=args.time,
        time_unit=args.time_unit,
        even=even or args.dt is not None,
        missing=tuple(args.missing),
        encoding=args.encoding,
        delimiter=args.delimiter,
        decimal=args.decimal,
        date_order=args.date_order,
        skip=args.skip,
        flags=True,
    )
    with ExitStack() as stack:
        if args.file == "-":
            file, size = sys.stdin.buffer, None
        else:
            file = stack.enter_context(open(args.file, "rb"))
            size = os.fstat(file.fileno()).st_size or None
        bar = stack.enter_context(progress("Reading", total=size, unit="B", unit_scale=True))
        table = Table(_Counted(file, bar), options, spec)
        yield table
    for text in table.notes:
        note(text)
    if not table.timed and spec.model.dt is None and spec.model.F is None:
        note("No time is given, so rows count as one second apart. To change that, give --dt S.")


def note(text: str) -> None:
    """Remarks go to stderr, so that stdout holds the result alone."""
    tqdm.write(f"note: {text}", file=sys.stderr)
