"""Creating, describing, listing, resetting and deleting streams."""

from anyio import to_thread
from starlette.responses import Response

from mdm_core import Spec
from service.api import bodies, limits, models, shapes
from service.api.call import JSON, Call, json_response
from service.api.queries import ListQuery, Query
from service.api.routing import Example, Operations
from service.store import check_name

operations = Operations("Streams")

SPEC_BODY = {JSON: Example(Spec, {"model": {"preset": "level", "dt": 1}})}
_STREAM = {JSON: shapes.Stream}


@operations.add(
    "PUT",
    "/v1/streams/{id}",
    right="write",
    body=SPEC_BODY,
    replies={201: ("Created.", _STREAM), 200: ("It exists with the same spec.", _STREAM)},
    errors=(409, 422),
)
async def create_stream(call: Call, query: Query) -> Response:
    """Create a stream from a spec.

    The reply's `analysis` says at once what the model cannot identify.
    """
    check_name(call.name)
    spec = await read_spec(call)
    await models.try_out(spec, call.worker.jobs)
    is_new = await call.worker.streams.create(call.name, spec)
    return await _described(call, 201 if is_new else 200)


@operations.add(
    "GET", "/v1/streams/{id}", right="read", replies={200: ("The stream.", _STREAM)}, errors=(409,)
)
async def describe_stream(call: Call, query: Query) -> Response:
    """Get a stream's resolved spec, analysis and counters."""
    return await _described(call)


@operations.add("DELETE", "/v1/streams/{id}", right="admin", replies={204: ("Deleted.", {})})
async def delete_stream(call: Call, query: Query) -> Response:
    """Delete a stream, its history included."""
    await call.worker.streams.delete(call.name)
    return Response(status_code=204)


@operations.add(
    "POST",
    "/v1/streams/{id}/reset",
    right="admin",
    replies={200: ("The emptied stream.", _STREAM)},
    errors=(409,),
)
async def reset_stream(call: Call, query: Query) -> Response:
    """Forget a stream's data, history and counters, and keep its spec."""
    await call.worker.streams.reset(call.name)
    return await _described(call)


@operations.add(
    "GET",
    "/v1/streams",
    right="read",
    query=ListQuery,
    replies={200: ("One page.", {JSON: shapes.StreamPage})},
)
async def list_streams(call: Call, query: ListQuery) -> Response:
    """List streams in order of id."""
    page = await call.worker.streams.page(query.cursor, query.limit, query.search)
    return json_response(page)


async def read_spec(call: Call) -> Spec:
    return await call.worker.jobs.read(bodies.json_spec, await call.body(limits.SPEC_BYTES))


async def _described(call: Call, status: int = 200) -> Response:
    stream = await call.worker.streams.describe(call.name)
    skips = {"skipped": stream.bad_rows, "last_skip_reason": stream.last_reason}
    document = {
        "id": stream.id,
        "status": stream.status,
        "created": stream.created,
        "updated": stream.updated,
        "spec": stream.spec.to_dict(),
        # Loading the stream has analysed its model already.
        "analysis": await to_thread.run_sync(models.analysis, stream.spec),
        "counters": {**stream.counters.to_dict(), **skips},
    }
    return json_response(document, status)
