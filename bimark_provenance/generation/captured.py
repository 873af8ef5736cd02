"""The records of one request to another server, for code that runs in an event loop."""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import TypeVar

from bimark_provenance.base.forks import PerProcess
from bimark_provenance.base.json_objects import Json
from bimark_provenance.capture.reply import Capture
from bimark_provenance.capture.requests import prompt_of, sampling_of
from bimark_provenance.generation.caller import Caller
from bimark_provenance.logprobs.call import LogprobCall
from bimark_provenance.logprobs.servers import Endpoint
from bimark_provenance.recording import ERROR, NOT_CAPTURED, Outcome, Recording

_T = TypeVar("_T")
# An open stream holds no thread. Finishing is slower than starting, and must not delay it.
_start_pool, _finish_pool = (PerProcess(lambda: ThreadPoolExecutor(4)) for _ in range(2))


class CapturedRecords:
    """Call :meth:`start` before the request is sent, and :meth:`take` before an event leaves.

    Attributes:
        capture: What reads the events.
        recordings: One for each reply, by its index.
        logprobs: What gives the replies their odds.
    """

    def __init__(self, caller: Caller, model_id: str, request: Json, capture: Capture) -> None:
        self.capture = capture
        self.recordings: list[Recording] = []
        self.logprobs = LogprobCall(lambda served: self.recordings[0].server_check(served))
        self._start = partial(caller.start, model_id, prompt_of(request), sampling_of(request))
        self._has_logprobs = False

    async def start(self, count: int) -> None:
        """Commit records until there are ``count``. Whatever happens, :meth:`end` must follow."""
        await _write_in(_start_pool(), partial(self._start_up_to, count))

    async def ask_for_odds(
        self, endpoint: Endpoint, body: bytes, threads: ThreadPoolExecutor | None = None
    ) -> bytes | None:
        """What to send in place of a request's body, if logprobs would give it a bound."""
        loop = asyncio.get_running_loop()
        changed = await loop.run_in_executor(threads, self.logprobs.prepare, endpoint, body)
        self._has_logprobs = changed is not None
        return changed

    def go_without_odds(self, *, only_with_logprobs: bool) -> None:
        """Note that the server refused that body, and was sent the caller's own."""
        self.logprobs.on_refusal(only_with_logprobs=only_with_logprobs)
        self._has_logprobs = False

    async def take(self, event: Json) -> bool:
        """Read an event, and say whether it was changed to hide logprobs that we asked for."""
        if self._has_logprobs:
            self.logprobs.take(event)
        self.capture.take(event)
        if (count := max(self.capture.replies, default=0) + 1) > len(self.recordings):
            await self.start(count)
        return self._has_logprobs

    def has_failed(self, index: int) -> bool:
        """Whether the server ended a reply with an error, or never gave it."""
        return self.capture.reason_of(index) == ERROR and not self.capture.missed

    def delivering(self) -> None:
        """Note that text is about to leave before its records are finished."""
        for recording in self.recordings:
            recording.delivering()

    async def end(self, error: BaseException | None = None) -> list[Json]:
        """Try to finish every record, and give what a caller is told of each."""
        return await _write_in(_finish_pool(), partial(self._end, error))

    def _start_up_to(self, count: int) -> None:
        for index in range(len(self.recordings), count):
            self.recordings.append(recording := self._start())
            recording.follow(partial(self._outcome, index), partial(self._complete, index))

    def _outcome(self, index: int) -> Outcome:
        return self.capture.outcome(index)  # The caller may have replaced the capture by now.

    def _complete(self, index: int, outcome: Outcome) -> Outcome:
        outcome = self.logprobs.with_odds(outcome, index)
        return replace(outcome, finish_reason=NOT_CAPTURED) if self.capture.missed else outcome

    def _end(self, error: BaseException | None) -> list[Json]:
        failures = []
        for index, recording in enumerate(self.recordings):
            reply = self.capture.replies.get(index)
            try:
                recording.end(None if reply and reply.reason else error)
            except Exception as failure:
                failures.append(failure)
        if failures:
            raise failures[0]
        own = {"captured": not self.capture.missed, "status": "unmarked"}
        return [recording.summary() | own for recording in self.recordings]


async def _write_in(threads: ThreadPoolExecutor, write: Callable[[], _T]) -> _T:
    """Run a write in a thread. A cancellation waits for it, so that no record is left open."""
    writing = asyncio.wrap_future(threads.submit(contextvars.copy_context().run, write))
    try:
        return await asyncio.shield(writing)
    except asyncio.CancelledError:
        await asyncio.gather(writing, return_exceptions=True)
        raise
