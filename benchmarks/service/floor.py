"""The floor: a bare FastAPI route with a small body and one Redis script, served as mdm is."""

import gc
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import httpx
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel
from redis.asyncio import Redis

from tests.support.servers import free_port, wait_for


class Sample(BaseModel):
    z: list[float]


@contextmanager
def floor_server(redis_url: str) -> Iterator[tuple[int, int]]:
    """Run the floor in a process of its own, and yield its port and process id."""
    port = free_port()
    with subprocess.Popen([sys.executable, "-m", __name__, redis_url, str(port)]) as process:
        try:
            wait_for(lambda: httpx.get(f"http://127.0.0.1:{port}", trust_env=False), "the floor")
            yield port, process.pid
        finally:
            process.terminate()


def serve(redis_url: str, port: int) -> None:
    app = FastAPI(openapi_url=None)
    script = Redis.from_url(redis_url).register_script("return redis.call('INCR', KEYS[1])")

    @app.post("/count")
    async def count(sample: Sample) -> dict[str, int]:
        return {"samples": await script(keys=["floor"], args=sample.z)}

    gc.freeze()
    uvicorn.run(app, port=port, access_log=False, server_header=False, log_level="warning")


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]))
