"""Reading a stream's estimate: now, in the past, as it changes, and as a filter's configuration."""

from anyio import to_thread
from starlette.responses import Response

from mdm_core import export
from service.api import shapes
from service.api.call import JSON, Call, json_response
from service.api.events import EVENT_STREAM, EventStream
from service.api.queries import ExportQuery, IntervalQuery, Query, interval_for
from service.api.routing import TEXT, Operations

operations = Operations("Estimates")

YAML = {"application/yaml": {"type": "object"}}


@operations.add(
    "GET",
    "/v1/streams/{id}/estimate",
    right="read",
    query=IntervalQuery,
    replies={200: ("The estimate.", {JSON: shapes.Estimate}), 304: ("It is unchanged.", {})},
    errors=(409, 422),
)
async def get_estimate(call: Call, query: IntervalQuery) -> Response:
    """Get Q and R from every acknowledged sample."""
    # A proxy that compresses may have weakened the tag.
    known = [tag.strip().removeprefix("W/") for tag in call.header(b"if-none-match").split(",")]
    reading = await call.worker.streams.estimate(call.name, query.dt, known)
    headers = {"etag": reading.etag, "cache-control": "no-cache"}
    if reading.json is None or reading.etag in known or known == ["*"]:
        return Response(None, 304, headers)
    return Response(reading.json, 200, headers, JSON)


@operations.add(
    "GET",
    "/v1/streams/{id}/history",
    right="read",
    replies={200: ("Oldest first; the present estimate is last.", {JSON: shapes.History})},
    errors=(409,),
)
async def get_history(call: Call, query: Query) -> Response:
    """Get past estimates, spread over the stream's whole life."""
    return json_response({"history": await call.worker.streams.history(call.name)})


@operations.add(
    "GET",
    "/v1/streams/{id}/events",
    right="read",
    query=IntervalQuery,
    replies={200: ("Server-sent events.", {EVENT_STREAM: TEXT})},
    errors=(409, 422, 429),
)
async def watch_estimate(call: Call, query: IntervalQuery) -> Response:
    """Follow the estimate as server-sent events.

    `estimate` comes at once and after changes, and `deleted` last. If the reply ends without
    `deleted`, connect again.
    """
    # Whatever is wrong is said now, while there is still a status to say it with.
    await call.worker.streams.estimate(call.name, query.dt)
    if call.method == "HEAD":
        return Response(media_type=EVENT_STREAM)
    return EventStream(call.worker, call.name, query.dt)


@operations.add(
    "GET",
    "/v1/streams/{id}/export",
    right="read",
    query=ExportQuery,
    replies={200: ("The configuration.", {JSON: {"type": "object"}, **YAML})},
    errors=(409, 422),
)
async def export_estimate(call: Call, query: ExportQuery) -> Response:
    """Get the estimate as another tool's configuration."""
    spec, estimate = await call.worker.streams.snapshot(call.name, interval_for(query))
    exported = await to_thread.run_sync(export, spec, estimate, query.format)
    return Response(exported.text, media_type=exported.media_type)
