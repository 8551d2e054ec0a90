"""The work of /v1/fit and /v1/filter, from a body to a reply's bytes, in a helper process."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import orjson

from mdm_core import (
    Batch,
    Estimate,
    ExportError,
    Filtered,
    MdmError,
    Spec,
    SpecError,
    analyze,
    export,
    fit_batches,
)
from service.api import batches
from service.api.schemas.queries import FilterQuery, FitQuery, RecordQuery, interval_for
from service.readers.specs import spec_with, split_list
from service.readers.table import Contents, Limits
from service.readers.wire.errors import BodyError
from service.readers.wire.json_text import read_json
from service.records.fitting import each_group, fit_rows
from service.records.overview import overview
from service.records.scores import Scores, filter_batch, score
from service.records.table import Columns, as_csv, columns_of, labels_of, of_groups

_JSON = "application/json"


class Reply(NamedTuple):
    content: bytes
    media_type: str


def fit_json(body: bytes, query: FitQuery, limits: Limits) -> Reply:
    batches.refuse_file_options(query, but=("dt", "format"))
    spec, batch = _spec_and_batch(read_json(body), limits)
    estimate, _ = fit_batches(spec, lambda: [batch], dt=interval_for(query))
    if query.format is None:
        return _json(estimate.to_dict())
    return _exported(spec, estimate, query.format)


def fit_file(body: bytes, query: FitQuery, limits: Limits) -> Reply:
    contents = _read(body, query, limits)
    spec = contents.spec

    def work(_: str, batch: Batch) -> Reply:
        estimate, _counters, notes = fit_rows(spec, [batch])
        if query.format is not None:
            return _exported(spec, estimate, query.format)
        try:
            allan = estimate.allan()
        except ExportError:  # not every model and record has the curves
            allan = None
        extras = {"choices": contents.choices, "allan": allan, "overview": None}
        if query.overview and estimate.filter:
            extras["overview"] = overview(spec, batch, filter_batch(spec, batch, estimate=estimate))
        return _json(estimate.to_dict() | _about(contents, notes) | extras)

    return _for_each_group(contents, query, work)


def filter_json(body: bytes, query: FilterQuery, limits: Limits) -> Reply:
    batches.refuse_file_options(query, but=("format",))
    document = read_json(body)
    noise = {name: document.pop(name, None) for name in "QR"} if isinstance(document, dict) else {}
    spec, batch = _spec_and_batch(document, limits)
    run = filter_batch(spec, batch, **noise)
    if query.format == "csv":
        return _csv([columns_of(spec, batch, run)])
    return _json(_states(run, score(spec, batch, run)))


def filter_file(body: bytes, query: FilterQuery, limits: Limits) -> Reply:
    if query.truth and query.format == "csv":
        raise BodyError("truth: a table has no room for scores. Remove truth, or format=csv.")
    contents = _read(body, query, limits)
    spec = contents.spec

    def as_table(_: str, batch: Batch) -> Columns:
        run = filter_batch(spec, batch, estimate=fit_rows(spec, [batch]).estimate)
        return columns_of(spec, batch, run)

    def as_json(_: str, batch: Batch) -> Reply:
        estimate, _counters, notes = fit_rows(spec, [batch])
        run = filter_batch(spec, batch, estimate=estimate)
        scores = score(spec, batch, run, split_list(query.truth) if query.truth else ())
        time = labels_of(batch).get("time")
        return _json(_states(run, scores) | _about(contents, notes) | {"time": time})

    if query.format != "csv":
        return _for_each_group(contents, query, as_json)
    results = each_group(contents.groups, as_table)
    tables = {group: one for group, one in results.items() if not isinstance(one, MdmError)}
    counts = {group: len(batch.z) for group, batch in contents.groups.items()}
    return _csv(of_groups(query.group_by, counts, tables) if query.group_by else [tables[""]])


def _spec_and_batch(document: Any, limits: Limits) -> tuple[Spec, Batch]:
    spec, batch = batches.members(document, "spec", "batch")
    return Spec.parse(spec), batches.within_limit(Batch.parse(batch), int(limits.max_rows))


def _read(body: bytes, query: RecordQuery, limits: Limits) -> Contents:
    if query.preset and query.spec:
        raise SpecError("preset: a file has one model. Give only one of ?preset= and ?spec=.")
    given = {"model": {"preset": query.preset or "auto"}}
    try:
        given = read_json(query.spec.encode()) if query.spec else given
    except BodyError:
        raise SpecError("spec: is not JSON. Percent-encode the spec's JSON text.") from None
    spec = spec_with(given, query.model_dump())
    query = query.model_copy(update={"even": query.even or query.dt is not None})
    return batches.file(body, query, spec, limits, any_order=True)


def _for_each_group(
    contents: Contents, query: RecordQuery, work: Callable[[str, Batch], Reply]
) -> Reply:
    """With `group_by` the reply is keyed by the group."""
    if query.group_by is None:
        return work("", contents.groups[""])
    return _json({group: _nested(one) for group, one in each_group(contents.groups, work).items()})


def _nested(result: Reply | MdmError) -> Any:
    if isinstance(result, MdmError):
        return {"error": str(result)}
    content, media_type = result
    return orjson.Fragment(content) if media_type == _JSON else content.decode()


def _about(contents: Contents, notes: list[str]) -> dict[str, Any]:
    spec = contents.spec
    return {"spec": spec.to_dict(), "notes": [*contents.notes, *analyze(spec).notes, *notes]}


def _states(run: Filtered, scores: Scores) -> dict[str, Any]:
    """The library's result, without the arrays that only serve the scores and the pictures."""
    shown = ("filtered", "filtered_std", "smoothed", "smoothed_std", "rejected", "jumps")
    return {
        "states": run.states,
        "channels": run.channels,
        **{name: np.ascontiguousarray(getattr(run, name)) for name in shown},
        "scores": scores.to_dict(),
        "estimate": run.estimate and run.estimate.to_dict(),
    }


def _json(document: Any) -> Reply:
    return Reply(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), _JSON)


def _csv(tables: list[Columns]) -> Reply:
    return Reply(b"".join(as_csv(tables)), "text/csv")


def _exported(spec: Spec, estimate: Estimate, export_format: str) -> Reply:
    exported = export(spec, estimate, export_format)
    return Reply(exported.text.encode(), exported.media_type)
