"""The requests that one model or upstream has open, and how they are counted when they end."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import REGISTRY_UNAVAILABLE, RequestError, log, shutting_down
from bimark_provenance.gateway.metrics import BOUNDED, FAILED, Metrics
from bimark_provenance.recording import Recording

_SHUTDOWN_SECONDS = 10

#: Cuts a request short, and has its client told this error.
Stop = Callable[[RequestError], None]


class InFlightRequests:
    """One source's open requests. Use it only in the event loop.

    Args:
        metrics: Where to count replies.
        limit: How many replies may be open at once, those that wait for the model included.

    Attributes:
        open_replies: How many are open now.
    """

    def __init__(self, metrics: Metrics, limit: int) -> None:
        self._metrics, self._limit = metrics, limit
        self._open: set[Stop] = set()
        self._idle = asyncio.Event()
        self._unwritten: list[Recording] = []
        self._interrupted = False
        self.open_replies = 0

    @property
    def room(self) -> int:
        """How many more replies may be opened."""
        return self._limit - self.open_replies

    def require_room(self, replies: int = 1) -> None:
        """Refuse a request that would not fit."""
        if self._interrupted:
            raise shutting_down()
        if replies > self.room:
            message = "The gateway's queue is full. Try again in a moment."
            raise RequestError(429, message, "rate_limit_exceeded", None, {"retry-after": "1"})

    @contextmanager
    def track(self, stop: Stop, replies: int = 1) -> Iterator[None]:
        """Count a request as open during the block, or refuse it. Shutdown calls ``stop``."""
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

    def record_metrics(
        self,
        replies: Sequence[Json],
        recordings: Sequence[Recording],
        errors: Sequence[RequestError],
    ) -> None:
        """Count an ended request. ``replies`` has the ``provenance`` of those that did not fail."""
        metrics = self._metrics
        for reply in replies:
            metrics.replies.labels(reply["status"]).inc()
            metrics.uncaptured.inc(not reply.get("captured", True))
            if "bounded" in reply:
                metrics.bounds.labels(reply["unbounded_reason"] or BOUNDED).inc()
        metrics.replies.labels(FAILED).inc(len(recordings) - len(replies))
        if any(error.code == REGISTRY_UNAVAILABLE for error in errors):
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
            stop(shutting_down())

    async def shut_down(self) -> None:
        """Cut every reply short, and wait for their records to be finished."""
        self.interrupt()
        with suppress(TimeoutError):
            if self._open:
                await asyncio.wait_for(self._idle.wait(), _SHUTDOWN_SECONDS)

    def log_unwritten(self) -> None:
        """Name the records that could not be finished."""
        for recording in self.unwritten():
            log.error(
                "Record %s could not be finished, and its text was sent.", recording.record_id
            )
