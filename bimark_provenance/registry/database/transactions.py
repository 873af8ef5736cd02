"""Transactions on SQLite or PostgreSQL, which raise only our own errors."""

from __future__ import annotations

import atexit
import sqlite3
import time
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy import exc

from bimark_provenance.base import forks
from bimark_provenance.errors import RegistryError
from bimark_provenance.registry.database import sqlite, urls
from bimark_provenance.registry.database.failures import failure_kind, translate_error
from bimark_provenance.registry.database.replacement import ReplacementDetector

#: One statement of a ``slow`` transaction may take this many times the usual wait.
_SLOW = 60
_VALUES_PER_STATEMENT = 5000  # Both databases limit a statement's parameters.
_ADVISORY_LOCK = int.from_bytes(b"bimark", "big")
_SQLITE_POLL_SECONDS = 0.11  # A waiting SQLite writer tries again at least every 0.1 seconds.

_T = TypeVar("_T")
_databases: weakref.WeakSet[Database] = weakref.WeakSet()


class Database:
    """One database. Nothing connects until a transaction is asked for.

    Attributes:
        wait_seconds: How long to wait for a lock or a connection before failing the call.
        missing_schema: The tables, indexes and columns that an old, read-only database lacks.
    """

    def __init__(self, url: str | sa.URL) -> None:
        given = urls.parse_url(url)
        self.url = given.difference_update_query(["timeout"])
        self.wait_seconds = urls.wait_seconds(given)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self.name = str(self.path) if self.is_sqlite else urls.display_name(self.url)
        self.missing_schema: frozenset[str] = frozenset()
        self._engine = forks.PerProcess(partial(_create_engine, self.url, self.wait_seconds))
        self._detector = forks.PerProcess(partial(ReplacementDetector, self.path or Path()))
        self._engine()
        _databases.add(self)
        weakref.finalize(self, _close, self._engine).atexit = False

    @property
    def path(self) -> Path | None:
        """The SQLite file, or None for a server."""
        return Path(str(self.url.database).removeprefix("file:")) if self.is_sqlite else None

    def columns_or_null(self, columns: Iterable[sa.Column[Any]]) -> list[sa.ColumnElement[Any]]:
        """The columns to select, with NULL in the place of any that the database lacks."""
        return columns_or_null(columns, self.missing_schema)

    @contextmanager
    def read(self, *, slow: bool = False) -> Iterator[sa.Connection]:
        """One snapshot, taken now, so that a keyring loaded in the block has all of its keys.

        Args:
            slow: Allow for statements that read whole tables.
        """
        with self._connect(slow) as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
                connection.exec_driver_sql("PRAGMA schema_version").close()
            else:
                self._begin(connection, "REPEATABLE READ", "SELECT 1")
            yield connection
            connection.commit()  # A rollback would make psycopg forget its prepared statements.

    def read_once(self, query: sa.Select[Any], values: Mapping[str, Any]) -> Sequence[Any]:
        """The rows of one statement. It is its own snapshot, which saves two round trips."""
        with self._connect() as connection:
            if self.is_sqlite or _dbapi_connection(connection).direct:
                return run_prepared(connection, query, values)
        with self.read() as connection:
            return connection.execute(query, values).all()

    @contextmanager
    def write(self, *, exclusive: bool = False, slow: bool = False) -> Iterator[sa.Connection]:
        """A transaction that is durable once the block ends.

        Args:
            exclusive: Wait until no other ``exclusive`` transaction runs. SQLite always does.
            slow: As for :meth:`read`.
        """
        with self._connect(slow) as connection, self._writing(connection, exclusive):
            yield connection

    @contextmanager
    def write_autocommit(self) -> Iterator[sa.Connection]:
        """As :meth:`write`, but PostgreSQL may commit each statement, to save two round trips."""
        with self._connect() as connection:
            direct = not self.is_sqlite and _dbapi_connection(connection).direct
            with nullcontext() if direct else self._writing(connection, exclusive=False):
                yield connection

    @contextmanager
    def write_page(self) -> Iterator[sa.Connection]:
        """One exclusive transaction of a long job, which then lets waiting SQLite writers in."""
        with self.write(exclusive=True, slow=True) as connection:
            began = time.monotonic()
            yield connection
        self.yield_to_writers(time.monotonic() - began)

    def yield_to_writers(self, held_seconds: float) -> None:
        """Pause between writes. SQLite's writers do not queue, so a busy one starves the rest."""
        if self.is_sqlite:
            time.sleep(min(held_seconds, _SQLITE_POLL_SECONDS))

    def pragma(self, setting: str, *, wait_seconds: float | None = None) -> Any:
        """Run a SQLite pragma outside a transaction, and return its first value."""
        with self._connect() as connection:
            run, wait = connection.exec_driver_sql, wait_seconds or self.wait_seconds
            run(f"PRAGMA busy_timeout={round(1000 * wait)}").close()
            try:
                return run(f"PRAGMA {setting}").scalar()
            finally:
                run(f"PRAGMA busy_timeout={round(1000 * self.wait_seconds)}").close()

    def close(self) -> None:
        """Close idle connections. The database reconnects if it is used again."""
        _close(self._engine)

    @contextmanager
    def _connect(self, slow: bool = False) -> Iterator[sa.Connection]:
        try:
            with forks.block_fork if self.is_sqlite else nullcontext():
                connection = self._engine().connect()
            with connection:
                if self.is_sqlite:
                    self._detector().check(_dbapi_connection(connection))
                else:  # A little more, so that a lock's own timeout comes first.
                    factor = _SLOW if slow else 7 / 6
                    _dbapi_connection(connection).timeout = self.wait_seconds * factor
                yield connection
        except (exc.DBAPIError, sqlite3.Error, exc.TimeoutError) as error:
            failure = self._failure(error)
            raise failure from failure.__cause__

    def _failure(self, error: Exception) -> RegistryError:
        if isinstance(error, exc.TimeoutError):
            cause = TimeoutError("no connection became free in time")
            return translate_error(self.name, cause, "busy")
        return translate_error(self.name, getattr(error, "orig", error))

    @contextmanager
    def _writing(self, connection: sa.Connection, exclusive: bool) -> Iterator[None]:
        with _dbapi_connection(connection) if self.is_sqlite else nullcontext():
            if self.is_sqlite:
                # A transaction that takes the write lock late fails at once instead of waiting.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                from bimark_provenance.registry.database.postgresql import safe_settings

                # At any stricter level, what a transaction sees is fixed before it has its locks.
                lock = f"; SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})" if exclusive else ""
                settings = safe_settings(self.wait_seconds, local=True)
                self._begin(connection, "READ COMMITTED", settings + lock)
            try:
                yield
            except BaseException:
                if self.is_sqlite:  # Before a fork can happen.
                    connection.rollback()
                raise
            connection.commit()
            if self.is_sqlite:
                self._detector().check(_dbapi_connection(connection), committed=True)

    def _begin(self, connection: sa.Connection, isolation: str, first: str) -> None:
        from bimark_provenance.registry.database.postgresql import readable_output

        output = "" if _dbapi_connection(connection).direct else readable_output(local=True)
        connection.exec_driver_sql(f"BEGIN ISOLATION LEVEL {isolation}; {output}{first}")


def columns_or_null(
    columns: Iterable[sa.Column[Any]], missing_schema: frozenset[str]
) -> list[sa.ColumnElement[Any]]:
    """As :meth:`Database.columns_or_null`, for a statement that is built only once."""
    return [sa.null().label(it.name) if it.name in missing_schema else it for it in columns]


def chunks(values: Iterable[_T], size: int = _VALUES_PER_STATEMENT) -> Iterator[list[_T]]:
    """The values, in lists that are short enough for one statement."""
    remaining = iter(values)
    while chunk := list(islice(remaining, size)):
        yield chunk


def run_prepared(
    connection: sa.Connection, statement: sa.Select[Any], values: Mapping[str, Any]
) -> Sequence[Any]:
    """The rows of one of the few statements that run for every record."""
    if connection.dialect.name == "sqlite":
        return connection.execute(statement, values).all()
    driver = _dbapi_connection(connection)
    try:
        rows: Sequence[Any] = driver.rows(statement, values)
    except exc.DBAPIError as error:
        if driver.closed or failure_kind(error.orig) == "read_only":
            # The next call may find a new primary.
            connection.invalidate()
            connection.engine.pool.dispose()
        raise
    return rows


def insert_numbers(
    connection: sa.Connection, table: sa.Table, rows: Sequence[tuple[int, ...]]
) -> None:
    """Add the rows that an index's table lacks. Binding each number would cost more than that."""
    if not rows:
        return
    if connection.dialect.name == "sqlite":
        marks = ", ".join("?" * len(table.c))
        insert = f"INSERT OR IGNORE INTO {table.name} VALUES ({marks})"
        connection.exec_driver_sql(insert, sorted(rows))
        return
    source = f"unnest({', '.join(['%s::bigint[]'] * len(table.c))})"
    connection.exec_driver_sql(
        f"INSERT INTO {table.name} SELECT * FROM {source} ORDER BY 1, 2 ON CONFLICT DO NOTHING",
        tuple(f"{{{','.join(map(str, column))}}}" for column in zip(*rows, strict=True)),
    )


def _create_engine(url: sa.URL, wait_seconds: float) -> sa.Engine:
    if url.get_backend_name() == "sqlite":
        return sqlite.create_engine(url, wait_seconds)
    try:
        from bimark_provenance.registry.database import postgresql
    except ImportError as error:
        raise RegistryError(
            "PostgreSQL needs psycopg. Install this package with its 'postgres' extra."
        ) from error
    return postgresql.create_engine(url, wait_seconds)


def _close(engine: forks.PerProcess[sa.Engine]) -> None:
    engine().pool.dispose()


@atexit.register
def _close_all() -> None:
    """This runs after the last seal, whose exit handler is registered later."""
    for database in list(_databases):
        database.close()


def _dbapi_connection(connection: sa.Connection) -> Any:
    return connection.connection.dbapi_connection
