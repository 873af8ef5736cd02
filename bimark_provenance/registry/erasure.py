"""Erase a person, while their text stays recognisable and the ledger stays whole."""

from __future__ import annotations

import warnings

import sqlalchemy as sa

from bimark_provenance.errors import PolicyError, RegistryError
from bimark_provenance.registry import statements, tables
from bimark_provenance.registry.database import Database
from bimark_provenance.registry.events import log_event
from bimark_provenance.registry.holds import held, sound_holds
from bimark_provenance.registry.reader import REPOINTED, pages
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.users import find_users


def erase_user(registry: Registry, user_id: str, actor: str) -> int:
    """Unlink the user's records, and destroy their secret and draws. Returns how many records."""
    keyring, records = registry.keyring, tables.records
    with registry.database.write(alone=True) as connection:
        seqs = [user.seq for user in find_users(connection, keyring, registry.tenant, user_id)]
        if not seqs:
            return 0
        # The lock makes a concurrent writer wait, and then start afresh as a new user.
        rows = tables.users.c.seq.in_(seqs)
        connection.execute(sa.select(tables.users.c.seq).where(rows).with_for_update())
        theirs = records.c.user_seq.in_(seqs)
        named = any(hold.user_id == user_id for hold in sound_holds(connection, registry))
        covered = sa.select(records.c.seq).where(theirs, held(connection, registry)).limit(1)
        if named or connection.scalar(covered) is not None:
            raise PolicyError(
                "A legal hold covers this user, so nothing was erased. "
                "`bimark holds list` shows the holds, and `bimark holds release` ends one."
            )

        cleared = dict.fromkeys(("user_seq", "draws", *statements.DETAILS))
        update = records.update().where(records.c.seq == sa.bindparam("target"))
        count = 0
        for page in pages(connection, registry, theirs):
            changes = []
            for stored in page:
                if REPOINTED in stored.record.problems:  # Erasing it would hide the tampering.
                    raise RegistryError(
                        f"Record {stored.record.id} was re-pointed at this user, so nothing was "
                        "erased. Run `bimark verify`, and restore that record from a backup."
                    )
                stamp = keyring.stamp("erasure", stored.record.id)
                changes.append(cleared | {"target": stored.row["seq"], "erasure_stamp": stamp})
            connection.execute(update, changes)
            count += len(page)
        connection.execute(tables.users.delete().where(rows))
        # A list of the records would tie them to each other again.
        log_event(connection, keyring, registry.tenant, "erasure", actor, {"records": count})
    scrub(registry.database)
    return count


def scrub(database: Database) -> None:
    """Drop the old copies of deleted rows that SQLite's write-ahead log still holds."""
    if database.is_sqlite and database.pragma("wal_checkpoint(TRUNCATE)"):
        warnings.warn(
            "A long-running reader kept SQLite from emptying its write-ahead log, so copies of "
            "the deleted rows remain there until every process has closed the registry.",
            stacklevel=2,
        )
