"""Every error as an RFC 9457 problem document."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import orjson
from starlette.responses import Response

from mdm_core import MdmError
from service.readers.wire.errors import BodyError, TooLargeError
from service.store import (
    BadName,
    DamagedStream,
    LimitReached,
    SpecConflict,
    StreamNotFound,
    Unavailable,
)

MEDIA_TYPE = "application/problem+json"

_STATUSES: dict[type[Exception], int] = {
    BodyError: 400,
    BadName: 400,
    StreamNotFound: 404,
    SpecConflict: 409,
    DamagedStream: 409,  # not a 5xx, which a gateway would send again for ever
    TooLargeError: 413,
    MdmError: 422,
    LimitReached: 413,
    Unavailable: 503,
}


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
        for kind in type(error).__mro__:
            if kind in _STATUSES:
                return cls(_STATUSES[kind], str(error))
        return cls(500, "The service failed, and logged why. Please report this as a bug.")

    def to_dict(self) -> dict[str, Any]:
        title = HTTPStatus(self.status).phrase
        standard = {"type": "about:blank", "title": title, "status": self.status}
        return {**standard, "detail": self.detail, **self.members}

    def response(self) -> Response:
        return Response(orjson.dumps(self.to_dict()), self.status, self.headers, MEDIA_TYPE)
