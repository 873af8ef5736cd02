"""One request's way from a marked model's threads to its client."""

from __future__ import annotations

import asyncio
import threading
from contextlib import suppress

from bimark_provenance.gateway.task import Finished, Task
from bimark_provenance.recording import Recording
from bimark_provenance.replies.parts import Part

#: A part of the reply with this index, then either every reply or an error.
News = tuple[int, Part] | list[Finished] | Exception


class Exchange:
    """The model never waits for the client, so a slow reader holds up no other row of a batch.

    Attributes:
        recordings: By index, the records that have been committed.
        cancelled: Tells the model's threads to stop.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.recordings: dict[int, Recording] = {}
        self.cancelled = threading.Event()
        self._loop = asyncio.get_running_loop()
        self._news: asyncio.Queue[News] = asyncio.Queue()

    @property
    def has_records(self) -> bool:
        """Whether every reply's record has been committed."""
        return len(self.recordings) == self.task.choices

    def started(self, index: int, recording: Recording) -> None:
        """Note a committed record. Any thread may call this."""
        self.recordings[index] = recording

    def offer(self, index: int, part: Part) -> None:
        """Pass a part on. Any thread may call this, once every record has had its turn to start."""
        if not self.has_records:
            self.cancelled.set()  # The request is going to fail, so none of its text may leave.
        elif self.task.stream:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._news.put_nowait, (index, part))

    def end(self, outcome: list[Finished] | Exception) -> None:
        """End the response, and stop whatever is still generating. Only the first end counts."""
        self._loop.call_soon(self._news.put_nowait, outcome)  # After the parts on their way.
        self.cancelled.set()

    async def news(self, seconds: float | None = None) -> list[News]:
        """All that has happened since the last call, as soon as there is anything or time is up."""
        try:
            async with asyncio.timeout(seconds):
                first = await self._news.get()
        except TimeoutError:
            return []
        return [first, *(self._news.get_nowait() for _ in range(self._news.qsize()))]
