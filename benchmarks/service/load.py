"""A closed-loop load generator that costs little itself, since it shares the machine."""

import asyncio
import itertools
import os
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

_LENGTH = re.compile(rb"content-length: (\d+)")


class Target(NamedTuple):
    """A server, and the processes whose CPU time its requests use."""

    port: int
    worker_pid: int
    redis_pid: int

    def cpu_seconds(self) -> np.ndarray:
        """NaN except on Linux."""
        try:
            stats = [Path(f"/proc/{pid}/stat").read_text() for pid in self[1:]]
        except OSError:
            return np.full(2, np.nan)
        ticks = [sum(map(int, stat.rpartition(")")[2].split()[11:13])) for stat in stats]
        return np.array(ticks) / os.sysconf("SC_CLK_TCK")


def request(method: str, path: str, body: bytes = b"", header: str = "") -> bytes:
    lines = [f"{method} {path} HTTP/1.1", "Host: localhost", f"Content-Length: {len(body)}"]
    lines.append(header or "Content-Type: application/json")
    return "\r\n".join([*lines, "", ""]).encode() + body


class Load:
    """Requests that are sent in turn, for one round after another. Any other reply is an error."""

    def __init__(
        self,
        target: Target,
        requests: Iterable[bytes],
        *,
        connections: int = 16,
        status: int = 200,
        expect: bytes = b"",
    ) -> None:
        self._target, self._connections = target, connections
        self._status, self._expect = b"HTTP/1.1 %d" % status, expect
        self._requests = itertools.cycle(requests)
        self._cpu_seconds = np.zeros(2)
        self.rates: list[float] = []  # requests per second in each round
        self.latencies: list[float] = []

    def run(self, seconds: float, count: int = 10**9) -> None:
        """One round, which ends after `seconds` or `count` requests."""
        before = self._target.cpu_seconds()
        asyncio.run(self._round(seconds, count))
        self._cpu_seconds += self._target.cpu_seconds() - before

    def warm(self, count: int) -> None:
        self.run(600, count)
        self.rates, self.latencies, self._cpu_seconds = [], [], np.zeros(2)

    def cpu_us(self) -> list[str]:
        """The worker's and Redis's CPU time per request."""
        return [f"{1e6 * seconds / len(self.latencies):,.0f}" for seconds in self._cpu_seconds]

    def percentiles_ms(self) -> list[float]:
        return (1e3 * np.percentile(self.latencies, [50, 99])).tolist()

    async def _round(self, seconds: float, count: int) -> None:
        connect = asyncio.open_connection
        streams = [await connect("127.0.0.1", self._target.port) for _ in range(self._connections)]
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
