"""Reading a stream's estimate: now, in the past, as it changes, and as a filter's configuration."""

from typing import Annotated, Any

import orjson
from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response

from mdm_core import export
from service.api.plumbing.dependencies import NO_QUERY, ReadAccess, StreamId
from service.api.plumbing.direct_route import DirectRoute
from service.api.plumbing.events import EventStream
from service.api.plumbing.middleware import is_head
from service.api.plumbing.openapi import JSON, TEXT, problems
from service.api.schemas.queries import ExportQuery, IntervalQuery, interval_for
from service.api.schemas.replies import Allan, Estimate, History

router = APIRouter(prefix="/v1/streams/{id}", tags=["Estimates"], responses=problems(404, 409, 422))

YAML = {"application/yaml": {"schema": {"type": "object"}}}

_ETAG: dict[str, Any] = {"headers": {"ETag": TEXT}}


async def get_estimate(
    worker: ReadAccess,
    stream_id: StreamId,
    query: Annotated[IntervalQuery, Query()],
    request: Request,
) -> Response:
    """Get Q and R from every acknowledged sample."""
    # A proxy that compresses may have weakened the tag.
    tags = request.headers.get("if-none-match", "").split(",")
    known = [tag.strip().removeprefix("W/") for tag in tags]
    reading = await worker.streams.estimate(stream_id, query.dt, known)
    headers = {"etag": reading.etag, "cache-control": "no-cache"}
    if reading.json is None or reading.etag in known or known == ["*"]:
        return Response(None, 304, headers)
    return Response(reading.json, 200, headers, JSON)


def add_poll(top: APIRouter) -> None:
    top.add_api_route(
        "/v1/streams/{id}/estimate",
        get_estimate,
        tags=["Estimates"],
        response_model=Estimate,
        responses={200: _ETAG, 304: {"description": "It is unchanged.", **_ETAG}}
        | problems(404, 409, 422),
        openapi_extra={"parameters": [{"name": "If-None-Match", "in": "header", **TEXT}]},
        route_class_override=DirectRoute,
    )


@router.get("/history", dependencies=[NO_QUERY], response_model_exclude_unset=True)
async def get_history(worker: ReadAccess, stream_id: StreamId) -> History:
    """Get past estimates, spread over the stream's whole life. The present one is last."""
    return History.model_validate({"history": await worker.streams.history(stream_id)})


@router.get("/allan", response_model=Allan, dependencies=[NO_QUERY])
async def get_allan(worker: ReadAccess, stream_id: StreamId) -> Response:
    """Get each channel's measured Allan deviation at every octave, and the model's."""
    return Response(orjson.dumps(await worker.streams.allan(stream_id)), media_type=JSON)


@router.get("/events", status_code=200, response_class=EventStream, responses=problems(429))
async def watch_estimate(
    worker: ReadAccess,
    stream_id: StreamId,
    query: Annotated[IntervalQuery, Query()],
    request: Request,
) -> Response:
    """Follow the estimate as server-sent events.

    `estimate` comes at once and after changes, and `deleted` last. If the reply ends without
    `deleted`, connect again.
    """
    # Whatever is wrong is said now, while there is still a status to say it with.
    await worker.streams.estimate(stream_id, query.dt)
    if is_head(request):
        return Response(media_type=EventStream.media_type)
    return EventStream(worker, stream_id, query.dt)


@router.get("/export", response_model=dict[str, Any], responses={200: {"content": YAML}})
async def export_estimate(
    worker: ReadAccess, stream_id: StreamId, query: Annotated[ExportQuery, Query()]
) -> Response:
    """Get the estimate as another tool's configuration."""
    spec, estimate = await worker.streams.snapshot(stream_id, interval_for(query))
    exported = await to_thread.run_sync(export, spec, estimate, query.format)
    return Response(exported.text, media_type=exported.media_type)
