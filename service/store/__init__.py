"""Streams in Redis, their only home, so that any worker can serve any stream."""

from service.store.errors import (
    BadName,
    DamagedStream,
    LimitReached,
    SpecConflict,
    StoreError,
    StreamNotFound,
    Unavailable,
)
from service.store.layout.keys import check_name
from service.store.reads.descriptions import Description, Page, Summary
from service.store.reads.estimates import TaggedEstimate
from service.store.streams import Streams
from service.store.writes.edits import Fed, Feed

__all__ = [
    "BadName",
    "DamagedStream",
    "Description",
    "Fed",
    "Feed",
    "LimitReached",
    "Page",
    "SpecConflict",
    "StoreError",
    "StreamNotFound",
    "Streams",
    "Summary",
    "TaggedEstimate",
    "Unavailable",
    "check_name",
]
