"""Pushing batches, to one stream or to many."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import orjson
from fastapi import APIRouter, Query, Request, Response

from mdm_core import Batch, BatchError, Receipt
from service.api import batches, metrics
from service.api.plumbing.body import media_type, read_body
from service.api.plumbing.dependencies import NO_QUERY, StreamId, WriteAccess
from service.api.plumbing.direct_route import DirectRoute
from service.api.plumbing.openapi import BINARY, JSON, TEXT, described_by, problems, request_body
from service.api.plumbing.problems import Problem
from service.api.plumbing.worker import Worker
from service.api.schemas import replies, requests
from service.api.schemas.queries import PushQuery
from service.readers.table import is_binary
from service.readers.wire.errors import BodyError
from service.readers.wire.npy import NPY_MAGIC, read_npy
from service.store import Unavailable

router = APIRouter(prefix="/v1", tags=["Measurements"], responses=problems(413, 422))

_NPY = "application/x-npy"
_BATCH_OPTIONS = ("seq", "sender", "sigma", "scale", "track", "time_unit")
_BATCH_BODY = {
    JSON: described_by(requests.Batch, {"z": [20.1, 20.4, None, 19.9], "seq": 0}),
    "text/csv": {**TEXT, "example": "time,temperature\n0,20.1\n1,20.4\n"},
    _NPY: BINARY,
    "application/octet-stream": BINARY,
}


async def push(
    worker: WriteAccess, stream_id: StreamId, query: Annotated[PushQuery, Query()], request: Request
) -> Response:
    """Apply a batch, whole or not at all.

    A text table needs `text/csv`. Logs and arrays are known by their first bytes, and any other
    body is JSON. JSON may also be `z` alone, or a number in quotes.
    """
    async with read_body(request, worker) as body:
        batch, notes = await _read_batch(worker, stream_id, body, media_type(request), query)
        receipt = await worker.streams.push(stream_id, batch)
    metrics.count_receipts([receipt])
    document = {**receipt.to_dict(), "notes": notes} if notes else receipt.to_dict()
    return Response(orjson.dumps(document), media_type=JSON)


def add_push(top: APIRouter) -> None:
    top.add_api_route(
        "/v1/streams/{id}/measurements",
        push,
        methods=["POST"],
        tags=["Measurements"],
        response_model=replies.Receipt,
        responses=problems(404, 409, 413, 422),
        openapi_extra=request_body(_BATCH_BODY),
        route_class_override=DirectRoute,
    )


@router.post(
    "/measurements",
    response_model=replies.Receipts,
    dependencies=[NO_QUERY],
    openapi_extra=request_body(
        {JSON: described_by(requests.Batches, {"streams": {"temperature": {"z": 20.2, "seq": 4}}})}
    ),
)
async def push_many(worker: WriteAccess, request: Request) -> Response:
    """Apply a batch to each of many streams.

    Each succeeds or fails on its own, so look at `failed`. If any could not be stored the status
    is 503, and the problem document carries the same results.
    """
    max_samples = worker.settings.max_batch_samples
    async with read_body(request, worker) as body:
        parsed = await worker.jobs.read(batches.json_batches, body, max_samples)
        usable = {name: batch for name, batch in parsed.items() if isinstance(batch, Batch)}
        outcomes: dict[str, Any] = {**parsed, **await worker.streams.push_many(usable)}
    receipts = [outcome for outcome in outcomes.values() if isinstance(outcome, Receipt)]
    metrics.count_receipts(receipts)
    results = {name: _result(outcome) for name, outcome in outcomes.items()}
    document = {"failed": len(outcomes) - len(receipts), "streams": results}
    for outcome in outcomes.values():
        if isinstance(outcome, Unavailable):
            problem = Problem.of(outcome)
            problem.members = document
            raise problem from outcome.__cause__
    return Response(orjson.dumps(document), media_type=JSON)


async def _read_batch(
    worker: Worker, stream_id: str, body: bytes, content_type: str, query: PushQuery
) -> tuple[Batch, list[str]]:
    jobs, max_samples = worker.jobs, worker.settings.max_batch_samples
    is_npy = body.startswith(NPY_MAGIC) or content_type == _NPY
    if is_npy and query.columns is None:
        batch = batches.within_limit(read_npy(body), max_samples)
    elif content_type in batches.TABLE_TYPES or (body[:1] not in b"{[" and is_binary(body)):
        how = (query, await worker.streams.spec(stream_id), batches.limits_of(worker.settings))
        # A small log can unpack to a large one, so its size does not tell its work.
        read = jobs.bodies.run if is_binary(body) else jobs.read
        file = await read(batches.file, body, *how)
        return replace(file.groups[""], seq=query.seq, sender=query.sender), file.notes
    else:
        batch = await jobs.read(batches.json_batch, body, max_samples)
    return (_with_options(batch, query) if query.model_fields_set else batch), []


def _with_options(batch: Batch, query: PushQuery) -> Batch:
    batches.refuse_file_options(query, but=_BATCH_OPTIONS)
    options = query.model_dump(exclude_unset=True)
    for name in sorted(options.keys() & {"sigma", "scale"}):
        try:
            options[name] = float(options[name])
        except ValueError:
            raise BodyError(f"{name}: names a column only in a table. Give one number.") from None
    for name, value in options.items():
        own = getattr(batch, name)
        if name == "track" and type(own) is int:  # 7 and "7" are one track
            own = str(own)
        if own is not None and not np.array_equal(own, value):
            raise BatchError(f"{name}: the query and the body differ. Give it in one of them.")
    return replace(batch, **options)


def _result(outcome: Receipt | Exception) -> dict[str, Any]:
    if isinstance(outcome, Receipt):
        return {"status": 200, **outcome.to_dict()}
    return Problem.of(outcome).to_dict()
