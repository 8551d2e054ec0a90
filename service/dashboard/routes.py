"""Serves the page under a policy that allows no other origin, no inline code and no raw HTML."""

import hashlib
from functools import cache
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response

router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).parent
# Listed here because a system's own table may call a script plain text, which browsers refuse.
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_HEADERS = {
    "content-security-policy": _POLICY,
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    # Always revalidate, so that an upgrade never mixes old and new modules.
    "cache-control": "no-cache",
}
_ASSETS = {
    path.relative_to(_FOLDER / "assets").as_posix(): path
    for path in (_FOLDER / "assets").rglob("*")
    if path.is_file()
}


@router.get("/")
async def page(request: Request) -> Response:
    return _reply(_FOLDER / "index.html", request)


@router.get("/assets/{name:path}")
async def asset(name: str, request: Request) -> Response:
    if name not in _ASSETS:
        raise HTTPException(404, "The dashboard has no such file. Reload the page.")
    return _reply(_ASSETS[name], request)


def _reply(path: Path, request: Request) -> Response:
    content, tag = _load(path)
    headers = _HEADERS | {"etag": tag}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    media_type = _MEDIA_TYPES.get(path.suffix, "text/plain")
    return Response(content, headers=headers, media_type=media_type)


@cache
def _load(path: Path) -> tuple[bytes, str]:
    content = path.read_bytes()
    return content, f'"{hashlib.sha256(content).hexdigest()[:16]}"'
