"""The OpenAPI document, made from the operations that the router serves."""

import inspect
import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from service.api import problems, shapes
from service.api.routing import Content, Example, Operation

_DESCRIPTION = """\
Learns a Kalman filter's noise covariances Q and R while the data is still arriving.

Create a stream with a `PUT` of its spec, `POST` measurements to it, and `GET` its estimate.
After a 200 a batch can be forgotten. After a 503 or no reply, send it again: `seq` or `t`
keeps it from counting twice. Any body may be gzipped.
"""
_ERRORS = {
    400: "The id, the query or the body cannot be read.",
    401: "The token is missing or not known.",
    403: "The token lacks the right, or the request comes from another web origin.",
    404: "There is no such stream or template.",
    408: "The body stopped arriving.",
    409: "The stream has another spec, or its stored state is damaged.",
    413: "A limit is passed. `detail` names it.",
    415: "The body's encoding or type is not supported.",
    422: "The content does not suit the model. Nothing was changed.",
    429: "Too many event streams are open.",
    503: "Redis is away or the worker is busy. Send the request again after `Retry-After`.",
}


class _Schemas(GenerateJsonSchema):
    """Leaves out a title on every field, and a default of null where absence is meant."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: Any) -> dict[str, Any]:
        described = super().default_schema(schema)
        if described.get("default", 0) is None:
            del described["default"]
        return described


def document(operations: Sequence[Operation]) -> dict[str, Any]:
    contents = [each.body for each in operations]
    contents += [content for each in operations for _, content in each.replies.values()]
    kinds = [_kind(entry) for content in contents for entry in content.values()]
    types = {shapes.Problem: None} | {kind: None for kind in kinds if not isinstance(kind, dict)}
    found, definitions = TypeAdapter.json_schemas(
        [(kind, "validation", TypeAdapter(kind)) for kind in types],
        ref_template="#/components/schemas/{model}",
        schema_generator=_Schemas,
    )
    schemas = {kind: schema for (kind, _), schema in found.items()}
    paths: dict[str, dict[str, Any]] = {}
    for each in operations:
        paths.setdefault(each.path, {})[each.method.lower()] = _operation(each, schemas)
    tags = sorted(dict.fromkeys(each.tag for each in operations), key=lambda tag: tag != "Streams")
    return {
        "openapi": "3.1.0",
        "info": {"title": "mdm", "version": version("mdm"), "description": _DESCRIPTION},
        "tags": [{"name": tag} for tag in tags],
        "paths": paths,
        "components": {
            "schemas": definitions["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(operation: Operation, schemas: dict[type, Any]) -> dict[str, Any]:
    summary, _, description = inspect.cleandoc(operation.handler.__doc__ or "").partition("\n\n")
    described: dict[str, Any] = {
        "operationId": operation.handler.__name__,
        "tags": [operation.tag],
        "summary": summary.rstrip("."),
        "description": description,
        "parameters": _parameters(operation),
        "responses": _responses(operation, schemas),
    }
    if operation.body:
        described["requestBody"] = {"required": True, "content": _content(operation.body, schemas)}
    if operation.right:
        described["security"] = [{"token": []}, {}]
        described["description"] += f"\n\nWhere there are tokens, needs `{operation.right}`."
    return described


def _parameters(operation: Operation) -> list[dict[str, Any]]:
    text = {"type": "string", "minLength": 1, "maxLength": 200}
    parameters: list[dict[str, Any]] = [
        {"name": name, "in": "path", "required": True, "schema": text, "example": "temperature"}
        for name in re.findall(r"{(\w+)}", operation.path)
    ]
    query = operation.query.model_json_schema(schema_generator=_Schemas)
    for name, schema in query["properties"].items():
        description = schema.pop("description", "")
        # A query has no null: an optional parameter is left out.
        options = [each for each in schema.pop("anyOf", ()) if each.get("type") != "null"]
        schema |= {"anyOf": options} if len(options) > 1 else next(iter(options), {})
        required = name in query.get("required", ())
        where = {"name": name, "in": "query", "required": required}
        parameters.append(where | {"description": description, "schema": schema})
    if 304 in operation.replies:
        parameters.append({"name": "If-None-Match", "in": "header", "schema": {"type": "string"}})
    return parameters


def _responses(operation: Operation, schemas: dict[type, Any]) -> dict[str, Any]:
    responses: dict[int, dict[str, Any]] = {}
    for status, (description, content) in operation.replies.items():
        responses[status] = {"description": description}
        if content:
            responses[status]["content"] = _content(content, schemas)
        if 304 in operation.replies:
            responses[status]["headers"] = {"ETag": {"schema": {"type": "string"}}}
    errors = {400, 403, *operation.errors}
    errors |= {401, 503} if operation.right else set()
    errors |= {404} if "{" in operation.path else set()
    errors |= {408, 413, 415} if operation.body else set()
    problem = _content({problems.MEDIA_TYPE: shapes.Problem}, schemas)
    for status in sorted(errors):
        responses[status] = {"description": _ERRORS[status], "content": problem}
    return {str(status): response for status, response in responses.items()}


def _content(content: Content, schemas: dict[type, Any]) -> dict[str, Any]:
    described: dict[str, Any] = {}
    for media_type, entry in content.items():
        kind = _kind(entry)
        described[media_type] = {"schema": kind if isinstance(kind, dict) else schemas[kind]}
        if isinstance(entry, Example):
            described[media_type]["example"] = entry.value
    return described


def _kind(entry: Any) -> Any:
    return entry.kind if isinstance(entry, Example) else entry
