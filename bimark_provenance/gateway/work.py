"""The requests that one model or upstream has open, and how they are counted when they end."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.metrics import BOUNDED, FAILED, Metrics
from bimark_provenance.gateway.refusals import UNRECORDABLE, RequestError, log, stopping
from bimark_provenance.recording import Recording

_WIND_DOWN_SECONDS = 10
_SMALL_BODY = 2**16

_T = TypeVar("_T")
Stop = Callable[[RequestError], None]


class Work:
    """It lives in the event loop.

    Args:
        metrics: Where to count replies.
        most: How many replies may be open at once, those that wait for the model included.

    Attributes:
        open_replies: How many are.
    """

    def __init__(self, metrics: Metrics, most: int) -> None:
        self._metrics, self._most = metrics, most
        self._open: set[Stop] = set()
        self._idle = asyncio.Event()
        self._unwritten: list[Recording] = []
        self._interrupted = False
        self.open_replies = 0

    def require_room(self, replies: int = 1) -> None:
        """Refuse a request that would not fit."""
        if self._interrupted:
            raise stopping()
        if self.open_replies + replies > self._most:
            message = "The gateway's queue is full. Try again in a moment."
            raise RequestError(429, message, "rate_limit_exceeded", None, {"retry-after": "1"})

    @contextmanager
    def holding(self, stop: Stop, replies: int = 1) -> Iterator[None]:
        """Take a request on for the block, or refuse it. ``stop`` would cut it short."""
        self.require_room(replies)
        self._open.add(stop)
        self.open_replies += replies
        self._idle.clear()
        try:
            yield
        finally:
            self._open.remove(stop)
            self.open_replies -= replies
            if not self._open:
                self._idle.set()

    def count(
        self,
        replies: Sequence[Json],
        recordings: Sequence[Recording],
        errors: Sequence[RequestError],
    ) -> None:
        """Count a request. ``replies`` has the ``provenance`` of each reply that did not fail."""
        metrics = self._metrics
        for reply in replies:
            metrics.replies.labels(reply["status"]).inc()
            metrics.uncaptured.inc(not reply.get("captured", True))
            if "bounded" in reply:
                metrics.bounds.labels(reply["unbounded_reason"] or BOUNDED).inc()
        metrics.replies.labels(FAILED).inc(len(recordings) - len(replies))
        if any(error.code == UNRECORDABLE for error in errors):
            metrics.recording_failures.inc()
        if unwritten := [item for item in recordings if item.retrying]:
            self._unwritten = self.unwritten() + unwritten

    def unwritten(self) -> list[Recording]:
        """The records of sent replies that still wait for the registry."""
        return [recording for recording in self._unwritten if recording.retrying]

    def interrupt(self) -> None:
        """Cut every reply short, and take no more."""
        self._interrupted = True
        for stop in list(self._open):
            stop(stopping())

    async def wind_down(self) -> None:
        """The same, and then wait for their records."""
        self.interrupt()
        with suppress(TimeoutError):
            if self._open:
                await asyncio.wait_for(self._idle.wait(), _WIND_DOWN_SECONDS)

    def log_unwritten(self) -> None:
        """Name the records that could not be finished."""
        for recording in self.unwritten():
            log.error(
                "Record %s could not be finished, and its text was sent.", recording.record_id
            )


async def off_the_loop(read: Callable[[bytes], _T], body: bytes) -> _T:
    """Read a large body in a thread, since it would hold up every stream."""
    return read(body) if len(body) <= _SMALL_BODY else await asyncio.to_thread(read, body)
