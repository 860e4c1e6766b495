"""Runs the web application: for `view` until a signal, and as a child until its parent ends."""

import asyncio
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from bcnmesh_collector.dashboard.api import Api
from bcnmesh_collector.dashboard.application import application
from bcnmesh_collector.dashboard.listener import Listener
from bcnmesh_collector.dashboard.source import RunSource

HTTP_CONNECTIONS_MAX = 128
REQUEST_LINE_BYTES_MAX = 32_768  # Room to list every sensor.

_LAST_LOOK_S = 2.0  # An open page asks twice a second, and should see how the run ended.
_SHUTDOWN_S = 0.2
_SETUP_TURNS = 3  # Of the event loop: for the transport, the protocol and the handler.


def serve_file(listener: Listener, path: Path, on_ready: Callable[[], None]) -> None:
    async def serve() -> None:
        stopped = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        async with serving(listener, RunSource(path)):
            on_ready()
            await stopped.wait()

    asyncio.run(serve())


def serve_parent(listener: Listener) -> None:
    """The other end of `DashboardProcess`."""

    async def serve() -> None:
        loop, source, ended = asyncio.get_running_loop(), RunSource(None), asyncio.Event()
        arguments = source, lambda: loop.call_soon_threadsafe(ended.set)
        threading.Thread(target=_obey_parent, args=arguments, daemon=True).start()
        async with serving(listener, source) as api:
            await ended.wait()
            api.is_closing = True
            if loop.time() - api.polled_at < _LAST_LOOK_S:
                await asyncio.sleep(_LAST_LOOK_S)

    asyncio.run(serve())


def _obey_parent(source: RunSource, end: Callable[[], object]) -> None:
    # Unbuffered, since Python cannot exit while a thread holds a buffer's lock.
    with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as lines:
        for line in lines:
            if line.strip():
                source.path = Path(json.loads(line))
            else:
                end()
    os._exit(0)  # The parent is dead, and its successor needs the port.


@asynccontextmanager
async def serving(listener: Listener, source: RunSource) -> AsyncIterator[Api]:
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    with closing(Api(source)) as api:
        runner = web.AppRunner(
            application(listener, api),
            access_log=None,
            handler_cancellation=True,
            max_line_size=REQUEST_LINE_BYTES_MAX,
        )
        await runner.setup()
        handlers = runner.server
        assert handlers
        loop = asyncio.get_running_loop()
        server = await loop.create_server(lambda: _admit(handlers), sock=listener.socket)
        try:
            yield api
        finally:
            # asyncio leaks a connection that is accepted, but not yet set up, when a server closes.
            loop.remove_reader(listener.socket)
            for _ in range(_SETUP_TURNS):
                await asyncio.sleep(0)
            server.close()
            # aiohttp's own timeout logs a traceback for a reply that ends in the same turn.
            deadline = loop.call_later(_SHUTDOWN_S, _hang_up, handlers, 0)
            await runner.cleanup()
            deadline.cancel()


def _admit(handlers: web.Server) -> asyncio.Protocol:
    """The oldest connections make room, so clients that are stuck cannot lock others out."""
    _hang_up(handlers, HTTP_CONNECTIONS_MAX - 1)
    return handlers()


def _hang_up(handlers: web.Server, spared: int) -> None:
    """On all but the newest `spared` connections. That cancels their handlers."""
    transports = [each.transport for each in handlers.connections if each.transport]
    for transport in transports[: max(0, len(transports) - spared)]:
        transport.abort()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A client that speaks no HTTP, or hangs up, needs no traceback in the run's log."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | ConnectionError)
