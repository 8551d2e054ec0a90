"""Whole records and bare models: answers that store nothing."""

from typing import Any

import orjson
from starlette.responses import Response

from mdm_core import Analysis, Batch, Spec, SpecError, export, fit_batches
from service.api import bodies, models, shapes
from service.api.call import JSON, Call, json_response
from service.api.queries import FitQuery, Query, interval_for
from service.api.routes.estimates import YAML
from service.api.routes.streams import SPEC_BODY, read_spec
from service.api.routing import TEXT, Example, Operations
from service.readers.wire.errors import BodyError
from service.readers.wire.json_text import read_json

operations = Operations("Without a stream")

_EXAMPLE = {
    "spec": {"model": {"preset": "level"}},
    "batch": {"z": [20.1, 20.4, 19.9, 20.3, 20.8, 20.5, 21.0, 20.7, 21.3, 21.1, 20.9, 21.4]},
}


@operations.add(
    "POST",
    "/v1/fit",
    right="read",
    query=FitQuery,
    body={JSON: Example(shapes.FitRequest, _EXAMPLE), "text/csv": TEXT},
    replies={200: ("The estimate, or its export.", {JSON: shapes.Fit | dict[str, Any], **YAML})},
    errors=(422,),
)
async def fit_record(call: Call, query: FitQuery) -> Response:
    """Estimate Q and R from a whole record.

    A table, sent as `text/csv`, takes its model from `preset` or `spec`, as `mdm fit` does.
    """
    body, worker = await call.body(), call.worker
    is_table = call.media_type in bodies.TABLE_TYPES
    max_samples = worker.settings.max_batch_samples
    content, media_type = await worker.jobs.models.run(_fit, body, is_table, query, max_samples)
    return Response(content, media_type=media_type)


@operations.add(
    "POST",
    "/v1/analyze",
    right="read",
    body=SPEC_BODY,
    replies={200: ("The analysis.", {JSON: Analysis})},
    errors=(422,),
)
async def analyze_spec(call: Call, query: Query) -> Response:
    """Find a model's smallest window, and what it can identify."""
    return json_response(await models.analysis_of(await read_spec(call), call.worker.jobs))


def _fit(body: bytes, is_table: bool, query: FitQuery, max_samples: int) -> tuple[bytes, str]:
    """Runs in a helper process, from bytes to bytes."""
    extras: dict[str, Any] = {}
    if is_table:
        query = query.model_copy(update={"even": query.even or query.dt is not None})
        spec, batch, notes = bodies.table(body, query, _spec_of(query), max_samples)
        extras = {"spec": spec.to_dict(), "notes": notes}
    else:
        bodies.refuse_table_options(query, but=("dt", "format"))
        spec_json, batch_json = bodies.members(read_json(body), "spec", "batch")
        spec = Spec.parse(spec_json)
        batch = bodies.within_limit(Batch.parse(batch_json), max_samples)
    estimate, _ = fit_batches(spec, lambda: [batch], dt=None if is_table else interval_for(query))
    if query.format is None:
        return orjson.dumps(estimate.to_dict() | extras), JSON
    exported = export(spec, estimate, query.format)
    return exported.text.encode(), exported.media_type


def _spec_of(query: FitQuery) -> Spec:
    if bool(query.preset) == bool(query.spec):
        raise SpecError("preset: a table needs a model. Give exactly one of ?preset= and ?spec=.")
    try:
        given = (
            read_json(query.spec.encode()) if query.spec else {"model": {"preset": query.preset}}
        )
    except BodyError:
        raise SpecError("spec: is not JSON. Percent-encode the spec's JSON text.") from None
    document = Spec.parse(given).model_dump(exclude_unset=True)
    document |= query.model_dump(include={"method", "window", "outliers"}, exclude_none=True)
    document["model"] |= query.model_dump(include={"dt"}, exclude_none=True)
    return Spec.parse(document)
