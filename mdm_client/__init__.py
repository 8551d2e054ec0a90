"""A client for the mdm service: push NumPy arrays, and get Q and R back."""

from mdm_client._adapter.adapter import FilterAdapter
from mdm_client._client import AsyncClient, Client
from mdm_client._errors import (
    AuthError,
    BufferFullError,
    ClientError,
    ConflictError,
    InvalidError,
    LimitError,
    NotFoundError,
    ServiceError,
    UnavailableError,
)
from mdm_client._writer import AsyncWriter, Writer

__all__ = [
    "AsyncClient",
    "AsyncWriter",
    "AuthError",
    "BufferFullError",
    "Client",
    "ClientError",
    "ConflictError",
    "FilterAdapter",
    "InvalidError",
    "LimitError",
    "NotFoundError",
    "ServiceError",
    "UnavailableError",
    "Writer",
]
