"""Connections and transactions on SQLite or PostgreSQL, with failures put in plain words."""

from __future__ import annotations

import os
import selectors
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event, exc

from bimark_provenance.errors import InputError, RegistryError

#: How long to wait for a lock or a connection before failing the call.
WAIT_SECONDS = 30

_RECYCLE_SECONDS = 120  # Sooner than a firewall forgets an idle connection.
_ADVISORY_LOCK = int.from_bytes(b"bimark", "big")


class ConflictError(RegistryError):
    """Another writer got there first. The transaction was rolled back and may be tried again."""


class Database:
    """One database. Nothing connects until a transaction is asked for.

    Attributes:
        lacking: The columns that it has not got, if it is an old one that could not be migrated.
    """

    def __init__(self, url: str | sa.URL) -> None:
        self.url = parse_url(url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        # Query parameters can hold a password too.
        self.name = str(self.path) if self.is_sqlite else str(self.url.set(query={}))
        self._engine = _sqlite_engine(self.url) if self.is_sqlite else _postgresql_engine(self.url)
        self.lacking: frozenset[str] = frozenset()
        self._pid = os.getpid()
        weakref.finalize(self, _dispose, self._engine, self._pid)

    @property
    def path(self) -> Path | None:
        """The SQLite file, or None for a server."""
        return Path(str(self.url.database).removeprefix("file:")) if self.is_sqlite else None

    def readable(self, columns: Iterable[sa.Column[Any]]) -> list[sa.ColumnElement[Any]]:
        """The columns to select, with NULL in the place of any that are ``lacking``."""
        return [sa.null().label(own.name) if own.name in self.lacking else own for own in columns]

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """One consistent snapshot."""
        with self._connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def write(self, *, alone: bool = False) -> Iterator[sa.Connection]:
        """A transaction that is durable once the block ends.

        Args:
            alone: Wait until no other ``alone`` transaction runs. SQLite always does.
        """
        with self._connect() as connection:
            if self.is_sqlite:
                # A transaction that takes the write lock late fails at once instead of waiting.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            elif alone:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
            yield connection
            connection.commit()

    @contextmanager
    def write_each(self) -> Iterator[sa.Connection]:
        """As :meth:`write`, but PostgreSQL commits each statement, which saves two round trips."""
        with self.write() as connection:
            if not self.is_sqlite:
                connection.execution_options(isolation_level="AUTOCOMMIT")
            yield connection

    def pragma(self, setting: str) -> Any:
        """Run a SQLite pragma outside a transaction, and return its first value."""
        with self._connect() as connection:
            return connection.exec_driver_sql(f"PRAGMA {setting}").scalar()

    def close(self) -> None:
        """Close idle connections. The database reconnects if it is used again."""
        self._engine.dispose(close=os.getpid() == self._pid)

    @contextmanager
    def _connect(self) -> Iterator[sa.Connection]:
        if os.getpid() != self._pid:  # A forked child must not share its parent's sockets.
            self.close()
            self._pid = os.getpid()
        try:
            with self._engine.connect() as connection:
                yield connection
        except exc.IntegrityError as error:
            raise ConflictError(self._explain(error.orig)) from None
        except exc.DBAPIError as error:
            raise RegistryError(self._explain(error.orig)) from None
        except exc.TimeoutError:
            raise RegistryError(self._explain("no connection became free in time")) from None

    def _explain(self, cause: object) -> str:
        first_line = str(cause).strip().partition("\n")[0].rstrip(".")
        return (
            f"The registry at {self.name} cannot be used: {first_line}. "
            "Check that the database is reachable, writable, unlocked and has free space."
        )


def parse_url(url: str | sa.URL) -> sa.URL:
    """Check a database URL, and choose psycopg 3 for PostgreSQL."""
    try:
        parsed = sa.make_url(url)
    except (exc.ArgumentError, ValueError):
        parsed = None  # The cause would show the URL, with any password.
    if parsed is None or parsed.get_backend_name() not in ("sqlite", "postgresql", "postgres"):
        raise InputError(
            "The database URL must look like sqlite:////path/to/file or "
            "postgresql://user:password@host/name."
        )
    if parsed.get_backend_name() != "sqlite":
        return parsed.set(drivername="postgresql+psycopg")
    if not parsed.database or ":memory:" in parsed.database or parsed.query.get("mode") == "memory":
        raise InputError("An in-memory database would lose every record. Give a SQLite file.")
    if parsed.database.startswith("file:"):
        return parsed
    return parsed.set(drivername="sqlite", database=str(Path(parsed.database).absolute()))


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    engine = sa.create_engine(
        url,
        connect_args={
            "timeout": float(str(url.query.get("timeout", WAIT_SECONDS))),
            "isolation_level": None,  # Transactions are begun explicitly.
        },
        hide_parameters=True,
        max_overflow=-1,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        for setting in ("foreign_keys=ON", "synchronous=FULL", "secure_delete=ON"):
            connection.execute(f"PRAGMA {setting}")

    return engine


def _postgresql_engine(url: sa.URL) -> sa.Engine:
    try:
        engine = sa.create_engine(
            url,
            connect_args={} if "connect_timeout" in url.query else {"connect_timeout": 10},
            hide_parameters=True,
            pool_recycle=_RECYCLE_SECONDS,
            pool_timeout=WAIT_SECONDS,
        )
    except ImportError:
        raise RegistryError(
            "PostgreSQL needs psycopg. Install this package with its 'postgres' extra."
        ) from None

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        # Raise two unsafe defaults, and respect any stricter choice.
        connection.execute(
            f"SELECT set_config('lock_timeout', '{WAIT_SECONDS}s', false) "
            "WHERE current_setting('lock_timeout') = '0'"
        )
        connection.execute(
            "SELECT set_config('synchronous_commit', 'on', false) "
            "WHERE current_setting('synchronous_commit') = 'off'"
        )
        connection.commit()

    @event.listens_for(engine, "checkout")
    def notice_a_restart(connection: Any, *_: object) -> None:
        # A server that hangs up makes an idle socket readable, which shows with no round trip.
        with selectors.DefaultSelector() as selector:
            selector.register(connection.fileno(), selectors.EVENT_READ)
            if selector.select(0):
                raise exc.DisconnectionError

    return engine


def _dispose(engine: sa.Engine, pid: int) -> None:
    engine.dispose(close=os.getpid() == pid)
