"""Whole records and bare models: answers that store nothing."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from mdm_core import Analysis
from service.api import analysis, batches
from service.api.fitting import fit_file, fit_json
from service.api.plumbing.body import media_type, read_body, unless_client_leaves
from service.api.plumbing.dependencies import NO_QUERY, ReadAccess
from service.api.plumbing.openapi import FILES, JSON, described_by, problems, request_body
from service.api.routes.estimates import YAML
from service.api.routes.streams import SPEC_BODY, read_spec
from service.api.schemas.queries import FitQuery
from service.api.schemas.replies import AsDict, Fit
from service.api.schemas.requests import FitRequest

router = APIRouter(prefix="/v1", tags=["Without a stream"], responses=problems(413, 422))

_EXAMPLE = {
    "spec": {"model": {"preset": "level"}},
    "batch": {"z": [20.1, 20.4, 19.9, 20.3, 20.8, 20.5, 21.0, 20.7, 21.3, 21.1, 20.9, 21.4]},
}


@router.post(
    "/fit",
    response_model=Fit | dict[str, Any],
    responses={
        200: {
            "description": "The estimate or its export; with `group_by`, one for each group.",
            "content": YAML,
        }
    },
    openapi_extra=request_body({JSON: described_by(FitRequest, _EXAMPLE), **FILES}),
)
async def fit_record(
    worker: ReadAccess, query: Annotated[FitQuery, Query()], request: Request
) -> Response:
    """Estimate Q and R from a whole record.

    The body is JSON, or a file in any format that `mdm fit` takes. A file's model comes from
    `preset` or `spec`, and is otherwise `auto`. The other options are those of `mdm fit`.
    """
    limits = batches.limits_of(worker.settings)
    async with read_body(request, worker) as body:
        fit = fit_json if batches.is_json(body, media_type(request)) else fit_file
        reply = await unless_client_leaves(
            request, worker.jobs.models.run(fit, body, query, limits)
        )
    return Response(reply.content, media_type=reply.media_type)


@router.post("/analyze", dependencies=[NO_QUERY], openapi_extra=SPEC_BODY)
async def analyze_spec(worker: ReadAccess, request: Request) -> AsDict[Analysis]:
    """Find a model's smallest window, and what it can identify."""
    return await analysis.analysis_of(await read_spec(request, worker), worker.jobs)
