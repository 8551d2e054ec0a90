"""As much of InfluxDB's API as its clients and Telegraf's two Influx outputs need to write."""

from collections.abc import AsyncIterator
from importlib.metadata import version
from typing import Annotated, Any
from urllib.parse import parse_qs

from fastapi import APIRouter, Depends, Query, Request, Response
from starlette.requests import ClientDisconnect

from mdm_core import TooMuchWork
from service.api import limits
from service.api.plumbing.body import read_body
from service.api.plumbing.dependencies import InfluxWriteAccess
from service.api.plumbing.openapi import problems, request_body
from service.api.plumbing.problems import Problem
from service.api.routes.gateways import LINES
from service.api.schemas.queries import InfluxQuery
from service.api.writing import write_rows
from service.readers.wire.influx import read_lines
from service.store import Unavailable

_HEADERS = {"X-Influxdb-Version": version("mdm-noise"), "X-Influxdb-Build": "mdm"}
_CODES = {401: "unauthorized", 403: "forbidden", 413: "request too large", 503: "unavailable"}


async def _errors_as_influx_words_them() -> AsyncIterator[None]:
    """Version 1's clients show an error's `error`, and version 2's its `code` and `message`."""
    try:
        yield
    except ClientDisconnect:
        raise
    except Exception as error:
        problem = Problem.of(error)
        if problem.status == 500:
            raise
        code = _CODES.get(problem.status, "invalid")
        problem.members = {"error": problem.detail, "code": code, "message": problem.detail}
        raise problem from error.__cause__


router = APIRouter(
    tags=["InfluxDB's clients"], dependencies=[Depends(_errors_as_influx_words_them)]
)

_WRITE: dict[str, Any] = {
    "status_code": 204,
    "response_class": Response,
    "responses": problems(413),
    "openapi_extra": request_body(LINES),
}


@router.post("/write", name="write_influx_1", **_WRITE)
@router.post("/api/v2/write", name="write_influx_2", **_WRITE)
async def write_influx(
    worker: InfluxWriteAccess, query: Annotated[InfluxQuery, Query()], request: Request
) -> Response:
    """Take line protocol as `/v1/write` does, and reply as InfluxDB does.

    Bad rows are counted and skipped. If every row was, the status is 400, which gateways log and
    do not send again.
    """
    async with read_body(request, worker) as body:
        # On a 413, Telegraf's version 2 output sends each half of the rows by itself.
        receipt = await write_rows(worker, body, read_lines, query.unit, (Unavailable, TooMuchWork))
    if receipt.skipped and not receipt.accepted + receipt.duplicates + receipt.rejected:
        # Older Telegrafs send a request again for ever unless the error has these first words.
        raise Problem(400, f"partial write: no row could be used. {receipt.errors[0].reason}")
    return Response(None, 204, _HEADERS)


@router.get("/ping", status_code=204, response_class=Response)
async def ping() -> Response:
    """Tell a client that the service is there."""
    return Response(None, 204, _HEADERS)


@router.post("/query")
async def create_database(
    worker: InfluxWriteAccess, request: Request, q: str = ""
) -> dict[str, Any]:
    """Accept `CREATE DATABASE`, which version 1's clients send first, and do nothing."""
    if not q:
        async with read_body(request, worker, limits.STATEMENT_BYTES) as form:
            q = parse_qs(form.decode(errors="replace")).get("q", [""])[0]
    if q.upper().split()[:2] != ["CREATE", "DATABASE"]:
        raise Problem(400, "q: mdm keeps no rows that a query could read. GET /v1/estimates.")
    return {"results": [{"statement_id": 0}]}
