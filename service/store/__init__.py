"""Streams in Redis, their only home, so that any worker can serve any stream."""

from service.store.descriptions import Description, Page, Summary
from service.store.edits import Fed, Feed
from service.store.errors import (
    BadName,
    DamagedStream,
    LimitReached,
    SpecConflict,
    StoreError,
    StreamNotFound,
    Unavailable,
)
from service.store.readings import Reading
from service.store.records import check_name
from service.store.streams import Streams

__all__ = [
    "BadName",
    "DamagedStream",
    "Description",
    "Fed",
    "Feed",
    "LimitReached",
    "Page",
    "Reading",
    "SpecConflict",
    "StoreError",
    "StreamNotFound",
    "Streams",
    "Summary",
    "Unavailable",
    "check_name",
]
