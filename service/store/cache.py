"""A worker's memory of what it last saw in Redis. Nothing in it is trusted without a version."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

V = TypeVar("V")

_ENTRY_OVERHEAD_BYTES = 1000  # the key, the version and Python's own objects


class Cache(Generic[V]):
    """Drops the least recently used entries to stay within a number of bytes."""

    def __init__(self, capacity_bytes: int) -> None:
        self._free_bytes = capacity_bytes
        self._entries: OrderedDict[Hashable, tuple[V, int]] = OrderedDict()

    def get(self, key: Hashable) -> V | None:
        entry = self._entries.get(key)
        if entry is None:
            return None
        self._entries.move_to_end(key)
        return entry[0]

    def put(self, key: Hashable, value: V, size_bytes: int = 0) -> None:
        self.pop(key)
        size_bytes += _ENTRY_OVERHEAD_BYTES
        self._entries[key] = (value, size_bytes)
        self._free_bytes -= size_bytes
        while self._free_bytes < 0:
            self._free_bytes += self._entries.popitem(last=False)[1][1]

    def pop(self, key: Hashable) -> V | None:
        entry = self._entries.pop(key, None)
        if entry is None:
            return None
        self._free_bytes += entry[1]
        return entry[0]
