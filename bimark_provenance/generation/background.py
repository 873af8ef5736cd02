"""Generate in a thread of its own, for streams and for asyncio."""

from __future__ import annotations

import asyncio
import atexit
import contextvars
import queue
import threading
from collections.abc import AsyncGenerator, Callable, Generator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from bimark_provenance.base.forks import PerProcess
from bimark_provenance.generation.runner import Output, Request, Runner
from bimark_provenance.recording import Recording
from bimark_provenance.replies.parts import Part

_T = TypeVar("_T")
_POLL_SECONDS = 0.05
_EXIT_WAIT_SECONDS = 10

_running: PerProcess[dict[threading.Thread, Sequence[Request]]] = PerProcess(dict)


def in_background(work: Callable[[], _T], requests: Sequence[Request] = ()) -> Future[_T]:
    """Start ``work`` in a new thread. A shared pool would make callers queue behind each other.

    The ``requests`` are cancelled if the program exits while it runs.
    """
    future: Future[_T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)
        finally:
            del running[thread]

    thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
    running = _running()
    running[thread] = requests
    try:
        thread.start()
    except RuntimeError:  # As during shutdown. The exit hook must not wait for this thread.
        del running[thread]
        raise
    return future


async def in_thread(work: Callable[[], _T], requests: Sequence[Request] = ()) -> _T:
    """:func:`in_background` for asyncio. Being cancelled stops the requests' generation too."""
    try:
        return await asyncio.wrap_future(in_background(work, requests))
    except asyncio.CancelledError:
        for request in requests:
            request.cancelled.set()
        raise


class AsyncRecording:
    """``async with`` for a ``Recording``. Its start and its end each run in a thread."""

    def __init__(self, start: Callable[[], Recording]) -> None:
        self._start = start

    async def __aenter__(self) -> Recording:
        starting = in_background(self._start)
        try:
            self._recording = await asyncio.wrap_future(starting)
        except asyncio.CancelledError as error:
            in_background(partial(_end_once_started, starting, error))
            raise
        return self._recording

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._recording.ended:
            return
        end = partial(self._recording.__exit__, kind, error, traceback)
        try:
            ending = in_background(end)
        except RuntimeError:  # No thread starts during shutdown.
            end()
        else:
            await asyncio.wrap_future(ending)


def _end_once_started(starting: Future[Recording], error: BaseException) -> None:
    starting.result().__exit__(type(error), error, None)


def stream(runner: Runner, request: Request) -> Generator[Part | Output, None, None]:
    """Yield the parts, then the output. Closing it stops generation and ends the record."""
    parts: queue.SimpleQueue[Part | None] = queue.SimpleQueue()
    future, demand = _start_stream(runner, request, parts.put)
    try:
        while (part := parts.get()) is not None:
            yield part
            demand.release()
        yield future.result()
    finally:
        request.cancelled.set()
        with suppress(TimeoutError):  # The garbage collector may close this in any thread.
            future.exception(_EXIT_WAIT_SECONDS)


async def astream(runner: Runner, request: Request) -> AsyncGenerator[Part | Output, None]:
    """:func:`stream` for asyncio. After a cancellation the record ends in the background."""
    loop = asyncio.get_running_loop()
    parts: asyncio.Queue[Part | None] = asyncio.Queue()

    def deliver(part: Part | None) -> None:
        try:
            loop.call_soon_threadsafe(parts.put_nowait, part)
        except RuntimeError:  # The loop has closed.
            request.cancelled.set()

    future, demand = _start_stream(runner, request, deliver)
    try:
        while (part := await parts.get()) is not None:
            yield part
            demand.release()
        yield future.result()
    finally:
        request.cancelled.set()


def _start_stream(
    runner: Runner, request: Request, deliver: Callable[[Part | None], None]
) -> tuple[Future[Output], threading.Semaphore]:
    """Stay at most two parts ahead of the reader, so that a forgotten stream costs nothing."""
    demand = threading.Semaphore(1)

    def on_part(part: Part) -> None:
        deliver(part)
        while not request.cancelled.is_set() and not demand.acquire(timeout=_POLL_SECONDS):
            pass

    future = in_background(partial(runner.one, replace(request, on_part=on_part)), [request])
    future.add_done_callback(lambda _: deliver(None))
    return future, demand


@atexit.register
def _stop_at_exit() -> None:
    """End open records before exit. This runs before the sealer's hook, which was set first."""
    running = _running().copy()
    for requests in running.values():
        for request in requests:
            request.cancelled.set()
    for thread in running:
        thread.join(_EXIT_WAIT_SECONDS)
