"""Many streams' estimates at once, for a dashboard or a Prometheus server."""

from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from service.api import limits
from service.api.estimate_pages import as_gauges, as_json
from service.api.plumbing.dependencies import ReadAccess
from service.api.plumbing.openapi import JSON, TEXT
from service.api.schemas.queries import FleetQuery
from service.api.schemas.replies import EstimatePage

router = APIRouter(tags=["Estimates"])


@router.get(
    "/v1/estimates",
    response_model=EstimatePage,
    responses={200: {"content": {"text/plain": TEXT}}},
)
async def list_estimates(
    worker: ReadAccess, query: Annotated[FleetQuery, Query()], request: Request
) -> Response:
    """List estimates in order of id, with the filters of `/v1/streams`.

    Prometheus cannot turn pages, so its text holds up to 10,000 streams unless `limit` is given.
    """
    is_scrape = query.format == "prometheus" if query.format else _asks_for_text(request)
    options = query.model_dump(exclude={"format"})
    if is_scrape and "limit" not in query.model_fields_set:
        options["limit"] = limits.STREAMS_PER_SCRAPE
    page = await worker.streams.estimates(**options, stale_ok=is_scrape)
    content = await to_thread.run_sync(as_gauges if is_scrape else as_json, page)
    kind = CONTENT_TYPE_PLAIN_0_0_4 if is_scrape else JSON
    return Response(content, headers={"vary": "Accept"}, media_type=kind)


def _asks_for_text(request: Request) -> bool:
    accepted = request.headers.get("accept", "").lower()
    return JSON not in accepted and ("text/plain" in accepted or "openmetrics" in accepted)
