"""Creating, describing, listing, changing, resetting and deleting streams."""

from typing import Annotated, cast

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response

from mdm_core import Spec, SpecError, analyze
from service.api import analysis, batches, limits
from service.api.plumbing.body import read_body
from service.api.plumbing.dependencies import (
    NO_QUERY,
    AdminAccess,
    ReadAccess,
    StreamId,
    WriteAccess,
)
from service.api.plumbing.openapi import JSON, described_by, problems, request_body
from service.api.plumbing.worker import Worker
from service.api.schemas.queries import ListQuery
from service.api.schemas.replies import Counters, Stream, StreamPage, StreamStatus
from service.readers.wire.json_text import read_json
from service.store import check_name

router = APIRouter(prefix="/v1/streams", tags=["Streams"])

SPEC_BODY = request_body({JSON: described_by(Spec, {"model": {"preset": "level", "dt": 1}})})
_PATCH = {"schema": {"type": "object"}, "example": {"half_life": 1000, "lateness": None}}


@router.put(
    "/{id}",
    status_code=201,
    dependencies=[NO_QUERY],
    responses={200: {"model": Stream, "description": "It exists with the same spec."}}
    | problems(409, 413, 422),
    openapi_extra=SPEC_BODY,
)
async def create_stream(
    worker: WriteAccess, stream_id: StreamId, request: Request, response: Response
) -> Stream:
    """Create a stream from a spec.

    The reply's `analysis` says at once what the model cannot identify.
    """
    check_name(stream_id)
    spec = await read_spec(request, worker)
    await analysis.try_out(spec, worker.jobs)
    if not await worker.streams.create(stream_id, spec):
        response.status_code = 200
    return await _described(worker, stream_id)


@router.get("/{id}", dependencies=[NO_QUERY], responses=problems(404, 409))
async def describe_stream(worker: ReadAccess, stream_id: StreamId) -> Stream:
    """Get a stream's resolved spec, analysis and counters."""
    return await _described(worker, stream_id)


@router.patch(
    "/{id}",
    dependencies=[NO_QUERY],
    responses=problems(404, 409, 413, 422),
    openapi_extra=request_body({"application/merge-patch+json": _PATCH, JSON: _PATCH}),
)
async def patch_stream(worker: AdminAccess, stream_id: StreamId, request: Request) -> Stream:
    """Change a stream's spec and keep its data.

    The body is a JSON merge patch, in which null removes a field. `half_life`, `lateness`,
    `expire_after`, `current`, `wander` and the names of `channels` and `states` can change.
    """
    async with read_body(request, worker, limits.SPEC_BYTES) as body:
        patch = await worker.jobs.read(read_json, body)
    if not isinstance(patch, dict):
        raise SpecError('body: must be a JSON object of fields, such as {"half_life": 1000}.')
    await worker.streams.patch(stream_id, patch)
    return await _described(worker, stream_id)


@router.delete(
    "/{id}",
    status_code=204,
    response_class=Response,
    dependencies=[NO_QUERY],
    responses=problems(404),
)
async def delete_stream(worker: AdminAccess, stream_id: StreamId) -> None:
    """Delete a stream, its history included."""
    await worker.streams.delete(stream_id)


@router.post("/{id}/reset", dependencies=[NO_QUERY], responses=problems(404, 409))
async def reset_stream(worker: AdminAccess, stream_id: StreamId) -> Stream:
    """Forget a stream's data, history and counters, and keep its spec."""
    await worker.streams.reset(stream_id)
    return await _described(worker, stream_id)


@router.get("")
async def list_streams(worker: ReadAccess, query: Annotated[ListQuery, Query()]) -> StreamPage:
    """List streams in order of id. A filtered page may be short, or empty, and not be the last."""
    page = await worker.streams.page(**query.model_dump())
    return StreamPage.model_validate(page, from_attributes=True)


async def read_spec(request: Request, worker: Worker) -> Spec:
    async with read_body(request, worker, limits.SPEC_BYTES) as body:
        return await worker.jobs.read(batches.json_spec, body)


async def _described(worker: Worker, stream_id: str) -> Stream:
    stream = await worker.streams.describe(stream_id)
    skips = {"skipped": stream.bad_rows, "last_skip_reason": stream.last_reason}
    return Stream(
        id=stream.id,
        status=cast(StreamStatus, stream.status),
        reason=stream.reason,
        created=stream.created,
        updated=stream.updated,
        spec=stream.spec,
        # Loading the stream has analysed its model already, so a thread will do.
        analysis=await to_thread.run_sync(analyze, stream.spec),
        counters=Counters.model_validate(stream.counters.to_dict() | skips),
    )
