"""One thread for the writes that no caller waits for: a stream's progress, and retries."""

from __future__ import annotations

import atexit
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from bimark_provenance.base.forks import PerProcess

#: How long a write waits for its turn. A process that is killed loses this much of a stream.
DELAY_SECONDS = 2.0
_FLUSH_SECONDS = 10.0

#: It must not raise. To be tried again, it calls :func:`later`.
Write = Callable[[], None]


class _Queue:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.due: dict[Write, float] = {}  # The soonest comes first.
        self.current: Write | None = None
        self.has_thread = False


_queue = PerProcess(_Queue)


def later(write: Write) -> None:
    """Run ``write`` after the delay, unless it is already waiting."""
    queue = _queue()
    if write in queue.due:
        return
    with queue.changed:
        queue.due.setdefault(write, time.monotonic() + DELAY_SECONDS)
        if not queue.has_thread:
            with suppress(RuntimeError):  # From Python 3.12, no thread starts during shutdown.
                threading.Thread(target=_run_writes, args=[queue], daemon=True).start()
                queue.has_thread = True


def cancel(write: Write) -> None:
    """Drop a write that is waiting."""
    queue = _queue()
    with queue.changed:
        if queue.due.pop(write, None) is not None:
            queue.changed.notify_all()


def is_waiting(write: Write) -> bool:
    """Whether a write is still to run, or is running."""
    queue = _queue()
    with queue.changed:
        return write in queue.due or write == queue.current


@atexit.register
def flush() -> None:
    """Give each waiting write one try now. A database that is down does not hold this for long."""
    queue = _queue()
    with queue.changed:
        queue.due = dict.fromkeys(queue.due, 0.0)
        queue.changed.notify_all()
        queue.changed.wait_for(
            lambda: not queue.has_thread or (queue.current is None and all(queue.due.values())),
            _FLUSH_SECONDS,
        )


def _run_writes(queue: _Queue) -> None:
    not_before = 0.0
    try:
        while write := _next_write(queue, not_before):
            began = time.thread_time()
            write()
            # Many long streams must slow their saving, and not the generation beside it.
            not_before = time.monotonic() + 3 * (time.thread_time() - began)
    except BaseException:
        queue.has_thread = False  # So that the next write starts another.
        raise


def _next_write(queue: _Queue, not_before: float) -> Write | None:
    with queue.changed:
        queue.current = None
        queue.changed.notify_all()
        while queue.due:
            write, due = next(iter(queue.due.items()))
            if not due or (left := max(due, not_before) - time.monotonic()) <= 0:
                queue.due.pop(write, None)  # The garbage collector may have closed its stream.
                queue.current = write
                return write
            queue.changed.wait(left)
        queue.has_thread = False
        queue.changed.notify_all()
        return None
