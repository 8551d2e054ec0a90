"""`mdm backup` and `mdm restore`: move streams between deployments through a file."""

import argparse
import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from service.cli.errors import CommandError
from service.cli.serve import add_options, settings_from
from service.settings import Settings, SettingsError

if TYPE_CHECKING:
    from service.store.backup import Tally
    from service.store.redis.database import Database

_OPTIONS = ("data_dir", "redis_url", "redis_timeout")
_NAMES_SHOWN = 10


def register(subparsers: Any) -> None:
    backup = subparsers.add_parser("backup", help="write all streams and templates to a file")
    backup.add_argument("file", type=Path, help="the file to write, such as streams.jsonl.gz")
    add_options(backup, _OPTIONS)
    backup.set_defaults(run=_back_up)

    restore = subparsers.add_parser("restore", help="read streams and templates from a backup")
    restore.add_argument("file", type=Path, help="a file from `mdm backup`")
    restore.add_argument("--replace", action="store_true", help="overwrite those that exist")
    add_options(restore, (*_OPTIONS, "wait_replicas"))
    restore.set_defaults(run=_restore)


def _back_up(args: argparse.Namespace) -> int:
    from service.store.backup import back_up

    settings = settings_from(args)
    if settings.redis_url is None and not (settings.data_dir / "appendonlydir").is_dir():
        raise CommandError(f"{settings.data_dir} holds no data. Give --data-dir or --redis-url.")
    if args.file.exists() and not args.file.is_file():
        raise CommandError(f"{args.file} is not a regular file. Name the file to write.")
    tally = _with_database(settings, lambda database: back_up(database, args.file))
    print(f"Wrote {_counts(tally)} to {args.file}.")
    if tally.passed_over:
        print(f"Left out, as their Redis keys are not hashes: {_names(tally)}.")
    return 1 if tally.passed_over else 0


def _restore(args: argparse.Namespace) -> None:
    from service.store.backup import restore
    from service.store.layout.index import Index

    settings = settings_from(args)

    def work(database: "Database") -> "Awaitable[Tally]":
        index = Index(database, settings.max_streams)
        return restore(database, index, args.file, replace=args.replace)

    tally = _with_database(settings, work)
    print(f"Restored {_counts(tally)} from {args.file}.")
    if tally.passed_over:
        print(f"Kept what exists already (--replace overwrites it): {_names(tally)}.")


def _with_database(settings: Settings, work: "Callable[[Database], Awaitable[Tally]]") -> "Tally":
    """Use the given Redis, else the data folder's server, which is started if it is not running."""
    from service.store import StoreError
    from service.store.redis.database import Database
    from service.store.redis.embedded import FolderInUse, embedded_server, running_url

    async def run(url: str) -> "Tally":
        database = Database(settings.model_copy(update={"redis_url": url}))
        try:
            return await work(database)
        finally:
            await database.close()

    try:
        with ExitStack() as stack:
            try:
                url = settings.redis_url or stack.enter_context(
                    embedded_server(settings.data_dir, settings.fsync)
                )
            except FolderInUse:
                url = running_url(settings.data_dir)
            return asyncio.run(run(url))
    except (SettingsError, StoreError) as error:
        raise CommandError(f"{error} ({error.__cause__})" if error.__cause__ else error) from None


def _counts(tally: "Tally") -> str:
    return f"{tally.streams} stream(s) and {tally.templates} template(s)"


def _names(tally: "Tally") -> str:
    more = len(tally.passed_over) - _NAMES_SHOWN
    return ", ".join(tally.passed_over[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
