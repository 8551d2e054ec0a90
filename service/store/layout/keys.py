"""The service's Redis keys, and the names that may stand in them."""

from service.store.errors import BadName

INDEX = "mdm:index"
EXPIRING = "mdm:expiring"
TEMPLATES = "mdm:templates"
_PREFIX, _SUFFIX = "mdm:{stream:", "}"
STREAM_PATTERN = f"{_PREFIX}*{_SUFFIX}"
_MAX_NAME = 200


def check_name(name: str) -> None:
    """Refuse what could not stand, percent-encoded, as one segment of a URL's path."""
    if not 0 < len(name) <= _MAX_NAME or not name.isprintable() or name in (".", ".."):
        raise BadName(
            f"{name[:60]!r} cannot be an id. Use 1 to {_MAX_NAME} printable characters, "
            "other than '.' and '..'."
        )


def key_of(stream_id: str) -> str:
    """The word inside the braces keeps the hash tag from being empty, whatever the id."""
    check_name(stream_id)
    return f"{_PREFIX}{stream_id}{_SUFFIX}"


def id_of(key: bytes) -> str:
    return key.decode().removeprefix(_PREFIX).removesuffix(_SUFFIX)
