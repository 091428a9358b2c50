"""Serving the page to a browser on this machine."""

import asyncio
import signal
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any

import panel as pn
from tornado.ioloop import IOLoop
from tornado.websocket import WebSocketClosedError

from fracomp.support.errors import FracompError
from fracomp.support.progress import POLL

ADDRESS = "127.0.0.1"
_CLOSING = 5.0
"""Seconds that the server is given to close, after which Ctrl-C returns without it."""


def serve(page: Any, port: int, browser: bool) -> None:
    """Serve what the function ``page`` returns, anew for each visit, until Ctrl-C.

    The server has a thread and an event loop of its own. The caller may be in a running loop, as a
    notebook is, and Panel would take Ctrl-C for good if it ran in the main thread.
    """
    port, stop = _free(port), threading.Event()
    ended: Future[None] = Future()

    def run() -> None:
        try:
            loop = asyncio.run(_serving(page, port, browser, stop))
            loop.close(all_fds=True)  # Open pages then know at once that the server has gone.
            ended.set_result(None)
        except BaseException as error:
            ended.set_exception(error)

    with suppress(KeyboardInterrupt), _interruptible():
        try:
            threading.Thread(target=run, daemon=True).start()
            while not ended.done():
                time.sleep(POLL)
        finally:
            stop.set()
            wait([ended], _CLOSING)
    if ended.done():
        ended.result()


async def _serving(page: Any, port: int, browser: bool, stop: threading.Event) -> IOLoop:
    # Any other origin is a page from elsewhere, which must not drive this one.
    origins = [f"{ADDRESS}:{port}", f"localhost:{port}"]
    server = pn.serve(
        page,
        port,
        ADDRESS,
        origins,
        title="fracomp explorer",
        show=False,
        verbose=False,
        start=False,
        location=False,
    )
    asyncio.get_running_loop().set_exception_handler(_unless_page_closed)
    server.start()
    try:
        print(f"Serving on http://{ADDRESS}:{port}/ until Ctrl-C.", flush=True)
        if browser:
            server.show("/")
        while not stop.is_set():
            await asyncio.sleep(POLL)
    finally:
        server.unlisten()
    return IOLoop.current()


def _unless_page_closed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Report an error, unless a page was merely closed while something was being sent to it."""
    if not isinstance(context.get("exception"), WebSocketClosedError):
        loop.default_exception_handler(context)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make Ctrl-C raise inside. The handler of ``asyncio.run`` would only cancel a task."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield  # Python could not put that handler back, or could not set one from here.
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _free(port: int) -> int:
    """``port`` if it can be had, or for 0 any that can. Bokeh would exit, with no hint."""
    try:
        with socket.create_server((ADDRESS, port)) as probe:
            return probe.getsockname()[1]
    except (OSError, OverflowError, TypeError) as error:
        raise FracompError(
            f"Cannot listen on port {port!r}: {getattr(error, 'strerror', None) or error}.",
            "Give another from 1024 to 65535, or leave it out to have a free one.",
        ) from None
