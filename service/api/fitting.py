"""The work of /v1/fit, from a body to a reply's bytes. It runs in a helper process."""

from typing import Any, NamedTuple

import orjson

from mdm_core import Batch, Estimate, ExportError, MdmError, Spec, SpecError, export, fit_batches
from service.api import batches
from service.api.schemas.queries import FitQuery, interval_for
from service.readers.specs import spec_with
from service.readers.table import Contents, Limits
from service.readers.wire.errors import BodyError
from service.readers.wire.json_text import read_json

_JSON = "application/json"


class Reply(NamedTuple):
    content: bytes
    media_type: str


def fit_json(body: bytes, query: FitQuery, limits: Limits) -> Reply:
    batches.refuse_file_options(query, but=("dt", "format"))
    spec_json, batch_json = batches.members(read_json(body), "spec", "batch")
    spec = Spec.parse(spec_json)
    batch = batches.within_limit(Batch.parse(batch_json), int(limits.max_rows))
    estimate, _ = fit_batches(spec, lambda: [batch], dt=interval_for(query))
    if query.format is None:
        return Reply(orjson.dumps(estimate.to_dict()), _JSON)
    return _exported(spec, estimate, query.format)


def fit_file(body: bytes, query: FitQuery, limits: Limits) -> Reply:
    """With `group_by` the reply is keyed by the group. One that fails does not stop the rest."""
    query = query.model_copy(update={"even": query.even or query.dt is not None})
    contents = batches.file(body, query, _spec_of(query), limits, any_order=True)
    if query.group_by is None:
        return _fit(contents, "", query.format)
    results: dict[str, Any] = {}
    errors: list[MdmError] = []
    for group in contents.groups:
        try:
            content, media_type = _fit(contents, group, query.format)
            results[group] = orjson.Fragment(content) if media_type == _JSON else content.decode()
        except MdmError as error:
            results[group] = {"error": str(error)}
            errors.append(error)
    if len(errors) == len(results):
        raise errors[0]
    return Reply(orjson.dumps(results), _JSON)


def _fit(contents: Contents, group: str, export_format: str | None) -> Reply:
    spec, batch = contents.spec, contents.groups[group]
    estimate, _ = fit_batches(spec, lambda: [batch])
    if export_format is not None:
        return _exported(spec, estimate, export_format)
    try:
        allan = estimate.allan()
    except ExportError:  # not every model and record has the curves
        allan = None
    extras = {
        "spec": spec.to_dict(),
        "notes": contents.notes,
        "choices": contents.choices,
        "allan": allan,
    }
    return Reply(orjson.dumps(estimate.to_dict() | extras), _JSON)


def _exported(spec: Spec, estimate: Estimate, export_format: str) -> Reply:
    exported = export(spec, estimate, export_format)
    return Reply(exported.text.encode(), exported.media_type)


def _spec_of(query: FitQuery) -> Spec:
    if query.preset and query.spec:
        raise SpecError("preset: a file has one model. Give only one of ?preset= and ?spec=.")
    given = {"model": {"preset": query.preset or "auto"}}
    try:
        given = read_json(query.spec.encode()) if query.spec else given
    except BodyError:
        raise SpecError("spec: is not JSON. Percent-encode the spec's JSON text.") from None
    return spec_with(given, query.model_dump())
