"""Let separate calls, each with its own user and record, share a model's batches.

A server does not know which calls are coming, and uses ``BatchingBackend``. LangChain's ``batch``
does know, and uses ``PlannedBatch``.
"""

from __future__ import annotations

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bimark_provenance.backends.base import Backend, Job
from bimark_provenance.errors import BackendError
from bimark_provenance.generation.background import in_background

# A batch takes no newcomers once it runs, so with only one a long reply would block everybody.
BATCHES_AT_ONCE = 4

# A batch starts when nothing has arrived for a moment, or when it has waited long enough.
_QUIET_SECONDS, _GATHER_SECONDS = 0.02, 0.2
# It waits longer for each batch that is running, since many small ones slow each other down.
_SLACK_SECONDS = 0.15
_POLL_SECONDS = 0.05
# Prompts are padded to the longest, so a very long one would multiply the memory of its batch.
_PADDED_TOKENS = 16_384


class _Waiting(NamedTuple):
    job: Job
    sampling: dict[str, Any]
    since: float


class _QueueingBackend(ABC):
    """A backend whose ``generate`` returns as soon as the caller's own jobs have ended.

    Jobs share a batch if their settings are equal, apart from their token limits.

    Args:
        backend: What generates.
        batch_size: The most jobs in a batch.
    """

    def __init__(self, backend: Backend, batch_size: int) -> None:
        self.backend, self._batch_size = backend, batch_size
        self._waiting: list[_Waiting] = []
        self._changed = threading.Condition()

    def __getattr__(self, name: str) -> Any:
        """Every other member of a ``Backend`` is the wrapped one's."""
        return getattr(self.backend, name)

    def generate(self, jobs: Sequence[Job], sampling: Mapping[str, Any]) -> None:
        """Queue the jobs, and wait until each has ended."""
        shared = {name: value for name, value in sampling.items() if name != "max_new_tokens"}
        with self._changed:
            self._waiting += [_Waiting(job, shared, time.monotonic()) for job in jobs]
            self._on_queued()
            self._changed.notify_all()
        for job in jobs:
            while not job.completion.ended.wait(_POLL_SECONDS):
                with self._changed:
                    self._drop_ended()

    @abstractmethod
    def _on_queued(self) -> None:
        """Called in a caller's thread, with the lock held, once its jobs are waiting."""

    def _drop_ended(self) -> None:
        """Asking a completion is also what makes it notice a cancellation or a timeout."""
        self._waiting = [item for item in self._waiting if not item.job.completion.done]

    def _next_batch(self) -> list[_Waiting]:
        with self._changed:
            self._drop_ended()
            batch: list[_Waiting] = []
            left_behind: list[_Waiting] = []
            for item in self._waiting:
                (batch if not batch or self._fits(item, batch) else left_behind).append(item)
            self._waiting = left_behind
            return batch

    def _fits(self, item: _Waiting, batch: Sequence[_Waiting]) -> bool:
        return len(batch) < self._batch_size and item.sampling == batch[0].sampling

    def _generate(self, batch: Sequence[_Waiting]) -> None:
        jobs = [item.job for item in batch]
        failure: Exception = BackendError("The model stopped before the reply had ended.")
        try:
            longest = max(job.completion.max_tokens for job in jobs)
            self.backend.generate(jobs, batch[0].sampling | {"max_new_tokens": longest})
        except Exception as error:
            failure = error
        except BaseException:
            for job in jobs:
                job.completion.interrupt()
            raise
        for job in jobs:
            job.completion.fail(failure)


class BatchingBackend(_QueueingBackend):
    """Starts a batch by itself, in a thread of its own, when calls stop arriving."""

    def __init__(self, backend: Backend, batch_size: int) -> None:
        super().__init__(backend, batch_size)
        self._running = 0
        self._gathering = False

    def _on_queued(self) -> None:
        self._start_gathering()

    def _fits(self, item: _Waiting, batch: Sequence[_Waiting]) -> bool:
        if not super()._fits(item, batch):
            return False
        width = max(len(other.job.prompt) for other in (*batch, item))
        return (len(batch) + 1) * width <= _PADDED_TOKENS

    def _start_gathering(self) -> None:
        if self._waiting and not self._gathering and self._running < BATCHES_AT_ONCE:
            in_background(self._run_batch)
            self._gathering, self._running = True, self._running + 1

    def _run_batch(self) -> None:
        try:
            if batch := self._gather():
                self._generate(batch)
        finally:
            with self._changed:
                self._running -= 1
                self._start_gathering()

    def _gather(self) -> list[_Waiting]:
        with self._changed:
            while 0 < len(self._waiting) < self._batch_size:
                first, last = self._waiting[0].since, self._waiting[-1].since
                slack = (self._running - 1) * _SLACK_SECONDS
                due = min(first + _GATHER_SECONDS + 3 * slack, last + _QUIET_SECONDS + slack)
                if (left := due - time.monotonic()) <= 0:
                    break
                self._changed.wait(left)
            batch, self._gathering = self._next_batch(), False
            self._start_gathering()
            return batch


class PlannedBatch(_QueueingBackend):
    """Waits for exactly ``batch_size`` calls, numbered from 0. :meth:`run` then generates.

    Each call must :meth:`take_turn` before it queues its job, or else :meth:`leave`.
    """

    def __init__(self, backend: Backend, batch_size: int) -> None:
        super().__init__(backend, batch_size)
        #: The calls that have not queued a job yet, with the thread of any whose turn it is.
        self._expected: dict[int, int | None] = dict.fromkeys(range(batch_size))
        self._stopped = False
        self._failure: tuple[Mapping[str, Any], BackendError] | None = None

    def resolve(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """A failure is remembered, so that the calls do not each wait for a server that is down."""
        if self._failure is not None and self._failure[0] == settings:
            raise self._failure[1]
        try:
            return self.backend.resolve(settings)
        except BackendError as error:
            self._failure = settings, error
            raise

    def take_turn(self, call: int) -> bool:
        """Wait for the calls before this one. Returns False if it has had its turn.

        That way their records start in order, and do not compete for the database.
        """
        with self._changed:
            self._changed.wait_for(
                lambda: self._stopped or call <= min(self._expected, default=call)
            )
            if call not in self._expected or self._expected[call] is not None:
                return False
            self._expected[call] = threading.get_ident()
            return True

    def leave(self, call: int) -> None:
        """Stop waiting for a call. Leaving twice, or after its turn, does nothing."""
        with self._changed:
            self._expected.pop(call, None)
            self._changed.notify_all()

    def run(self) -> None:
        """Wait for all the calls, and generate for them in this thread."""
        with self._changed:
            self._changed.wait_for(lambda: self._stopped or not self._expected)
        while batch := self._next_batch():
            self._generate(batch)

    def stop(self) -> None:
        """Interrupt the calls that :meth:`run` has not served, and any still to come."""
        with self._changed:
            self._stopped = True
            self._drop_ended()
            self._changed.notify_all()

    def _on_queued(self) -> None:
        here = threading.get_ident()
        self._expected = {call: thread for call, thread in self._expected.items() if thread != here}

    def _drop_ended(self) -> None:
        if self._stopped:
            for item in self._waiting:
                item.job.completion.interrupt()
        super()._drop_ended()
