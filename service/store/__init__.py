"""Streams in Redis, their only home, so that any worker can serve any stream."""

from service.store.errors import (
    BadName,
    DamagedStream,
    LimitReached,
    SpecConflict,
    StoreError,
    StreamNotFound,
    StreamReset,
    Unavailable,
)
from service.store.layout.keys import check_name
from service.store.reads.descriptions import Description
from service.store.reads.estimates import FleetEstimate, TaggedEstimate
from service.store.reads.fleet import Page, Summary
from service.store.streams import Streams
from service.store.writes.edits import Fed, Feed

__all__ = [
    "BadName",
    "DamagedStream",
    "Description",
    "Fed",
    "Feed",
    "FleetEstimate",
    "LimitReached",
    "Page",
    "SpecConflict",
    "StoreError",
    "StreamNotFound",
    "StreamReset",
    "Streams",
    "Summary",
    "TaggedEstimate",
    "Unavailable",
    "check_name",
]
