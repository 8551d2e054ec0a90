"""The work of `mdm filter`: fit each group of a file's rows, filter it, and write the states."""

import argparse
import sys
from contextlib import nullcontext
from pathlib import Path

import orjson

from service.cli.errors import CommandError
from service.cli.output.summary import describe_run
from service.cli.work.files import note, progress
from service.cli.work.fitting import Report, about, fit_spool, picture_path, report_on_each, spooled
from service.cli.work.spool import Spool
from service.readers.table.batches import joined
from service.records.scores import filter_batch, score
from service.records.table import Columns, as_csv, columns_of, of_groups

_STDOUT = Path("-")


def filter_file(args: argparse.Namespace) -> None:
    _check_output(args)
    tables: dict[str, Columns] = {}

    def work(group: str, spool: Spool) -> Report:
        estimate, batch = fit_spool(spec, spool, group).estimate, joined(list(spool))
        with progress(f"{about(group)}Filtering", unit=" samples", unit_scale=True) as bar:
            run = filter_batch(spec, batch, estimate=estimate, on_progress=bar.update)
            scores = score(spec, batch, run, table.truths, bar.update)
        if args.output:
            tables[group] = columns_of(spec, batch, run)
        if args.plot:
            from service.cli.output.plot import draw_run

            draw_run(picture_path(args.plot, group), spec, batch, run)
        if not args.json:
            return Report(describe_run(estimate, run, scores), False)
        counts = {"rejected": int(run.rejected.sum()), "jumps": int(run.jumps.sum())}
        document = {"estimate": estimate.to_dict(), "scores": scores.to_dict(), **counts}
        options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY
        return Report(orjson.dumps(document, option=options).decode(), True)

    with spooled(args) as (spec, spools, table):
        report = report_on_each(args, spools, work)
    if args.output:
        counts = {group: spool.rows for group, spool in spools.items()}
        _write(
            args.output, of_groups(args.group_by, counts, tables) if args.group_by else [tables[""]]
        )
    else:
        note("To get the states, give --output FILE.")
    print(report, file=sys.stderr if args.output == _STDOUT else sys.stdout)


def _check_output(args: argparse.Namespace) -> None:
    both = [Path(args.file), args.output or _STDOUT]
    if _STDOUT not in both and all(path.exists() for path in both) and Path.samefile(*both):
        raise CommandError(f"--output would replace {args.file} itself. Name another file.")


def _write(path: Path, tables: list[Columns]) -> None:
    with (
        nullcontext() if path == _STDOUT else path.open("wb") as file,
        progress("Writing", unit="B", unit_scale=True) as bar,
    ):
        for block in as_csv(tables):
            if file is None:
                sys.stdout.write(block.decode())
            else:
                file.write(block)
            bar.update(len(block))
    if file is not None:
        note(f"The states are in {path}.")
