"""Every error as an RFC 9457 problem document."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, NoReturn

import orjson
from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import iter_route_contexts
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from mdm_core import MdmError, TooMuchWork
from service.readers.wire.errors import BodyError, TooLargeError
from service.store import (
    BadName,
    DamagedStream,
    LimitReached,
    SpecConflict,
    StreamNotFound,
    StreamReset,
    Unavailable,
)

MEDIA_TYPE = "application/problem+json"

_STATUSES: dict[type[Exception], int] = {
    BodyError: 400,
    BadName: 400,
    StreamNotFound: 404,
    SpecConflict: 409,
    StreamReset: 409,
    DamagedStream: 409,  # not a 5xx, which a gateway would send again for ever
    TooLargeError: 413,
    TooMuchWork: 413,
    MdmError: 422,
    LimitReached: 413,
    Unavailable: 503,
}


class ProblemDocument(BaseModel):
    """RFC 9457. `detail` names the field, the cause and the remedy."""

    type: str
    title: str
    status: int
    detail: str
    choices: dict[str, list[str]] = Field(
        {}, description="Where an option must choose, its values."
    )


class Problem(Exception):
    """A refusal. Its detail names the field, the cause and the remedy."""

    def __init__(self, status: int, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail.encode(errors="backslashreplace").decode()
        self.headers = dict(headers or {})
        self.members: dict[str, Any] = {}
        if status == 503:
            self.headers["Retry-After"] = "1"

    @classmethod
    def of(cls, error: Exception) -> "Problem":
        """Only the text of an error raised on purpose reaches the caller."""
        if isinstance(error, Problem):
            return error
        if isinstance(error, RequestValidationError):
            return cls(400, _explain(error.errors()[0]))
        for kind in type(error).__mro__:
            if kind in _STATUSES:
                problem = cls(_STATUSES[kind], str(error))
                if choices := getattr(error, "choices", None):
                    problem.members["choices"] = choices
                return problem
        return cls(500, "The service failed, and logged why. Please report this as a bug.")

    def to_dict(self) -> dict[str, Any]:
        title = HTTPStatus(self.status).phrase
        standard = {"type": "about:blank", "title": title, "status": self.status}
        return {**standard, "detail": self.detail, **self.members}

    def response(self) -> Response:
        return Response(orjson.dumps(self.to_dict()), self.status, self.headers, MEDIA_TYPE)


def _explain(error: Mapping[str, Any]) -> str:
    """The value is left out, since the message is logged and the value might be a token."""
    if len(error["loc"]) < 2:  # from a validator of the whole query, which words its own
        return str(error["ctx"]["error"])
    return f"{error['loc'][1]:.60}: {error['msg']}. Correct this query parameter."


# FastAPI's own refusals are raised again as problems, which the middleware logs and answers.


async def refuse_parameter(request: Request, error: RequestValidationError) -> NoReturn:
    raise Problem.of(error)


async def refuse_route(request: Request, error: HTTPException) -> NoReturn:
    if error.status_code == 405 and (route := request.scope.get("route")):
        # FastAPI names only the methods of the first route that has this path.
        routes = [r for r in iter_route_contexts(request.app.routes) if r.path == route.path]
        methods = {method for each in routes for method in each.methods or ()}
        if methods:
            allowed = ", ".join(sorted(methods | {"HEAD"} if "GET" in methods else methods))
            raise Problem(405, f"This path takes only {allowed}.", {"Allow": allowed})
    cause = "There is nothing at this path" if error.status_code == 404 else error.detail
    raise Problem(error.status_code, f"{cause}. See /docs for the routes.", error.headers)
