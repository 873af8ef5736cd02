"""Turn a driver's error into ours: what went wrong, what to do, and a cause that is safe to log."""

from __future__ import annotations

import sqlite3

from bimark_provenance.errors import RegistryError


class ConflictError(RegistryError):
    """Another writer got there first. The transaction was rolled back and may be tried again."""


class ReadOnlyError(RegistryError):
    """The database is a replica or a read-only copy, or this user may only read it."""


_ADVICE = {
    "locked": "Another connection kept it locked for too long. Try again, or allow more seconds "
    "with ?timeout= in the database URL.",
    "full": "Its disk or its memory is full. Free some space, then try again.",
    "read_only": "It is a replica or a read-only copy, or this user may only read it. Use the "
    "primary database, as a user who may write to it.",
    "damaged": "It is damaged, or is not a database. Restore it from a backup.",
    "cannot_open": "Check that its folder exists, and that this user may read and write there.",
    "disk": "Its disk failed a read or a write. Check the disk and its free space.",
    "unreachable": "Check that the server is running and reachable, and that the URL's host, "
    "database, user and password are right.",
    "busy": "All of this process's connections are in use. Try again, or run fewer calls at once.",
    "conflict": "It refused a row, most often because another writer got there first. Try again.",
    "unknown": "Check that the database is reachable, writable, unlocked and has free space.",
}
_BY_SQLITE_CODE = {
    sqlite3.SQLITE_BUSY: "locked",
    sqlite3.SQLITE_LOCKED: "locked",
    sqlite3.SQLITE_FULL: "full",
    sqlite3.SQLITE_NOMEM: "full",
    sqlite3.SQLITE_READONLY: "read_only",
    sqlite3.SQLITE_CORRUPT: "damaged",
    sqlite3.SQLITE_NOTADB: "damaged",
    sqlite3.SQLITE_CANTOPEN: "cannot_open",
    sqlite3.SQLITE_IOERR: "disk",
    sqlite3.SQLITE_CONSTRAINT: "conflict",
}
# PostgreSQL's SQLSTATE, or the two characters that give its class.
_BY_SQLSTATE = {
    "55P03": "locked",
    "53100": "full",
    "53200": "full",
    "25006": "read_only",
    "42501": "read_only",
    "XX001": "damaged",
    "XX002": "damaged",
    "58030": "disk",
    "57P01": "unreachable",
    "57P02": "unreachable",
    "57P03": "unreachable",
    "08": "unreachable",
    "23": "conflict",
}
_CLASSES = {"conflict": ConflictError, "read_only": ReadOnlyError}
_SQLITE_FIELDS = ("sqlite_errorcode", "sqlite_errorname")


def failure_kind(error: BaseException | None) -> str:
    """Why a driver failed, going by its code."""
    if isinstance(error, sqlite3.Error):
        return _BY_SQLITE_CODE.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, "unknown")
    if state := getattr(error, "sqlstate", None):
        return _BY_SQLSTATE.get(state) or _BY_SQLSTATE.get(state[:2], "unknown")
    # psycopg has no code for a failure that the server did not report.
    names = {kind.__name__ for kind in type(error).__mro__}
    return "unreachable" if "OperationalError" in names else "unknown"


def translate_error(
    database_name: str, error: BaseException, kind: str | None = None
) -> RegistryError:
    """Our error for a driver's, with a copy that holds no secret as its ``__cause__``."""
    kind, cause = kind or failure_kind(error), _without_secrets(error)
    translated = _CLASSES.get(kind, RegistryError)(
        f"The registry at {database_name} cannot be used: {str(cause).rstrip('.')}. {_ADVICE[kind]}"
    )
    translated.__cause__ = cause
    return translated


def _without_secrets(error: BaseException) -> BaseException:
    """The same class, code and first line, and nothing else.

    PostgreSQL's later lines quote the row that failed, psycopg's error holds the connection and
    its password, and the frames of its traceback hold both.
    """
    copy = type(error)(str(error).strip().partition("\n")[0])
    for name in (*_SQLITE_FIELDS, "sqlstate"):
        if hasattr(error, name):
            setattr(copy, name, getattr(error, name))
    return copy
