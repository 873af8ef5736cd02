"""The SQL that writes a record together with its ledger entry.

PostgreSQL gets each write as one statement, since round trips cost more than the writing does.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import sqlalchemy as sa

from bimark_provenance.passages.fingerprints import Fingerprints
from bimark_provenance.registry.database import Database, run_prepared
from bimark_provenance.registry.database.tables import passages, queue, records, schemes
from bimark_provenance.registry.ledger import enqueue
from bimark_provenance.registry.records import statements

_SCHEME = sa.bindparam("scheme", type_=sa.Text)
#: A scheme's row number is never cached, since a database can be restored or replaced.
SCHEME_ID = sa.select(schemes.c.id).filter_by(digest=_SCHEME).scalar_subquery()
_OPEN = (
    sa.select(records.c.seq, records.c.fingerprints)
    .filter_by(id=sa.bindparam("record_id"), finished_at=None)
    .with_for_update()
)
_UNINDEX = passages.delete().filter_by(
    hash=sa.bindparam("hash"), record_seq=sa.bindparam("record_seq")
)


def insert_row(
    connection: sa.Connection, row: Mapping[str, Any], scheme: str | None, digest: bytes
) -> bool:
    """Add a row, or write nothing and return False if its scheme is not stored."""
    values = {f"new_{name}": value for name, value in row.items()} | {"scheme": scheme}
    if connection.dialect.name == "postgresql":
        values["entry"] = digest
        return bool(run_prepared(connection, _insert_and_enqueue(tuple(row)), values))
    if not connection.execute(_insert(tuple(row)), values).rowcount:
        return False
    enqueue(connection, statements.STARTED, row["id"], digest)
    return True


def write_output(
    database: Database, record_id: str, row: Mapping[str, Any], entry: bytes | None
) -> bool:
    """Set an open record's output and index its passages. Returns False if none is open.

    With an ``entry``, which is a digest for the ledger, this finishes the record.
    """
    values = {f"new_{name}": value for name, value in row.items()} | {"record_id": record_id}
    hashes = indexed_hashes(row["fingerprints"])
    if entry is not None and not database.is_sqlite:  # Most records have saved no progress.
        with database.write_autocommit() as connection:
            all_values = values | {"entry": entry, "hashes": list(hashes)}
            if run_prepared(connection, _finish_and_enqueue(tuple(row)), all_values):
                return True
    with database.write() as connection:
        if (found := connection.execute(_OPEN, {"record_id": record_id}).first()) is None:
            return False
        connection.execute(_update(tuple(row)), values)
        saved = indexed_hashes(found.fingerprints)
        unindex(connection, {found.seq: saved - hashes})
        if added := [{"hash": value, "record_seq": found.seq} for value in hashes - saved]:
            connection.execute(passages.insert(), added)
        if entry is not None:
            enqueue(connection, statements.FINISHED, record_id, entry)
    return True


def unindex(connection: sa.Connection, hashes: Mapping[int, set[int]]) -> None:
    """Take hashes out of the passage index. They are given by their record's row number."""
    if gone := [{"hash": h, "record_seq": seq} for seq, own in hashes.items() for h in own]:
        connection.execute(_UNINDEX, gone)


def indexed_hashes(fingerprints: bytes | None) -> set[int]:
    """What the passage index holds for a row with these stored fingerprints."""
    return set(Fingerprints.from_bytes(fingerprints).hashes) if fingerprints else set()


@cache
def _insert(names: tuple[str, ...]) -> sa.Insert:
    scheme_is_stored = _SCHEME.is_(None) | SCHEME_ID.is_not(None)
    source = sa.select(*map(_parameter, names), SCHEME_ID).where(scheme_is_stored)
    return records.insert().from_select([*names, "scheme_id"], source)


@cache
def _update(names: tuple[str, ...]) -> sa.Update:
    update = records.update().filter_by(id=sa.bindparam("record_id"), finished_at=None)
    values: dict[str, Any] = {name: _parameter(name) for name in names}
    # The user may have been erased while the reply was being written.
    for name in values.keys() & {"draws", "wording", "server_misfit"}:
        encrypted = sa.cast(values[name], sa.LargeBinary)
        values[name] = sa.case((records.c.erasure_stamp.is_(None), encrypted))
    return update.values(values)


@cache
def _insert_and_enqueue(names: tuple[str, ...]) -> sa.Select[Any]:
    return _with_entry(
        _insert(names).returning(records.c.seq, records.c.id).cte(), statements.STARTED
    )


@cache
def _finish_and_enqueue(names: tuple[str, ...]) -> sa.Select[Any]:
    update = _update(names).filter_by(fingerprints=None)
    written = update.returning(records.c.seq, records.c.id).cte()
    hashes = sa.func.unnest(sa.bindparam("hashes", type_=sa.ARRAY(sa.BigInteger)))
    indexed = passages.insert().from_select(list(passages.c), sa.select(hashes, written.c.seq))
    return _with_entry(written, statements.FINISHED).add_cte(indexed.cte())


def _with_entry(written: sa.CTE, kind: str) -> sa.Select[Any]:
    entry = sa.select(sa.literal(kind), written.c.id, sa.bindparam("entry", type_=sa.LargeBinary))
    queued = queue.insert().from_select(["kind", "entry_id", "digest"], entry)
    return sa.select(written.c.seq).add_cte(queued.cte())


def _parameter(name: str) -> sa.BindParameter[Any]:
    return sa.bindparam(f"new_{name}", type_=records.c[name].type)
