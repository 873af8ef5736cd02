"""The events that carry one request's replies from a model's threads to the event loop."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from bimark_provenance.gateway.errors import RequestError
from bimark_provenance.gateway.protocol.task import FinishedReply, GenerationTask
from bimark_provenance.recording import Recording
from bimark_provenance.replies.parts import Part


@dataclass(repr=False, slots=True)
class PartEvent:
    """The next part of the reply with this index. Only a stream has these."""

    index: int
    part: Part


@dataclass(repr=False, slots=True)
class FinishedEvent:
    """Every reply is whole, and its record is finished."""

    replies: Sequence[FinishedReply]


@dataclass(repr=False, slots=True)
class FailedEvent:
    """The request has failed, or has been cut short."""

    error: RequestError


Event = PartEvent | FinishedEvent | FailedEvent


class EventQueue:
    """One request's events. It has no limit, so a slow reader holds up no other row of a batch.

    The first event that is no ``PartEvent`` ends the response, and any later one is ignored.

    Attributes:
        recordings: By index, the records that have been committed.
        cancelled: Tells the model's threads to stop.
    """

    def __init__(self, task: GenerationTask) -> None:
        self.recordings: dict[int, Recording] = {}
        self.cancelled = threading.Event()
        self._task, self._loop = task, asyncio.get_running_loop()
        self._events: asyncio.Queue[Event] = asyncio.Queue()

    @property
    def has_all_records(self) -> bool:
        """Whether every reply's record has been committed."""
        return len(self.recordings) == self._task.reply_count

    def add_record(self, index: int, recording: Recording) -> None:
        """Note a committed record. Any thread may call this."""
        self.recordings[index] = recording

    def emit(self, index: int, part: Part) -> None:
        """Queue a part. Any thread may call this, once every record has had its turn to start."""
        if not self.has_all_records:
            self.cancelled.set()  # The request is going to fail, so none of its text may leave.
        elif self._task.stream:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._events.put_nowait, PartEvent(index, part))

    def finish(self, replies: Sequence[FinishedReply]) -> None:
        """End the response with its replies."""
        self._end(FinishedEvent(replies))

    def fail(self, error: RequestError) -> None:
        """End the response with an error, and stop whatever is still generating."""
        self._end(FailedEvent(error))

    async def get(self, timeout: float | None) -> list[Event]:
        """All queued events, as soon as there is one. There are none if the time runs out."""
        try:
            async with asyncio.timeout(timeout):
                first = await self._events.get()
        except TimeoutError:
            return []
        return [first, *(self._events.get_nowait() for _ in range(self._events.qsize()))]

    def _end(self, event: Event) -> None:
        self._loop.call_soon(self._events.put_nowait, event)  # After the parts on their way.
        self.cancelled.set()
