"""What routes declare in their signatures: the right that they need, and the names in the path."""

import base64
import binascii
from contextlib import suppress
from typing import Annotated, Any, cast
from urllib.parse import unquote

from fastapi import Depends, Path, Query, Request, Security
from fastapi.security import HTTPBearer, SecurityScopes
from pydantic import AfterValidator

from service.api.plumbing.problems import Problem
from service.api.plumbing.worker import Worker
from service.api.schemas.queries import StrictQuery
from service.settings import Right


class _Token(HTTPBearer):
    """Hands out the worker, so that no route reaches a stream without having named its right."""

    async def __call__(self, request: Request, rights: SecurityScopes) -> Any:  # type: ignore[override]
        return self.admit(request, cast(Right, rights.scopes[0]))

    def admit(self, request: Request, right: Right) -> Worker:
        state = request.app.state
        if state.access.has_tokens:
            state.access.check_tokens(self.offered(request), right)
        return state.worker

    def offered(self, request: Request) -> list[bytes]:
        scheme, credentials = _authorization(request)
        return [credentials] if scheme in (b"bearer", b"token") else []


class _InfluxToken(_Token):
    """InfluxDB 1 has passwords in place of tokens. The user's name beside one is ignored."""

    def offered(self, request: Request) -> list[bytes]:
        scheme, credentials = _authorization(request)
        offered = [text.encode() for text in request.query_params.getlist("p")[:1]]
        if scheme == b"basic":
            with suppress(binascii.Error):
                offered.append(base64.b64decode(credentials).partition(b":")[2])
        elif scheme in (b"bearer", b"token"):
            offered += [credentials, credentials.partition(b":")[2]]
        return offered


def _authorization(request: Request) -> tuple[bytes, bytes]:
    header = request.headers.get("authorization", "").encode("latin-1")
    scheme, _, credentials = header.partition(b" ")
    return scheme.lower(), credentials.strip()


token = _Token(scheme_name="token", description="Needed only where the service has tokens.")
_influx_token = _InfluxToken(scheme_name="token", description=token.model.description)

ReadAccess = Annotated[Worker, Security(token, scopes=["read"])]
WriteAccess = Annotated[Worker, Security(token, scopes=["write"])]
AdminAccess = Annotated[Worker, Security(token, scopes=["admin"])]
InfluxWriteAccess = Annotated[Worker, Security(_influx_token, scopes=["write"])]


def decoded(segment: str) -> str:
    """The middleware leaves the path encoded, so that %2F can stand in a name."""
    try:
        return unquote(segment, errors="strict")
    except UnicodeDecodeError:
        raise Problem(400, "id: is not UTF-8. Percent-encode its UTF-8 bytes.") from None


def _name(alias: str) -> Any:
    """The store checks the length, once the name is decoded."""
    lengths = {"minLength": 1, "maxLength": 200}
    return Path(alias=alias, examples=["temperature"], json_schema_extra=lengths)


StreamId = Annotated[str, _name("id"), AfterValidator(decoded)]
Measurement = Annotated[str, _name("measurement"), AfterValidator(decoded)]


async def _no_query(query: Annotated[StrictQuery, Query()]) -> None:
    """Refuses every query parameter, on a route that takes none."""


NO_QUERY = Depends(_no_query)
