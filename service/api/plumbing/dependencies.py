"""What routes declare in their signatures: the right that they need, and the names in the path."""

from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import Depends, Path, Query, Request, Security
from fastapi.security import HTTPBearer, SecurityScopes
from pydantic import AfterValidator

from service.api.plumbing.problems import Problem
from service.api.plumbing.worker import Worker
from service.api.schemas.queries import StrictQuery


class _Token(HTTPBearer):
    """Hands out the worker, so that no route reaches a stream without having named its right."""

    async def __call__(self, request: Request, rights: SecurityScopes) -> Any:  # type: ignore[override]
        state = request.app.state
        state.access.check_token(request.headers.get("authorization", ""), rights.scopes[0])
        return state.worker


_token = _Token(scheme_name="token", description="Needed only where the service has tokens.")

ReadAccess = Annotated[Worker, Security(_token, scopes=["read"])]
WriteAccess = Annotated[Worker, Security(_token, scopes=["write"])]
AdminAccess = Annotated[Worker, Security(_token, scopes=["admin"])]


def _decoded(segment: str) -> str:
    """The middleware leaves the path encoded, so that %2F can stand in a name."""
    try:
        return unquote(segment, errors="strict")
    except UnicodeDecodeError:
        raise Problem(400, "id: is not UTF-8. Percent-encode its UTF-8 bytes.") from None


def _name(alias: str) -> Any:
    """The store checks the length, once the name is decoded."""
    lengths = {"minLength": 1, "maxLength": 200}
    return Path(alias=alias, examples=["temperature"], json_schema_extra=lengths)


StreamId = Annotated[str, _name("id"), AfterValidator(_decoded)]
Measurement = Annotated[str, _name("measurement"), AfterValidator(_decoded)]


async def _no_query(query: Annotated[StrictQuery, Query()]) -> None:
    """Refuses every query parameter, on a route that takes none."""


NO_QUERY = Depends(_no_query)
