"""One request's way from the model to the client."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from bimark_provenance.gateway.task import Finished, Task
from bimark_provenance.generation.caller import Caller
from bimark_provenance.recording import Recording
from bimark_provenance.replies.parts import Part

#: A part of the reply with this index, then either every reply or an error.
News = tuple[int, Part] | list[Finished] | Exception


class Exchange:
    """The model never waits for the client, so a slow reader holds up no other row of a batch.

    Attributes:
        recordings: By index, the records that have been committed.
        cancelled: Tells the model's threads to stop.
        abandoned: The same for its coroutines.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.recordings: dict[int, Recording] = {}
        self.cancelled, self.abandoned = threading.Event(), asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._news: asyncio.Queue[News] = asyncio.Queue()

    def started(self, index: int, recording: Recording) -> None:
        """Note a committed record. Any thread may call this."""
        self.recordings[index] = recording

    def offer(self, index: int, part: Part) -> None:
        """Pass a part on. Any thread may call this, once every record has had its turn to start."""
        if len(self.recordings) < self.task.choices:
            self.cancelled.set()  # The request is going to fail, so none of its text may leave.
        elif self.task.stream:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._news.put_nowait, (index, part))

    def end(self, outcome: list[Finished] | Exception) -> None:
        """End the response, and stop whatever is still generating. Only the first end counts."""
        self._loop.call_soon(self._news.put_nowait, outcome)  # After the parts on their way.
        self.cancelled.set()
        self.abandoned.set()

    async def news(self) -> list[News]:
        """All that has happened since the last call, as soon as there is anything."""
        first = await self._news.get()
        return [first, *(self._news.get_nowait() for _ in range(self._news.qsize()))]


class Model(Protocol):
    """What stands behind the gateway."""

    @property
    def model_id(self) -> str:
        """The name that records carry."""

    async def check(self) -> None:
        """Raise unless it could take a request now."""

    async def generate(
        self, task: Task, caller: Caller, exchange: Exchange
    ) -> Sequence[Finished | Exception]:
        """Write the task's replies. It returns only when it has tried to finish every record."""

    async def close(self) -> None:
        """Give up any connections."""
