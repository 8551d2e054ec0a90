"""The client's errors, grouped by what the caller can do about them."""

from mdm_core import Batch


class ClientError(Exception):
    """The root of every error that the client raises on purpose.

    Attributes:
        status: the HTTP status, or None when no reply came or no request was sent.
        batch: samples that a writer has given up on and hands back, else None.
    """

    def __init__(self, message: str, *, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.batch: Batch | None = None


class InvalidError(ClientError):
    """The spec, batch or argument is wrong, and nothing was applied."""


class LimitError(InvalidError):
    """The request is larger than the service takes."""


class AuthError(ClientError):
    """The token is missing or unknown, or lacks the right."""


class NotFoundError(ClientError):
    """The stream does not exist."""


class ConflictError(ClientError):
    """The stream has another spec, or another sender is using the same sample numbers."""


class UnavailableError(ClientError):
    """The service is unreachable, busy or without its store. It may work later."""


class ServiceError(ClientError):
    """The service failed on this stream, or the reply is not one of its replies."""


class BufferFullError(ClientError):
    """A writer's buffer has no room. It took none of the samples offered."""
