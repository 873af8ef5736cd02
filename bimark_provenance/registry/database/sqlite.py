"""SQLite connections that a forked child can get rid of.

SQLite remembers, once for the whole process, which locks it holds on a file. A child inherits
that memory but not the locks, so even a new connection of its own goes unseen by other processes,
and the last of them to close deletes the log that the child is still committing to. The memory
goes only with the last connection, so a child closes all that it inherited before it opens any.
"""

from __future__ import annotations

import atexit
import ctypes
import os
import sqlite3
import threading
import weakref
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event

from bimark_provenance.base import forks
from bimark_provenance.errors import RegistryError

_MIN_VERSION = (3, 22)  # The first that can read a write-ahead log without writing to it.
# On macOS only fullfsync gets a commit past the drive's own cache. Elsewhere it does nothing.
_DURABLE = ("synchronous=FULL", "fullfsync=ON", "checkpoint_fullfsync=ON")
_SETTINGS = ("foreign_keys=ON", "secure_delete=ON", *_DURABLE)

#: Holding them here keeps the garbage collector from closing a parent's connection in a child.
_open: set[Connection] = set()
_releasing = forks.PerProcess(threading.RLock)


def _blocking_fork(method: Callable[..., Any]) -> Callable[..., Any]:
    """SQLite runs without the interpreter's lock, and holds mutexes of its own while it does."""

    def call(self: Connection | Cursor, *arguments: Any) -> Any:
        with self if isinstance(self, Connection) else self.connection:
            return method(self, *arguments)

    return call


class Cursor(sqlite3.Cursor):
    """A cursor that is never in the middle of a call when another thread forks."""

    execute = _blocking_fork(sqlite3.Cursor.execute)
    executemany = _blocking_fork(sqlite3.Cursor.executemany)
    fetchone = _blocking_fork(sqlite3.Cursor.fetchone)
    fetchmany = _blocking_fork(sqlite3.Cursor.fetchmany)
    fetchall = _blocking_fork(sqlite3.Cursor.fetchall)
    close = _blocking_fork(sqlite3.Cursor.close)


class Connection(sqlite3.Connection):
    """A connection that knows its process. A fork waits for a ``with`` block on it to end."""

    commit = _blocking_fork(sqlite3.Connection.commit)
    rollback = _blocking_fork(sqlite3.Connection.rollback)

    def __init__(self, *arguments: Any, **options: Any) -> None:
        with forks.block_fork:
            super().__init__(*arguments, **options)
            self.owner, self.active_calls = forks.process(), 0
            self.cursors: weakref.WeakSet[sqlite3.Cursor] = weakref.WeakSet()
            self.file = Path(self.execute("PRAGMA database_list").fetchall()[0][2])
            _open.add(self)

    def __enter__(self) -> Any:
        if self.owner != forks.process():
            raise sqlite3.OperationalError("this read or write was begun before a fork")
        forks.block_fork.__enter__()
        self.active_calls += 1

    def __exit__(self, *exception: Any) -> Any:
        self.active_calls -= 1
        forks.block_fork.__exit__()

    @property
    def is_open(self) -> bool:
        """Whether it still has its file."""
        return self in _open

    def cursor(self, factory: Any = Cursor) -> Any:
        cursor = super().cursor(factory)
        self.cursors.add(cursor)
        return cursor

    def close(self) -> None:
        if self.owner != forks.process():
            _release_inherited()
            return
        with self:
            self.force_close()

    def force_close(self) -> None:
        """Close for good. SQLite keeps a connection open for as long as one cursor is."""
        if self in _open:
            for cursor in list(self.cursors):
                sqlite3.Cursor.close(cursor)
            super().close()
            _open.discard(self)


def create_engine(url: sa.URL, wait_seconds: float) -> sa.Engine:
    """An engine whose transactions are begun explicitly."""
    if sqlite3.sqlite_version_info < _MIN_VERSION:
        raise RegistryError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and the registry needs "
            f"{'.'.join(map(str, _MIN_VERSION))} or later. Use a newer Python, or PostgreSQL."
        )
    engine = sa.create_engine(
        url,
        connect_args={"timeout": wait_seconds, "isolation_level": None, "factory": Connection},
        hide_parameters=True,
        max_overflow=-1,
    )

    @event.listens_for(engine, "do_connect")
    def connect(_: object, __: object, arguments: Any, options: Any) -> Connection:
        _release_inherited()  # A server written in C may fork without telling Python.
        connection: Connection = sqlite3.connect(*arguments, **options)
        try:
            if any(_is_inherited(other) and other.file == connection.file for other in list(_open)):
                raise sqlite3.OperationalError(
                    "this process was forked in the middle of a write, so it has to be restarted"
                )
            for setting in _SETTINGS:
                connection.cursor().execute(f"PRAGMA {setting}").close()
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    return engine


def _is_inherited(connection: Connection) -> bool:
    return connection.owner != forks.process()


@atexit.register
def _release_inherited() -> None:
    with forks.block_fork, _releasing():
        inherited = [connection for connection in list(_open) if _is_inherited(connection)]
        for file in {connection.file for connection in inherited}:
            _release(file, [connection for connection in inherited if connection.file == file])


def _release(file: Path, connections: list[Connection]) -> None:
    try:
        if not any(connection.active_calls for connection in connections):
            # The last connection to close would tidy up a log that may no longer be the one it
            # knew. One that is read-only cannot, so such a one is opened to be the last.
            with closing(_read_only(file)):
                for connection in connections:
                    connection.force_close()
            return
    except sqlite3.Error:
        pass
    # Closing would undo the parent's write, so not even the interpreter's exit may close them.
    for connection in connections:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(connection))


def _read_only(file: Path) -> sqlite3.Connection:
    if not os.path.exists(file):  # SQLite does not tidy up after a file that has been moved.
        return sqlite3.connect(":memory:")
    connection = sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True, timeout=0)
    with suppress(sqlite3.Error):  # It takes its lock before it can fail on an outdated log.
        connection.execute("PRAGMA schema_version").fetchall()
    return connection


forks.in_every_child(_release_inherited)
