"""Pushing batches, to one stream or to many."""

from dataclasses import replace
from typing import Any

from starlette.responses import Response

from mdm_core import Batch, BatchError, Receipt
from service.api import bodies, metrics, shapes
from service.api.call import JSON, Call, json_response
from service.api.problems import Problem
from service.api.queries import PushQuery, Query
from service.api.routing import TEXT, Example, Operations
from service.readers.wire.npy import NPY_MAGIC, read_npy
from service.store import Unavailable

operations = Operations("Measurements")

_NPY = "application/x-npy"
_BATCH_OPTIONS = ("seq", "time_unit")


@operations.add(
    "POST",
    "/v1/streams/{id}/measurements",
    right="write",
    query=PushQuery,
    body={
        JSON: Example(shapes.Batch, {"z": [20.1, 20.4, None, 19.9], "seq": 0}),
        "text/csv": Example(TEXT, "time,temperature\n0,20.1\n1,20.4\n"),
        _NPY: {"type": "string", "format": "binary"},
    },
    replies={200: ("The batch is stored.", {JSON: shapes.Receipt})},
    errors=(409, 422),
)
async def push(call: Call, query: PushQuery) -> Response:
    """Apply a batch, whole or not at all.

    A table needs `text/csv`. Under any other content type, or none, the body is JSON or `.npy`.
    JSON may also be `z` alone, or a number in quotes.
    """
    batch, notes = await _read_batch(call, query)
    receipt = await call.worker.streams.push(call.name, batch)
    metrics.count_receipts([receipt])
    return json_response({**receipt.to_dict(), "notes": notes} if notes else receipt.to_dict())


@operations.add(
    "POST",
    "/v1/measurements",
    right="write",
    body={JSON: Example(shapes.Batches, {"streams": {"temperature": {"z": 20.2, "seq": 4}}})},
    replies={200: ("A result for each stream.", {JSON: shapes.Receipts})},
    errors=(422,),
)
async def push_many(call: Call, query: Query) -> Response:
    """Apply a batch to each of many streams.

    Each succeeds or fails on its own, so look at `failed`. If any could not be stored the status
    is 503, and the problem document carries the same results.
    """
    worker = call.worker
    max_samples = worker.settings.max_batch_samples
    parsed = await worker.jobs.read(bodies.json_batches, await call.body(), max_samples)
    batches = {name: batch for name, batch in parsed.items() if isinstance(batch, Batch)}
    outcomes: dict[str, Any] = {**parsed, **await worker.streams.push_many(batches)}
    receipts = [outcome for outcome in outcomes.values() if isinstance(outcome, Receipt)]
    metrics.count_receipts(receipts)
    results = {name: _result(outcome) for name, outcome in outcomes.items()}
    document = {"failed": len(outcomes) - len(receipts), "streams": results}
    for outcome in outcomes.values():
        if isinstance(outcome, Unavailable):
            problem = Problem.of(outcome)
            problem.members = document
            raise problem from outcome.__cause__
    return json_response(document)


async def _read_batch(call: Call, query: PushQuery) -> tuple[Batch, list[str]]:
    worker, body = call.worker, await call.body()
    max_samples, media_type = worker.settings.max_batch_samples, call.media_type
    if body.startswith(NPY_MAGIC) or media_type == _NPY:
        batch = bodies.within_limit(read_npy(body), max_samples)
    elif media_type in bodies.TABLE_TYPES:
        spec = (await worker.streams.describe(call.name)).spec
        table = await worker.jobs.read(bodies.table, body, query, spec, max_samples)
        return replace(table.batch, seq=query.seq), table.notes
    else:
        batch = await worker.jobs.read(bodies.json_batch, body, max_samples)
    return (_with_options(batch, query) if query.model_fields_set else batch), []


def _with_options(batch: Batch, query: PushQuery) -> Batch:
    bodies.refuse_table_options(query, but=_BATCH_OPTIONS)
    options = query.model_dump(exclude_unset=True)
    for name, value in options.items():
        if getattr(batch, name) not in (None, value):
            raise BatchError(f"{name}: the query and the body differ. Give it in one of them.")
    return replace(batch, **options)


def _result(outcome: Receipt | Exception) -> dict[str, Any]:
    if isinstance(outcome, Receipt):
        return {"status": 200, **outcome.to_dict()}
    return Problem.of(outcome).to_dict()
