"""The errors of the store. Each message names the cause and the remedy."""

from typing import TypeVar

T = TypeVar("T")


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
    """What Redis holds for one stream cannot be read by this release."""

    def __init__(self, stream_id: str, cause: str) -> None:
        super().__init__(
            f"Stream {stream_id!r} cannot be read and is left untouched: {cause.rstrip('.')}. "
            "Upgrade mdm, restore the stream from a backup, or delete it."
        )
        self.stream_id = stream_id


class Unavailable(StoreError):
    """Redis cannot serve for now. A write may or may not have been applied."""


class ConnectionLost(Unavailable):
    """The connection broke, so asking again at once costs no second timeout."""


def unwrap(outcome: T | Exception) -> T:
    """Raise an outcome that is an error: calls on many streams return theirs one by one."""
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
