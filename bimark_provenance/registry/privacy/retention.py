"""Delete old records. Their ledger entries stay, stamped as purged."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.indexes.updating import remove_from_indexes
from bimark_provenance.registry.privacy.erasure import truncate_wal
from bimark_provenance.registry.privacy.holds import ActiveHolds
from bimark_provenance.registry.records.proofs import compare, ledger_entries
from bimark_provenance.registry.records.reader import PAGE, RecordFilter, StoredRecord, fetch
from bimark_provenance.registry.records.rows import indexed_hashes, unindex
from bimark_provenance.registry.records.users import load_user_ids
from bimark_provenance.registry.registry import Registry

_records = tables.records


@dataclass
class PurgeResult:
    """How many records older than the cut-off were deleted or kept, or would be in a dry run.

    Attributes:
        purged: Deleted.
        held: Kept for a legal hold.
        damaged: Kept because they fail their integrity check, so their age cannot be trusted.
        dry_run: Whether nothing was changed.
    """

    purged: int = 0
    held: int = 0
    damaged: int = 0
    dry_run: bool = False


def purge(registry: Registry, before: datetime, *, dry_run: bool) -> PurgeResult:
    """Delete the tenant's records from before ``before``, a page per transaction."""
    database, result = registry.database, PurgeResult(dry_run=dry_run)
    holds, last_seq = ActiveHolds(registry), 0
    with database.read() as connection:
        old = RecordFilter(until=before).conditions(connection, registry)
        holds.refresh(connection)
    listing = sa.select(_records.c.seq, _records.c.user_seq, _records.c.created_at).where(*old)
    if not dry_run:
        registry.deployment.seal()

    while True:
        # Finding a page can mean reading every later record, which no writer should wait for.
        with database.read(slow=True) as connection:
            later = listing.where(_records.c.seq > last_seq).order_by(_records.c.seq)
            if not (rows := connection.execute(later.limit(PAGE)).all()):
                break
        last_seq = rows[-1].seq
        with database.read() if dry_run else database.write_page() as connection:
            holds.refresh(connection)
            names = load_user_ids(connection, registry.keyring, rows)
            free = [r.seq for r in rows if not holds.covers(names.get(r.user_seq), r.created_at)]
            result.held += len(rows) - len(free)
            page = fetch(connection, registry, _records.c.seq.in_(free))
            entries = ledger_entries(connection, [stored.record.id for stored in page])
            deletable = [
                stored
                for stored in page
                if not stored.record.problems
                and not compare(stored.digests, entries[stored.record.id])
            ]
            result.damaged += len(page) - len(deletable)
            if not dry_run:
                # One that was written or finished since the seal has no leaf to stamp yet.
                deletable = [
                    stored
                    for stored in deletable
                    if all(entry.position is not None for entry in entries[stored.record.id])
                ]
                _delete(connection, registry, deletable, before)
            result.purged += len(deletable)
    if not dry_run:
        truncate_wal(database)
    return result


def _delete(
    connection: sa.Connection, registry: Registry, page: list[StoredRecord], before: datetime
) -> None:
    if not page:
        return
    keyring, leaves, users = registry.keyring, tables.leaves, tables.users
    connection.execute(
        leaves.update().where(leaves.c.entry_id == sa.bindparam("target")),
        [
            {"target": stored.record.id, "purge_stamp": keyring.stamp("purge", stored.record.id)}
            for stored in page
        ],
    )
    unindex(connection, {s.row["seq"]: indexed_hashes(s.row["fingerprints"]) for s in page})
    seqs = [stored.row["seq"] for stored in page]
    remove_from_indexes(connection, seqs)
    connection.execute(_records.delete().where(_records.c.seq.in_(seqs)))

    # A user with nothing left is personal data that serves no purpose.
    theirs = users.c.seq.in_({stored.user.seq for stored in page if stored.user})
    connection.execute(sa.select(users.c.seq).where(theirs).with_for_update())
    unused = (
        ~sa.exists().where(table.c.user_seq == users.c.seq) for table in (_records, tables.holds)
    )
    connection.execute(users.delete().where(theirs, *unused))

    erased = sum(stored.record.user_state == "erased" for stored in page)
    details = {"before": timestamp(before), "records": len(page), "erased": erased}
    registry.log(connection, "purge", details)
