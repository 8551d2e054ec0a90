"""Whole records and bare models: answers that store nothing."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from mdm_core import Analysis
from service.api import analysis, batches
from service.api.fitting import Reply, filter_file, filter_json, fit_file, fit_json
from service.api.plumbing.body import media_type, read_body, unless_client_leaves
from service.api.plumbing.dependencies import NO_QUERY, ReadAccess
from service.api.plumbing.openapi import FILES, JSON, TEXT, described_by, problems, request_body
from service.api.plumbing.worker import Worker
from service.api.routes.estimates import YAML
from service.api.routes.streams import SPEC_BODY, read_spec
from service.api.schemas.queries import FilterQuery, FitQuery
from service.api.schemas.records import Filtered, Fit
from service.api.schemas.replies import AsDict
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
    return await _in_a_helper(worker, request, query, fit_json, fit_file)


@router.post(
    "/filter",
    response_model=Filtered | dict[str, Any],
    responses={
        200: {
            "description": "The states; with `group_by`, those of each group.",
            "content": {"text/csv": TEXT},
        }
    },
    openapi_extra=request_body({JSON: described_by(FitRequest, _EXAMPLE), **FILES}),
)
async def filter_record(
    worker: ReadAccess, query: Annotated[FilterQuery, Query()], request: Request
) -> Response:
    """Fit a whole record, then filter and smooth it.

    The body and the options are those of `/v1/fit`. A JSON body may also hold `Q` and `R`, shaped
    like an estimate's `filter`, which then take the place of the fitted ones.
    """
    return await _in_a_helper(worker, request, query, filter_json, filter_file)


async def _in_a_helper(
    worker: Worker,
    request: Request,
    query: FitQuery | FilterQuery,
    on_json: Callable[..., Reply],
    on_file: Callable[..., Reply],
) -> Response:
    limits = batches.limits_of(worker.settings)
    async with read_body(request, worker) as body:
        names_a_model = bool(query.preset or query.spec)
        is_request = batches.is_request(body, media_type(request), names_a_model=names_a_model)
        work = on_json if is_request else on_file
        reply = await unless_client_leaves(
            request, worker.jobs.models.run(work, body, query, limits)
        )
    return Response(reply.content, media_type=reply.media_type)


@router.post("/analyze", dependencies=[NO_QUERY], openapi_extra=SPEC_BODY)
async def analyze_spec(worker: ReadAccess, request: Request) -> AsDict[Analysis]:
    """Find a model's smallest window, and what it can identify."""
    return await analysis.analysis_of(await read_spec(request, worker), worker.jobs)
