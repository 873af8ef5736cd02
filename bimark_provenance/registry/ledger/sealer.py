"""Seal in the background shortly after a write, and once more when the process ends."""

from __future__ import annotations

import atexit
import logging
import os
import signal
import threading
from contextlib import suppress
from multiprocessing.util import Finalize

from bimark_provenance.base import forks
from bimark_provenance.errors import BiMarkError
from bimark_provenance.keys import KeyringStore
from bimark_provenance.registry.database import Database, ReadOnlyError
from bimark_provenance.registry.ledger.tree import seal

DELAY_SECONDS = 5.0
#: The longest that sealing may put off the end of a process that got SIGTERM.
TERMINATION_SECONDS = 3.0
_RETRIES = 6  # Each waits twice as long as the last.

_log = logging.getLogger(__name__)


class _Pending:
    """One process's unsealed writes. Those of a parent are the parent's to seal."""

    def __init__(self) -> None:
        self.lock = threading.RLock()  # A signal handler may interrupt its holder.
        #: A sealer has no timer while it seals, or once it has given up until the next write.
        self.timers: dict[Sealer, threading.Timer | None] = {}
        self.ending = False
        self.finalizer: Finalize | None = None


_pending = forks.PerProcess(_Pending)


class Sealer:
    """Seals one database on a timer. It has a thread only while there is something to seal."""

    def __init__(self, database: Database, keys: KeyringStore) -> None:
        self._database, self._keys = database, keys
        self._timer_lock = forks.PerProcess(threading.Lock)
        _install_sigterm_handler()  # The writes may all come from threads, which cannot do this.

    def wake(self) -> None:
        """Note that something was written. This returns at once, unless the process is ending."""
        if not self._schedule(0):
            self.flush()

    def flush(self, failures: int = 0) -> None:
        """Seal now if anything was written. What fails stays queued, and is tried again."""
        pending = _pending()
        with pending.lock:
            if self not in pending.timers:
                return
            timer, pending.timers[self] = pending.timers[self], None
        if timer is not None:
            timer.cancel()
        path = self._database.path
        try:
            if path is None or path.exists():  # Connecting would recreate a removed file.
                seal(self._database, self._keys)
        except BiMarkError as error:
            # What is queued on a replica is for its primary to seal.
            level = logging.INFO if isinstance(error, ReadOnlyError) else logging.WARNING
            _log.log(level, "Sealing is postponed. %s", error)
            if failures < _RETRIES:
                self._schedule(failures + 1)
        with pending.lock:
            if pending.timers.get(self) is None:
                pending.timers.pop(self, None)

    def _flush_on_timer(self, failures: int) -> None:
        """Wait for the last timer's seal, or slow seals would pile up and take every connection.

        A timer that waits here still counts as set, so no write starts another.
        """
        with self._timer_lock():
            self.flush(failures)

    def _schedule(self, failures: int) -> bool:
        pending = _pending()
        with pending.lock:
            if pending.timers.setdefault(self) is not None:
                return not pending.ending
            if pending.ending:
                return False
            timer = threading.Timer(DELAY_SECONDS * 2**failures, self._flush_on_timer, [failures])
            timer.daemon = True
            try:
                timer.start()
            except RuntimeError:  # From Python 3.12, no thread starts once shutdown has begun.
                return False
            pending.timers[self] = timer
            # A multiprocessing worker skips atexit, and drops finalizers from before it ran.
            if pending.finalizer is None or not pending.finalizer.still_active():
                pending.finalizer = Finalize(None, _seal_at_exit, exitpriority=0)
        _install_sigterm_handler()
        return True


def _flush_all() -> None:
    for sealer in list(_pending().timers):
        sealer.flush(_RETRIES)


@atexit.register
def _seal_at_exit() -> None:
    _pending().ending = True  # A later exit handler may still write.
    _flush_all()


def _install_sigterm_handler() -> None:
    """Take SIGTERM only from its default, which ends the process with no exit handler run."""
    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        with suppress(ValueError):  # Only the main thread may.
            signal.signal(signal.SIGTERM, _on_sigterm)


def _on_sigterm(*_: object) -> None:
    if signal.getsignal(signal.SIGTERM) is not _on_sigterm:
        return  # The application's handler passed the signal on, and it decides when to exit.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    ending = (os.getpid(), signal.SIGTERM)
    deadline = threading.Timer(TERMINATION_SECONDS, os.kill, ending)
    deadline.daemon = True

    def seal_and_end() -> None:
        try:
            _flush_all()
        finally:
            os.kill(*ending)

    try:
        deadline.start()
    except RuntimeError:
        os.kill(*ending)
    # If this thread was writing to SQLite, it holds the lock that sealing needs.
    forks.when_fork_is_unblocked(seal_and_end)


def _remove_sigterm_handler() -> None:
    if signal.getsignal(signal.SIGTERM) is _on_sigterm:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


forks.in_every_child(_remove_sigterm_handler)
