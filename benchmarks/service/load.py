"""A closed-loop load generator that costs little itself, since it shares the machine."""

import asyncio
import itertools
import re
import time
from collections.abc import Sequence

import numpy as np

_LENGTH = re.compile(rb"content-length: (\d+)")


def request(method: str, path: str, body: bytes = b"", header: str = "") -> bytes:
    lines = [f"{method} {path} HTTP/1.1", "Host: localhost", f"Content-Length: {len(body)}"]
    lines.append(header or "Content-Type: application/json")
    return "\r\n".join([*lines, "", ""]).encode() + body


class Load:
    """Requests that are sent in turn, for one round after another. Any other reply is an error."""

    def __init__(
        self,
        port: int,
        requests: Sequence[bytes],
        *,
        connections: int = 16,
        status: int = 200,
        expect: bytes = b"",
    ) -> None:
        self._port, self._connections = port, connections
        self._status, self._expect = b"HTTP/1.1 %d" % status, expect
        self._requests = itertools.cycle(requests)
        self.rates: list[float] = []  # requests per second in each round
        self.latencies: list[float] = []

    def run(self, seconds: float = 60, count: int = 10**9) -> None:
        """One round, which ends after `seconds` or `count` requests."""
        asyncio.run(self._round(seconds, count))

    def warm(self, count: int) -> None:
        self.run(count=count)
        self.rates, self.latencies = [], []

    def percentiles_ms(self) -> list[float]:
        return (1e3 * np.percentile(self.latencies, [50, 99])).tolist()

    async def _round(self, seconds: float, count: int) -> None:
        connect = asyncio.open_connection
        streams = [await connect("127.0.0.1", self._port) for _ in range(self._connections)]
        share = itertools.islice(self._requests, count)
        before, start = len(self.latencies), time.perf_counter()

        async def keep_asking(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            while (sent := time.perf_counter()) < start + seconds and (ask := next(share, None)):
                writer.write(ask)
                head = await reader.readuntil(b"\r\n\r\n")
                length = _LENGTH.search(head)
                body = await reader.readexactly(int(length[1])) if length else b""
                if not head.startswith(self._status) or self._expect not in body:
                    raise RuntimeError(f"Unexpected reply: {head + body[:500]!r}")
                self.latencies.append(time.perf_counter() - sent)
            writer.close()

        async with asyncio.timeout(seconds + 120):
            await asyncio.gather(*itertools.starmap(keep_asking, streams))
        self.rates.append((len(self.latencies) - before) / (time.perf_counter() - start))
