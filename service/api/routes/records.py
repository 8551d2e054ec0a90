"""Whole records and bare models: answers that store nothing."""

from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, Request, Response

from mdm_core import Analysis, Batch, Spec, SpecError, export, fit_batches
from service.api import analysis, batches
from service.api.plumbing.body import media_type, read_body
from service.api.plumbing.dependencies import NO_QUERY, ReadAccess
from service.api.plumbing.openapi import JSON, TEXT, described_by, problems, request_body
from service.api.routes.estimates import YAML
from service.api.routes.streams import SPEC_BODY, read_spec
from service.api.schemas.bodies import FitRequest
from service.api.schemas.queries import FitQuery, interval_for
from service.api.schemas.replies import AsDict, Fit
from service.readers.wire.errors import BodyError
from service.readers.wire.json_text import read_json

router = APIRouter(prefix="/v1", tags=["Without a stream"], responses=problems(413, 422))

_EXAMPLE = {
    "spec": {"model": {"preset": "level"}},
    "batch": {"z": [20.1, 20.4, 19.9, 20.3, 20.8, 20.5, 21.0, 20.7, 21.3, 21.1, 20.9, 21.4]},
}


@router.post(
    "/fit",
    response_model=Fit | dict[str, Any],
    responses={200: {"description": "The estimate, or its export.", "content": YAML}},
    openapi_extra=request_body({JSON: described_by(FitRequest, _EXAMPLE), "text/csv": TEXT}),
)
async def fit_record(
    worker: ReadAccess, query: Annotated[FitQuery, Query()], request: Request
) -> Response:
    """Estimate Q and R from a whole record.

    A table, sent as `text/csv`, takes its model from `preset` or `spec`, as `mdm fit` does.
    """
    is_table = media_type(request) in batches.TABLE_TYPES
    max_samples = worker.settings.max_batch_samples
    async with read_body(request, worker) as body:
        content, kind = await worker.jobs.models.run(_fit, body, is_table, query, max_samples)
    return Response(content, media_type=kind)


@router.post("/analyze", dependencies=[NO_QUERY], openapi_extra=SPEC_BODY)
async def analyze_spec(worker: ReadAccess, request: Request) -> AsDict[Analysis]:
    """Find a model's smallest window, and what it can identify."""
    return await analysis.analysis_of(await read_spec(request, worker), worker.jobs)


def _fit(body: bytes, is_table: bool, query: FitQuery, max_samples: int) -> tuple[bytes, str]:
    """Runs in a helper process, from bytes to bytes."""
    extras: dict[str, Any] = {}
    if is_table:
        query = query.model_copy(update={"even": query.even or query.dt is not None})
        spec, batch, notes = batches.table(body, query, _spec_of(query), max_samples)
        extras = {"spec": spec.to_dict(), "notes": notes}
    else:
        batches.refuse_table_options(query, but=("dt", "format"))
        spec_json, batch_json = batches.members(read_json(body), "spec", "batch")
        spec = Spec.parse(spec_json)
        batch = batches.within_limit(Batch.parse(batch_json), max_samples)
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
