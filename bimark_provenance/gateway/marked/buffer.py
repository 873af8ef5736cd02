"""Carry one request's replies from a model's threads to the event loop."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Sequence
from contextlib import suppress

from bimark_provenance.gateway.errors import RequestError
from bimark_provenance.gateway.protocol.task import FinishedReply, GenerationTask
from bimark_provenance.recording import Recording
from bimark_provenance.replies.parts import Part


class ReplyBuffer:
    """What the model has written. It has no limit, so a slow reader holds up no other request.

    Attributes:
        recordings: By index, the records that have been committed.
        cancelled: Tells the model's threads to stop.
        parts: Those of a stream that have not been sent, each with its reply's index.
        outcome: The finished replies, or else the error, once the request has ended.
    """

    def __init__(self, task: GenerationTask) -> None:
        self.recordings: dict[int, Recording] = {}
        self.cancelled = threading.Event()
        self.parts: list[tuple[int, Part]] = []
        self.outcome: Sequence[FinishedReply] | RequestError | None = None
        self._task, self._loop = task, asyncio.get_running_loop()
        self._changed = asyncio.Event()

    @property
    def has_all_records(self) -> bool:
        return len(self.recordings) == self._task.reply_count

    def add_record(self, index: int, recording: Recording) -> None:
        """Note a committed record. Any thread may call this."""
        self.recordings[index] = recording

    def emit(self, index: int, part: Part) -> None:
        """Add a part. Any thread may call this, once every record has had its turn to start."""
        if not self.has_all_records:
            self.cancelled.set()  # The request is going to fail, so none of its text may leave.
        elif self._task.stream:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._add_part, index, part)

    def end(self, outcome: Sequence[FinishedReply] | RequestError) -> None:
        """End the request, and stop whatever is still generating. Only the first call counts."""
        self._loop.call_soon(self._set_outcome, outcome)  # After the parts on their way.
        self.cancelled.set()

    async def wait(self, timeout: float | None) -> bool:
        """Wait until there are parts or an outcome. False if the time runs out first."""
        if not self.parts and self.outcome is None:
            self._changed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    await self._changed.wait()
        return self._changed.is_set()

    def _add_part(self, index: int, part: Part) -> None:
        if self.outcome is None:
            self.parts.append((index, part))
            self._changed.set()

    def _set_outcome(self, outcome: Sequence[FinishedReply] | RequestError) -> None:
        if self.outcome is None:
            self.outcome = outcome
            self._changed.set()
