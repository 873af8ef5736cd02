"""Notice that a SQLite file was removed or replaced while this process had it open.

SQLite would go on committing to the old file, or to a log that no longer fits the new one.
"""

from __future__ import annotations

import os
import sqlite3
import threading
import weakref
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from bimark_provenance.base import forks
from bimark_provenance.errors import LostRecordError
from bimark_provenance.registry.database import sqlite
from bimark_provenance.registry.database.tables import queue

_HAS_SEQUENCES = "SELECT count(*) FROM sqlite_master WHERE name = 'sqlite_sequence'"
_QUEUED = f"SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = '{queue.name}'"


class _Progress(NamedTuple):
    """Two numbers that only grow: the schema's version, and how many entries were ever queued."""

    version: int
    queued: int

    def covers(self, other: _Progress) -> bool:
        return self.version >= other.version and self.queued >= other.queued


class ReplacementDetector:
    """Watches one path for as long as any of one pool's connections stays open."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._connections: weakref.WeakSet[sqlite.Connection] = weakref.WeakSet()
        self._lock = threading.RLock()
        self._fault: str | None
        self._reset()

    def check(self, connection: sqlite.Connection, *, committed: bool = False) -> None:
        """Raise if the path no longer leads to what the connections write to.

        Call it outside a transaction: before one begins, and again once it has ``committed``.
        """
        with forks.block_fork, self._lock:
            if connection not in self._connections:
                if not any(other.is_open for other in self._connections):
                    self._reset()
                self._connections.add(connection)
            self._fault = self._fault or self._find_fault(connection, committed)
            if self._fault:
                raise LostRecordError(
                    f"The registry at {self._path} has been {self._fault} while this process had "
                    "it open, so nothing more is written. Stop every process that uses it, "
                    "restore it into an empty folder, and then start them again."
                )

    def _reset(self) -> None:
        self._inodes: dict[str | Path, tuple[int, int]] = {}
        self._modified: tuple[int, int] | None = None
        self._in_file = self._committed = _Progress(0, 0)
        self._fault = None

    def _find_fault(self, connection: sqlite.Connection, committed: bool) -> str | None:
        log = f"{connection.file}-wal"
        # Once a connection has written to the log, nobody may remove it until that one closes.
        watches_log = log in self._inodes or (committed and os.path.exists(log))
        for path in (log, self._path) if watches_log else (self._path,):
            try:
                status = os.stat(path)
            except (FileNotFoundError, NotADirectoryError):
                return "removed"
            except OSError:  # As after a process has given up its privileges.
                return None
            inode = status.st_dev, status.st_ino
            if self._inodes.setdefault(path, inode) != inode:
                return "replaced"
        modified = status.st_mtime_ns, status.st_size
        with suppress(sqlite3.Error):  # A checkpoint may be under way. The next check decides.
            if watches_log and modified != self._modified:
                if not self._is_checkpoint(connection):
                    return "overwritten"
                self._modified = modified
            if committed:
                self._committed = _progress(connection)
        return None

    def _is_checkpoint(self, connection: sqlite.Connection) -> bool:
        """A checkpoint only ever brings the file nearer to what the log holds. A copy does not."""
        # Closing a descriptor of our own would drop this process's locks, so SQLite reads it.
        uri = f"{connection.file.as_uri()}?mode=ro&immutable=1"
        with closing(sqlite3.connect(uri, uri=True)) as file_alone:
            earlier, now = self._in_file, _progress(file_alone)
        self._in_file = now
        # A later schema comes only with all that was committed before it.
        skips_commits = (
            now.version > self._committed.version and now.queued < self._committed.queued
        )
        return now.covers(earlier) and not skips_commits and _progress(connection).covers(now)


def _progress(connection: sqlite3.Connection) -> _Progress:
    with closing(connection.cursor()) as cursor:
        [(version,)] = cursor.execute("PRAGMA schema_version").fetchall()
        [(has_rows,)] = cursor.execute(_HAS_SEQUENCES).fetchall()
        return _Progress(version, cursor.execute(_QUEUED).fetchall()[0][0] if has_rows else 0)
