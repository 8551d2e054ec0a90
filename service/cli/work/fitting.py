"""The work of `mdm fit`: read the file once, then fit each group of its rows."""

import argparse
import json
import tempfile
from typing import NamedTuple
from urllib.parse import quote

from mdm_core import MdmError, Spec, analyze, export, fit_batches
from service.cli.errors import CommandError
from service.cli.output.summary import describe
from service.cli.work.files import note, open_table, progress, requested_spec
from service.cli.work.kernels import load_kernels
from service.cli.work.spool import Spool, spool_groups
from service.readers.cells.names import printable
from service.readers.specs import spec_with
from service.readers.table import spec_for

_LONG_RECORD = 100_000  # rows
_NO_MODEL = {"model": {"preset": "auto"}}


class _Result(NamedTuple):
    text: str
    is_json: bool


def fit_file(args: argparse.Namespace) -> None:
    spec = requested_spec(args, _NO_MODEL)
    with tempfile.TemporaryFile(prefix="mdm-fit-") as file:
        with open_table(args, spec, any_order=True) as (table, batches):
            spec = spec_for(spec, table)
            load_kernels(note)
            remarks = analyze(spec).notes  # refuses a bad spec before a long file is read
            spools = spool_groups(file, batches)
        for remark in remarks:
            note(remark)
        if args.group_by is None:
            print(_fit(args, spec, spools[""], None).text)
        else:
            print(_fit_groups(args, spec, spools))


def _fit_groups(args: argparse.Namespace, spec: Spec, spools: dict[str, Spool]) -> str:
    """A group that gives no result does not stop the rest."""
    results: dict[str, _Result] = {}
    errors: dict[str, str] = {}
    for group, spool in spools.items():
        try:
            results[group] = _fit(args, spec, spool, group)
        except MdmError as error:
            errors[group] = str(error)
            note(f"{printable(group)}: {error}")
    if not results:
        raise CommandError("No group gave a result. The notes above say why.")
    if all(result.is_json for result in results.values()):
        keyed = {
            g: {"error": errors[g]} if g in errors else json.loads(results[g].text) for g in spools
        }
        return json.dumps(keyed, indent=2)
    # As YAML documents, which suits an export and reads well enough as a heading.
    title = printable(args.group_by)
    return "\n\n".join(f"--- # {title} {printable(g)}\n{r.text}" for g, r in results.items())


def _fit(args: argparse.Namespace, spec: Spec, spool: Spool, group: str | None) -> _Result:
    about = "" if group is None else f"{printable(group)}: "
    if _one_pass_will_do(spec, args.export, spool.rows):
        spec = spec_with(spec, {"terms": "auto"})
    with progress(f"{about}Fitting", unit=" passes") as bar:
        estimate, counters = fit_batches(spec, lambda: spool, on_pass=bar.update)
    if dropped := counters.duplicates + counters.late:
        note(
            f"{about}{dropped:,} of {spool.rows:,} rows repeat a time, and are left out. "
            "If the rows are evenly spaced under coarse stamps, give --dt S and no --time."
        )
    if args.plot:
        from service.cli.output.plot import draw

        suffix = "" if group is None else f"-{quote(group, safe='')[:100]}"
        path = args.plot.with_stem(args.plot.stem + suffix)
        draw(path, spec, estimate, spool)
        note(f"The plot is in {path}.")
    if args.json:
        return _Result(json.dumps(estimate.to_dict(), indent=2, allow_nan=False), True)
    if args.export is None:
        return _Result(describe(estimate, counters), False)
    exported = export(spec, estimate, args.export)
    for warning in estimate.warnings:
        note(f"{about}warning {warning.code}: {warning.message}")
    return _Result(exported.text.rstrip("\n"), "json" in exported.media_type)


def _one_pass_will_do(spec: Spec, export_format: str | None, rows: int) -> bool:
    """Kalibr's figures come from the terms that fit, whatever the spec names, and finding those
    takes one pass. Fitting the white noise as well takes a dozen, which a long record makes felt.
    """
    tuned = spec.model_dump(exclude_defaults=True).keys() - {"model", "channels", "angle_unit"}
    is_plain_imu = spec.model.preset == "imu" and not tuned
    return export_format == "kalibr" and is_plain_imu and rows >= _LONG_RECORD
