"""What FastAPI cannot see in a route's signature, added to the OpenAPI document that it writes.

Routes read their own bodies. FastAPI would read one before it had checked the token, and would
refuse gzip and the content types that gateways send.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from service.api.plumbing.problems import MEDIA_TYPE, ProblemDocument

JSON = "application/json"
TEXT = {"schema": {"type": "string"}}
BINARY = {"schema": {"type": "string", "format": "binary"}}
FILES = {"text/csv": TEXT, "application/octet-stream": BINARY}

_REFERENCE = "#/components/schemas/{model}"
_MEANINGS = {
    400: "The id, the query or the body cannot be read.",
    401: "The token is missing or not known.",
    403: "The token lacks the right, or the request comes from another web origin.",
    404: "There is no such stream or template.",
    409: "The stream has another spec, is damaged, or was reset during the push.",
    413: "A limit is passed. `detail` names it.",
    422: "The content does not suit the model. Nothing was changed.",
    429: "Too many event streams are open.",
    "4XX": "Another refusal. `detail` gives the cause and the remedy.",
    503: "Redis is away or the worker is busy. Send the request again after `Retry-After`.",
}


def problems(*statuses: int | str) -> dict[int | str, dict[str, Any]]:
    """A route's `responses` for the refusals that it can give."""
    content = {MEDIA_TYPE: {"schema": _reference(ProblemDocument)}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def request_body(content: Mapping[str, Any]) -> dict[str, Any]:
    """A route's `openapi_extra` for a body that it reads itself, by media type."""
    return {"requestBody": {"required": True, "content": content}}


def described_by(model: type[BaseModel], example: Any) -> dict[str, Any]:
    return {"schema": _reference(model), "example": example}


def extend(app: FastAPI, bodies: Sequence[type[BaseModel]]) -> None:
    """Add the schemas that only the functions above refer to, and say that a token is optional."""
    written_by_fastapi = app.openapi

    @cache
    def extended() -> dict[str, Any]:
        document = written_by_fastapi()
        models: Sequence[type[BaseModel]] = (ProblemDocument, *bodies)
        _, added = models_json_schema([(m, "validation") for m in models], ref_template=_REFERENCE)
        document["components"]["schemas"] = added["$defs"] | document["components"]["schemas"]
        for operations in document["paths"].values():
            for operation in operations.values():
                operation.get("security", []).append({})
        return document

    app.openapi = extended  # type: ignore[method-assign]


def _reference(model: type[BaseModel]) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=model.__name__)}
