"""A stream that takes samples whole or not at all."""

from collections.abc import Callable

from mdm_core._arrays import overflow_allowed
from mdm_core._cancel import checking
from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan
from mdm_core._stored.state import pack_stream, unpack_stream
from mdm_core._stream import Stream

# Packing costs about as much as a small batch, so it is shared among this many, or so many bytes.
_MOST_BATCHES, _MOST_BYTES = 128, 500_000


class Journal:
    """The stream as it was last packed, and the samples since.

    The kernels work in place, so a stream that fails halfway is thrown away and made again.
    """

    def __init__(self, plan: Plan, packed: bytes) -> None:
        self._plan, self._packed = plan, packed
        self._since: list[Samples] | None = []  # None once they are too many to keep
        self._room = _MOST_BYTES
        self._stream: Stream | None = None

    def opened(self) -> Stream:
        if self._stream is None:
            self._stream = self._replayed()
        return self._stream

    @overflow_allowed
    def _replayed(self) -> Stream:
        stream = unpack_stream(self._plan, self._packed)
        for samples in self._since or ():
            stream.consume(samples.copy())
        return stream

    def packed(self) -> bytes:
        if self._since is None or self._since:
            self._packed, self._since, self._room = pack_stream(self.opened()), [], _MOST_BYTES
        return self._packed

    @overflow_allowed
    def consume(self, samples: Samples, check: Callable[[], None] | None) -> None:
        """`check` is called between pieces of the work, and raises to stop it."""
        if self._since is None:
            self.packed()
        since, room = self._since or [], self._room - samples.nbytes
        kept = [*since, samples.copy()] if room >= 0 and len(since) < _MOST_BATCHES else None
        stream, self._stream = self.opened(), None
        if check is None:
            stream.consume(samples)
        else:
            with checking(check):
                check()
                stream.consume(samples)
        self._stream, self._since, self._room = stream, kept, room
