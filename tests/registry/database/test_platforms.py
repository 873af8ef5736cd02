"""What differs from one host's operating system, SQLite or PostgreSQL to the next."""

import errno
import fcntl
import sqlite3
from types import SimpleNamespace
from unittest import mock

import pytest
import sqlalchemy as sa

from bimark_provenance import KeyringError, Provenance, RegistryError
from bimark_provenance.base import files
from tests.support.writer import record, write


def test_sqlite_is_told_to_flush_the_drive(provenance):
    record(provenance)
    database = provenance._registry.database
    assert [database.pragma(name) for name in ("fullfsync", "checkpoint_fullfsync")] == [1, 1]


def test_on_macos_a_keyring_and_its_folder_are_flushed_from_the_drive(provenance, monkeypatch):
    provenance.initialize()
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control := mock.Mock())
    provenance.rotate_key()
    assert [call.args[1] for call in control.call_args_list] == [51, 51]

    control.side_effect = OSError(errno.ENOTSUP, "Not supported")
    provenance.rotate_key()
    control.side_effect = OSError(errno.EIO, "Input/output error")
    with pytest.raises(KeyringError, match="Input/output"):
        provenance.rotate_key()
    assert len(provenance.keys()) == 3


def test_no_statement_needs_the_returning_of_sqlite_3_35(monkeypatch):
    for module in (sqlite3, sqlite3.dbapi2):
        monkeypatch.setattr(module, "sqlite_version_info", (3, 34, 1))
    seen = []

    def note(connection, cursor, statement, *rest):
        seen.append(statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        with Provenance.open(message_form="packed") as provenance:
            write(provenance, tokens=30)
            provenance.seal()
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert any("INSERT INTO bimark_leaves" in statement for statement in seen)
    assert not any("RETURNING" in statement for statement in seen)


def test_a_sqlite_that_is_too_old_is_named(monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 17))
    with pytest.raises(RegistryError, match=r"needs 3\.22"):
        Provenance.open()
