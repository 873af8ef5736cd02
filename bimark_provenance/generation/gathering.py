"""Let separate calls, each with its own callbacks and user, meet in one batch."""

from __future__ import annotations

import threading
from concurrent.futures import Future

from bimark_provenance.generation.background import in_background
from bimark_provenance.generation.runner import Output, Request, Runner


class Gathering:
    """Runs the batch once every expected call has either joined or given up."""

    def __init__(self, runner: Runner, size: int) -> None:
        self.runner = runner
        self._expected = set(range(size))
        self._joined: dict[int, tuple[Request, Future[Output]]] = {}
        self._lock = threading.Lock()

    def join(self, seat: int, request: Request) -> Future[Output] | None:
        """Take a seat, or return None if it was taken already."""
        future: Future[Output] = Future()
        future.set_running_or_notify_cancel()
        with self._lock:
            if seat not in self._expected or seat in self._joined:
                return None
            self._joined[seat] = request, future
        self.leave(seat)
        return future

    def leave(self, seat: int) -> None:
        """Stop waiting for a call. Leaving twice does nothing."""
        with self._lock:
            last = self._expected == {seat}
            self._expected.discard(seat)
        if last and self._joined:
            requests, futures = zip(
                *(self._joined[seat] for seat in sorted(self._joined)), strict=True
            )
            batch = in_background(lambda: self.runner.batch(requests), requests)
            batch.add_done_callback(lambda done: _hand_out(done, futures))

    def cancel(self) -> None:
        """Stop generating for all who joined."""
        with self._lock:
            for request, _ in self._joined.values():
                request.cancelled.set()


def _hand_out(batch: Future[list[Output | Exception]], futures: tuple[Future[Output], ...]) -> None:
    for index, future in enumerate(futures):
        result = batch.exception() or batch.result()[index]
        if isinstance(result, Output):
            future.set_result(result)
        else:
            future.set_exception(result)
