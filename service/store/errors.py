"""The errors of the store. Each message names the cause and the remedy."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from mdm_core import MdmError, StateError

T = TypeVar("T")

logger = logging.getLogger(__name__)


class StoreError(Exception):
    """The root of every error that the store raises on purpose."""


class BadName(StoreError):
    """The text cannot name a stream or a template."""


class StreamNotFound(StoreError):
    def __init__(self, stream_id: str) -> None:
        super().__init__(f"There is no stream {stream_id!r}. Create it with a PUT of its spec.")


class SpecConflict(StoreError):
    def __init__(self, stream_id: str) -> None:
        super().__init__(
            f"Stream {stream_id!r} exists with another spec. Choose another id, or delete it first."
        )


class StreamReset(StoreError):
    def __init__(self, stream_id: str) -> None:
        super().__init__(
            f"Stream {stream_id!r} was reset or made anew while this batch was being applied, so "
            "none of it was. Send it again if it belongs to the new data."
        )


class LimitReached(StoreError):
    """There is no room for another stream or template."""


class DamagedStream(StoreError):
    """This release cannot serve one stream: what Redis holds cannot be read, or computed with."""

    @classmethod
    def unreadable(cls, stream_id: str, cause: str) -> "DamagedStream":
        return cls(
            f"Stream {stream_id!r} cannot be read and is left untouched: {cause.rstrip('.')}. "
            "Upgrade mdm, restore the stream from a backup, or delete it."
        )

    @classmethod
    def of(cls, stream_id: str, error: Exception) -> "DamagedStream":
        """Only the text of an error raised on purpose reaches callers. Any other is logged."""
        if isinstance(error, DamagedStream):
            return error
        if isinstance(error, StateError):
            return cls.unreadable(stream_id, str(error))
        cause = str(error).rstrip(".")
        if not isinstance(error, MdmError):
            fields = {"fields": {"stream": stream_id}}
            logger.error("A stream's computation failed", exc_info=error, extra=fields)
            cause = f"{type(error).__name__}, which the service has logged. Please report it"
        return cls(
            f"Stream {stream_id!r} cannot be estimated and is left untouched: {cause}. "
            "If this lasts, reset the stream or delete it."
        )


class Unavailable(StoreError):
    """Redis cannot serve for now. A write may or may not have been applied."""


class ConnectionLost(Unavailable):
    """The connection broke, so asking again at once costs no second timeout."""


@contextmanager
def contained(stream_id: str) -> Iterator[None]:
    """Turn whatever goes wrong with one stream into DamagedStream, so that it harms no other."""
    try:
        yield
    except DamagedStream:
        raise
    except Exception as error:
        raise DamagedStream.of(stream_id, error) from error


def unwrap(outcome: T | Exception) -> T:
    """Raise an outcome that is an error: calls on many streams return theirs one by one."""
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
