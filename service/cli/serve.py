"""`mdm serve`: checks the settings, starts the embedded server if need be, and runs the workers."""

import argparse
import errno
import functools
import gc
import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

from service.cli.errors import CommandError
from service.settings import Settings, SettingsError, flag, variable

if TYPE_CHECKING:
    from fastapi import FastAPI

logger = logging.getLogger(__name__)

_DRAIN_SECONDS = 5
_LINGER_SECONDS = 1  # for a worker to answer the requests that it cancelled, before it is killed
# Anyone on the machine can read a command line, so secrets have no flag.
_OPTIONS = tuple(name for name in Settings.model_fields if name != "tokens")


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "serve",
        help="run the service",
        description="Run the service. Each option is also an environment variable: --data-dir "
        "is MDM_DATA_DIR. Tokens can also be given as MDM_TOKENS=admin:SECRET,read:SECRET.",
    )
    add_options(parser)
    parser.set_defaults(run=lambda args: serve(settings_from(args)))


def add_options(parser: argparse.ArgumentParser, names: Iterable[str] = _OPTIONS) -> None:
    for name in names:
        field = Settings.model_fields[name]
        if field.annotation is bool:
            parser.add_argument(
                flag(name), action="store_true", default=None, help=field.description
            )
        else:
            default = "" if field.default is None else f" (default: {field.default})"
            metavar = name.rpartition("_")[2].upper()
            parser.add_argument(flag(name), metavar=metavar, help=f"{field.description}{default}")


def settings_from(args: argparse.Namespace) -> Settings:
    try:
        return Settings.load(**{name: getattr(args, name, None) for name in _OPTIONS})
    except SettingsError as error:
        raise CommandError(str(error)) from None


def serve(settings: Settings, on_ready: Callable[[str], None] | None = None) -> None:
    """Serve until SIGINT or SIGTERM, then end the process.

    `on_ready` gets the URL, in a thread that is not awaited.
    """
    # Uvicorn raises the signal again once it has drained, and the server is still to be stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _check(settings)
        with suppress(KeyboardInterrupt), ExitStack() as stack:
            listener = stack.enter_context(_listen(settings))
            if settings.workers > 1:  # read when prometheus_client is imported
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mdm-metrics-"))
                os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
            settings = _prepare(settings, stack)
            url = _url(listener)
            threading.Thread(target=_announce, args=(url, on_ready), daemon=True).start()
            _run_workers(settings, listener)
    except SettingsError as error:
        raise CommandError(str(error)) from None
    # All is stored and closed. Python would wait for every thread, then spend seconds tidying up.
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(0)


def _later(seconds: float, action: Callable[..., object], *arguments: object) -> None:
    timer = threading.Timer(seconds, action, arguments)
    timer.daemon = True
    timer.start()


def _check(settings: Settings) -> None:
    if not (settings.read_tokens() or settings.on_loopback or settings.allow_anonymous):
        raise SettingsError(
            f"Refusing to listen on {settings.host} without tokens, as anyone could then change "
            f"or delete streams. Set {variable('tokens')}=admin:SECRET or give --token-file; on "
            "a network that you trust, --allow-anonymous lifts this."
        )
    if settings.redis_url is None and settings.wait_replicas:
        raise SettingsError("--wait-replicas: the embedded server has none. Give --redis-url.")
    if settings.redis_url is not None and settings.fsync == "always":
        raise SettingsError(
            "--fsync sets only the embedded server. Leave it out, and set `appendfsync always` "
            "in the configuration of your Redis."
        )


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        place = f"{settings.host} port {settings.port}"
        if error.errno == errno.EADDRINUSE:
            message = f"{place} is in use. Stop what listens there, or choose another --port."
        else:
            message = f"Cannot listen on {place}: {error.strerror}. Check --host and --port."
        raise SettingsError(message) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _prepare(settings: Settings, stack: ExitStack) -> Settings:
    """Do what is needed once for all workers, and return their settings."""
    from service.api.logs import configure_logging
    from service.cli.work.kernels import load_kernels
    from service.store.redis.clients import make_client
    from service.store.redis.embedded import embedded_server

    configure_logging(settings.log_level)
    if settings.redis_url is None:
        url = stack.enter_context(embedded_server(settings.data_dir, settings.fsync))
        logger.info("Keeping streams in %s", settings.data_dir.resolve())
        settings = settings.model_copy(update={"redis_url": url})
    else:
        make_client(settings.redis_url, settings.redis_timeout)  # refuses a malformed URL
    load_kernels(logger.info)
    return settings


def _announce(url: str, on_ready: Callable[[str], None] | None) -> None:
    import httpx

    warned = False
    with httpx.Client(trust_env=False, verify=False) as client:  # plain HTTP: skips loading CAs
        while True:
            with suppress(httpx.TransportError):
                reply = client.get(f"{url}/readyz")
                if reply.is_success:
                    break
                if not warned:
                    logger.warning("Listening on %s, but not ready: %s", url, reply.text)
                    warned = True
            time.sleep(1.0)
    logger.info("Ready on %s", url)
    if on_ready:
        on_ready(url)


def _run_workers(settings: Settings, listener: socket.socket) -> None:
    import uvicorn
    from uvicorn.supervisors import Multiprocess

    config = uvicorn.Config(
        functools.partial(_start_worker, settings),
        factory=True,
        workers=settings.workers,
        lifespan="on",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
        timeout_worker_healthcheck=60,
    )
    if settings.workers == 1:
        uvicorn.Server(config).run([listener])
        return

    class Supervisor(Multiprocess):
        """Uvicorn's own does nothing else while it waits for a worker's health check."""

        def keep_subprocess_alive(self) -> None:
            for worker in self.processes:
                worker.child_conn.close()  # Our copy would hide that the worker died in mid-check.
            super().keep_subprocess_alive()

        def stop(self) -> None:
            self.should_exit.set()
            for worker in self.processes:
                worker.process.terminate()  # Its pipes are left for the main thread to close.
            time.sleep(_DRAIN_SECONDS + _LINGER_SECONDS)
            for worker in self.processes:
                worker.process.kill()

    supervisor = Supervisor(config, sockets=[listener])
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: _later(0, supervisor.stop))
    supervisor.run()
    if any(worker.exitcode == uvicorn.config.STARTUP_FAILURE for worker in supervisor.processes):
        raise CommandError("A worker could not start. The log above says why.")


def _start_worker(settings: Settings) -> "FastAPI":
    from mdm_core import warm_up
    from service.api import create_app
    from service.api.logs import configure_logging

    if parent := multiprocessing.parent_process():
        threading.Thread(target=_stop_after, args=(parent,), daemon=True).start()
        configure_logging(settings.log_level)
        warm_up()
        logger.info("Worker started")
    app = create_app(settings)
    gc.freeze()  # Collections then skip all that was imported, which large JSON bodies gain by.
    gc.set_threshold(20_000)  # Otherwise a request for many streams sets off dozens.
    # The event loop gives up the interpreter's lock several times in each request. While a thread
    # computes an estimate, it would otherwise wait 5 ms each time to get it back.
    sys.setswitchinterval(0.0002)
    return app


def _stop_after(parent: multiprocessing.process.BaseProcess) -> None:
    """An orphaned worker would hold the port for ever."""
    parent.join()
    _later(_DRAIN_SECONDS + _LINGER_SECONDS, os._exit, 0)
    os.kill(os.getpid(), signal.SIGTERM)
