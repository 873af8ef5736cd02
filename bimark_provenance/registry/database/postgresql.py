"""PostgreSQL connections that inherit no unsafe default and never wait without a limit."""

from __future__ import annotations

import os
import selectors
import time
import warnings
import weakref
from collections.abc import Generator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg.rows import namedtuple_row
from psycopg.types.string import TextLoader
from sqlalchemy import event
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
from sqlalchemy.sql.compiler import SQLCompiler

from bimark_provenance.base import forks
from bimark_provenance.errors import RegistryError

_POOL_SIZE = 15
_RECYCLE_SECONDS = 120  # Sooner than a firewall forgets an idle connection.
#: A connection that answered this recently is used without being tried first.
_FRESH_SECONDS = 0.5
_CONNECT_OPTIONS = {
    "connect_timeout": 10,
    # With these the kernel notices a vanished host even during a long query.
    "keepalives_idle": 15,
    "keepalives_interval": 5,
    "keepalives_count": 3,
}

_open: weakref.WeakSet[Connection] = weakref.WeakSet()


class Connection(psycopg.Connection[Any]):
    """A connection in autocommit, on which transactions are begun explicitly.

    Attributes:
        timeout: How many seconds the server may take to answer.
        direct: Whether it keeps one server session. Behind a pooler it does not, so it can
            neither prepare a statement nor change a setting for longer than a transaction.
    """

    timeout: float
    direct = False
    _answered_at = 0.0

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return super().wait(self._within_timeout(gen), *arguments, **options)
        except TimeoutError:
            self.pgconn.finish()
            raise psycopg.OperationalError(
                f"the server did not answer within {self.timeout:g} seconds"
            ) from None

    def ping(self, timeout: float) -> None:
        """Raise if the server has gone, at the cost of a round trip only after a pause."""
        if time.monotonic() - self._answered_at < _FRESH_SECONDS:
            with selectors.DefaultSelector() as selector:
                selector.register(self.fileno(), selectors.EVENT_READ)
                if not selector.select(0):  # A server that hangs up makes the socket readable.
                    return
        self.timeout = timeout
        self.execute("SELECT 1", prepare=False)

    def rows(self, statement: sa.ClauseElement, values: Mapping[str, Any]) -> list[Any]:
        """Run a long-lived statement without SQLAlchemy, which would take longer than the server.

        Its columns must be of types that need no conversion, and its arrays of numbers.
        """
        sql, defaults = _compiled(statement)
        given = [_parameter(values.get(name, default)) for name, default in defaults]
        try:
            cursor = psycopg.RawCursor(self, row_factory=namedtuple_row)
            return cursor.execute(sql, given, prepare=True, binary=True).fetchall()
        except psycopg.Error as error:
            raise sa.exc.DBAPIError.instance(None, None, error, psycopg.Error) from None

    def _within_timeout(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        # psycopg resumes this ten times a second, with a false value while the socket is silent.
        try:
            wanted, heard_at = next(steps), time.monotonic()
            while True:
                if ready := (yield wanted):
                    heard_at = self._answered_at = time.monotonic()
                elif time.monotonic() - heard_at > self.timeout:
                    raise TimeoutError
                wanted = steps.send(ready)
        except StopIteration as end:
            return end.value


@cache
def _compiled(statement: sa.ClauseElement) -> tuple[str, list[tuple[str, Any]]]:
    dialect = PGDialect_psycopg(paramstyle="numeric_dollar")  # type: ignore[no-untyped-call]
    compiled = statement.compile(dialect=dialect)
    assert isinstance(compiled, SQLCompiler)
    return str(compiled), [
        (name, compiled.binds[name].value) for name in compiled.positiontup or ()
    ]


def _parameter(value: Any) -> Any:
    # psycopg types a number by its size, and would prepare a statement for each mix of sizes.
    if type(value) is int:
        return str(value)
    if type(value) is list:
        return f"{{{','.join(map(str, value))}}}"
    return value


def readable_output(*, local: bool) -> str:
    """Statements that make times and numbers come back in the one form that is read exactly."""
    scope = "LOCAL" if local else "SESSION"
    return f"SET {scope} DateStyle = 'ISO'; SET {scope} extra_float_digits = 3; "


def safe_settings(wait_seconds: float, *, local: bool) -> str:
    """A statement that raises the unsafe defaults for a write, and respects a stricter choice."""
    limit = f"{round(wait_seconds * 1000)}ms"
    unsafe = {"synchronous_commit": ("off", "on"), "lock_timeout": ("0", limit)}
    if local:  # Or a client that vanished would keep its locks from everyone else.
        unsafe["idle_in_transaction_session_timeout"] = ("0", f"{round(wait_seconds * 2000)}ms")
    return "SELECT " + ", ".join(
        f"CASE current_setting('{name}') WHEN '{old}' THEN set_config('{name}', '{new}', {local}) "
        "END"
        for name, (old, new) in unsafe.items()
    )


def create_engine(url: sa.URL, wait_seconds: float) -> sa.Engine:
    """An engine that finds a working server again by itself."""
    engine = sa.create_engine(
        url,
        isolation_level="AUTOCOMMIT",
        hide_parameters=True,
        pool_size=_POOL_SIZE,
        max_overflow=0,
        pool_use_lifo=True,
        pool_recycle=_RECYCLE_SECONDS,
        pool_timeout=wait_seconds,
    )

    @event.listens_for(engine, "do_connect")
    def connect(_: object, __: object, arguments: Any, options: Any) -> Connection:
        connection = _connect(_CONNECT_OPTIONS | options | {"autocommit": True})
        _open.add(connection)
        try:
            _configure_session(connection, wait_seconds)
        except BaseException:
            connection.close()
            raise
        return connection

    @event.listens_for(engine, "checkout")
    def check(connection: Connection, *_: object) -> None:
        try:
            connection.ping(wait_seconds / 6 if connection.direct else wait_seconds / 2)
        except psycopg.Error:  # The pool's others lead to the same server, so all are replaced.
            raise sa.exc.InvalidatePoolError from None

    @event.listens_for(engine, "do_execute")
    def choose_format(cursor: Any, _: object, __: object, context: Any) -> None:
        if context.execution_options.get("binary"):  # As text, stored bytes come in hexadecimal.
            cursor.format = psycopg.pq.Format.BINARY

    @event.listens_for(engine, "handle_error")
    def disconnect_if_read_only(context: sa.engine.ExceptionContext) -> None:
        if isinstance(context.original_exception, psycopg.errors.ReadOnlySqlTransaction):
            context.is_disconnect = True

    return engine


def _connect(options: dict[str, Any]) -> Connection:
    chosen = "target_session_attrs" in options or "PGTARGETSESSIONATTRS" in os.environ
    if "," in str(options.get("host", "")) and not chosen:
        with suppress(psycopg.OperationalError):  # With no primary, a replica can still be read.
            return Connection.connect(**options, target_session_attrs="read-write")
    return Connection.connect(**options)


def _configure_session(connection: Connection, wait_seconds: float) -> None:
    status = connection.pgconn.parameter_status
    if status(b"server_encoding") == b"SQL_ASCII":
        problem = (
            "The registry's database has the encoding SQL_ASCII, which does not store text "
            "reliably. Use one that was created with ENCODING 'UTF8'."
        )
        if status(b"client_encoding") == b"SQL_ASCII":
            raise RegistryError(problem)
        warnings.warn(problem, stacklevel=2)
    connection.timeout = wait_seconds
    connection.adapters.register_loader("uuid", TextLoader)  # Ids are only ever used as text.
    if status(b"server_encoding") == b"UTF8" != status(b"client_encoding"):
        connection.execute("SET client_encoding = 'UTF8'", prepare=False)  # Poolers track this.
    # A pooler gives its clients process ids of its own making.
    [(pid,)] = connection.execute("SELECT pg_backend_pid()", prepare=False)
    connection.direct = pid == connection.info.backend_pid
    if connection.direct:
        connection.execute(
            "SET default_transaction_isolation = 'read committed'; "
            + readable_output(local=False)
            + safe_settings(wait_seconds, local=False)
        )
    else:
        connection.prepare_threshold = None


def _drop_inherited_sockets() -> None:
    # While a child holds a socket, the server keeps the locks of a parent that has been killed.
    for connection in list(_open):
        if not connection.closed:
            nothing = os.open(os.devnull, os.O_RDWR)
            os.dup2(nothing, connection.fileno(), inheritable=False)
            os.close(nothing)
    _open.clear()


forks.in_every_child(_drop_inherited_sockets)
