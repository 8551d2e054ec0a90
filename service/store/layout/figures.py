"""A stream's last known figures, kept beside its state.

A scrape that has no time for an estimate serves these, whichever worker computed them, and also
after a restart. They are written with each history point, by a patch, and by scrapes.

The stored form is a line of JSON with `source` and `updated`, then the members of the estimate's
JSON that gauges show. They can always be computed again, so what cannot be read is passed over.
"""

import hashlib
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, NamedTuple, Self

import orjson

from service.store.layout.keys import key_of
from service.store.redis.database import Database, Script

_RELEASE = version("mdm-noise").encode()
_FIGURE = ("name", "value", "std_error", "interval")
_LISTS = {"parameters": _FIGURE, "means": _FIGURE, "warnings": ("code", "severity")}

# No version is compared, as a busy stream has always moved on. A deleted one must stay deleted.
_SAVE = Script("""
if redis.call('HEXISTS', KEYS[1], 'state') == 1 then
  redis.call('HSET', KEYS[1], 'figures', ARGV[1])
end
""")


class Figures(NamedTuple):
    source: str  # see `source_of`; empty if no state matches
    updated: float  # the stream's, when they were computed
    json: bytes

    @classmethod
    def of(cls, estimate: Mapping[str, Any], source: str, updated: float) -> Self:
        """From an estimate's JSON, or as much of it as is known."""
        kept = {name: estimate.get(name) for name in ("status", "samples", "comparison")}
        for name, members in _LISTS.items():
            kept[name] = [{key: each[key] for key in members} for each in estimate.get(name, ())]
        # Copied, because orjson's own buffer can be many times its length.
        return cls(source, updated, bytes(memoryview(orjson.dumps(kept))))

    @classmethod
    def unpack(cls, packed: object) -> Self | None:
        if not isinstance(packed, bytes):
            return None
        line, _, json = packed.partition(b"\n")
        try:
            head = orjson.loads(line)
            return cls.of(orjson.loads(json), head["source"], float(head["updated"]))
        except (AttributeError, KeyError, TypeError, ValueError):
            return None

    def pack(self) -> bytes:
        return orjson.dumps({"source": self.source, "updated": self.updated}) + b"\n" + self.json


def source_of(state: bytes) -> str:
    """Names all that an estimate depends on: the state, and the release that reads it."""
    return hashlib.sha1(_RELEASE + state, usedforsecurity=False).hexdigest()[:16]


async def save(database: Database, figures: Mapping[str, Figures]) -> None:
    """A refusal is passed over, so that scrapes go on while Redis is full."""
    await database.run([_SAVE(key_of(name), each.pack()) for name, each in figures.items()])
