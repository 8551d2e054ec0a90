"""The work of `mdm fit`: read the file once, then fit each group of its rows."""

import argparse
import json
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from mdm_core import Estimate, MdmError, Spec, analyze, export
from service.cli.errors import CommandError
from service.cli.output.summary import describe, warning_line
from service.cli.work.files import note, open_table, progress, requested_spec
from service.cli.work.kernels import announcing
from service.cli.work.spool import Spool, spool_groups
from service.readers.cells.names import printable
from service.readers.table import Table, spec_for
from service.records.fitting import Fitted, each_group, fit_rows

_NO_MODEL = {"model": {"preset": "auto"}}
_LONGEST_SUFFIX = 100  # characters; file systems allow a name 255 bytes


class Report(NamedTuple):
    text: str
    is_json: bool


def fit_file(args: argparse.Namespace) -> None:
    with spooled(args) as (spec, spools, _):
        print(report_on_each(args, spools, partial(_fit, args, spec)))


@contextmanager
def spooled(args: argparse.Namespace) -> Iterator[tuple[Spec, dict[str, Spool], Table]]:
    """Read the file. Give the spec that its columns complete, and each group's rows."""
    spec = requested_spec(args, _NO_MODEL)
    with announcing(note), tempfile.TemporaryFile(prefix="mdm-fit-") as file:
        with open_table(args, spec, any_order=True) as (table, batches):
            spec = spec_for(spec, table)
            remarks = analyze(spec).notes  # refuses a bad spec before a long file is read
            spools = spool_groups(file, batches)
        for remark in remarks:
            note(remark)
        yield spec, spools, table


def report_on_each(
    args: argparse.Namespace, spools: dict[str, Spool], work: Callable[[str, Spool], Report]
) -> str:
    """Without --group-by, the one group's name is empty."""
    if args.group_by is None:
        return work("", spools[""]).text

    def noting(group: str, spool: Spool) -> Report:
        try:
            return work(group, spool)
        except MdmError as error:
            note(f"{printable(group)}: {error}")
            raise

    try:
        results = each_group(spools, noting)
    except MdmError:
        raise CommandError("No group gave a result. The notes above say why.") from None
    reports = {group: result for group, result in results.items() if isinstance(result, Report)}
    if all(report.is_json for report in reports.values()):
        keyed = {
            group: json.loads(reports[group].text) if group in reports else {"error": str(result)}
            for group, result in results.items()
        }
        return json.dumps(keyed, indent=2)
    # As YAML documents, which suits an export and reads well enough as a heading.
    title = printable(args.group_by)
    return "\n\n".join(f"--- # {title} {printable(g)}\n{r.text}" for g, r in reports.items())


def fit_spool(spec: Spec, spool: Spool, group: str) -> Fitted:
    with progress(f"{about(group)}Fitting", unit=" passes") as bar:
        fitted = fit_rows(spec, spool, flags=True, on_pass=bar.update)
    for text in fitted.notes:
        note(about(group) + text)
    return fitted


def about(group: str) -> str:
    return group and f"{printable(group)}: "


def picture_path(path: Path, group: str) -> Path:
    """A name that is too long ends in a checksum, so that no two groups share a picture."""
    suffix = quote(group, safe="")
    if len(suffix) > _LONGEST_SUFFIX:
        letters = "".join(letter if letter.isalnum() else "_" for letter in group)
        suffix = f"{letters[: _LONGEST_SUFFIX // 4]}-{zlib.crc32(suffix.encode()):08x}"
    return path.with_stem(f"{path.stem}-{suffix}") if group else path


def _fit(args: argparse.Namespace, spec: Spec, group: str, spool: Spool) -> Report:
    estimate, counters, _ = fit_spool(spec, spool, group)
    if args.plot:
        from service.cli.output.plot import draw_fit

        draw_fit(picture_path(args.plot, group), spec, estimate, spool)
    if args.json:
        return Report(json.dumps(estimate.to_dict(), indent=2, allow_nan=False), True)
    if args.export is None:
        return Report(describe(estimate, counters), False)
    return _exported(spec, estimate, args.export, group)


def _exported(spec: Spec, estimate: Estimate, export_format: str, group: str) -> Report:
    exported = export(spec, estimate, export_format)
    for warning in estimate.warnings:
        note(about(group) + warning_line(warning))
    return Report(exported.text.rstrip("\n"), "json" in exported.media_type)
