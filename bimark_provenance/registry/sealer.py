"""Seal in the background shortly after a write, and once more when the process exits."""

from __future__ import annotations

import atexit
import logging
import os
import threading

from bimark_provenance.errors import BiMarkError
from bimark_provenance.registry.ledger import seal
from bimark_provenance.registry.registry import Registry

DELAY_SECONDS = 5.0

_log = logging.getLogger(__name__)
_waiting: set[Sealer] = set()


class Sealer:
    """Keeps a thread only while there is something to seal."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._lock = threading.Lock()
        self._timer: threading.Timer | None = None

    def wake(self) -> None:
        """Note that something was written. This returns at once."""
        with self._lock:
            if self._timer is None:
                self._timer = threading.Timer(DELAY_SECONDS, self.flush)
                self._timer.daemon = True
                self._timer.start()
                _waiting.add(self)

    def flush(self) -> None:
        """Seal now if anything was written. What fails stays queued for the next seal."""
        with self._lock:
            timer, self._timer = self._timer, None
        if timer is not None:
            timer.cancel()
        elif self not in _waiting:
            return
        path = self._registry.database.path
        try:
            if path is None or path.exists():  # Connecting would recreate a removed file.
                seal(self._registry)
        except BiMarkError as error:
            _log.warning("Sealing is postponed. %s", error)
        with self._lock:
            if self._timer is None:
                _waiting.discard(self)

    def _forget(self) -> None:
        self._lock, self._timer = threading.Lock(), None


@atexit.register
def _flush_all() -> None:
    for sealer in list(_waiting):
        sealer.flush()


def _after_fork() -> None:
    # The parent's timer threads do not exist in the child.
    while _waiting:
        _waiting.pop()._forget()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
