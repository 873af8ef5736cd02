"""Erase a person, while their text stays recognisable and the ledger stays whole."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence

import sqlalchemy as sa

from bimark_provenance.errors import PartialErasureError, PolicyError, RegistryError
from bimark_provenance.registry.database import Database, tables
from bimark_provenance.registry.findings import Finding
from bimark_provenance.registry.indexes.updating import remove_from_indexes
from bimark_provenance.registry.privacy.holds import ActiveHolds
from bimark_provenance.registry.privacy.tenants import (
    by_tenant,
    covered_tenants,
    own_tenant_first,
    tenants_of,
)
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.reader import PAGE, StoredRecord, fetch, pages
from bimark_provenance.registry.records.users import find_users
from bimark_provenance.registry.registry import Registry

_TRUNCATE_TRIES = 10
_TRUNCATE_WAIT_SECONDS = 0.1

_DESTROYED = ("user_seq", "draws", "wording", "server_misfit")

_records = tables.records


def erase(registry: Registry, user_id: str, all_tenants: bool) -> int:
    """Erase the user from the tenant, or from each one that allows it. Returns how many records."""
    if not all_tenants:
        [tenant] = covered_tenants(registry, user_id, all_tenants=False)
        with tenant.changing():
            return erase_user(tenant, user_id)
    before, erased, refusals = tenants_of(registry, user_id), {}, {}
    for tenant in own_tenant_first(registry, before):
        try:
            with tenant.changing():
                erased[tenant.tenant] = erase_user(tenant, user_id)
        except (PolicyError, RegistryError) as error:
            refusals[tenant.tenant] = error
    if not refusals:
        return sum(erased.values())
    after = tenants_of(registry, user_id)
    left = {name: after.get(name, 0) for name in refusals}
    erased |= {name: before.get(name, 0) - left[name] for name in left}  # It may stop midway.
    erased = {name: count for name, count in erased.items() if count > 0}
    raise _partial_erasure_error(erased, left, refusals)


def erase_user(registry: Registry, user_id: str) -> int:
    """Unlink the user's records, and destroy their secret and all that was kept of their replies.

    It returns how many records, and takes a page of them at a time so that writers need not wait.
    Running it again finishes an erasure that was cut short.
    """
    database, holds, count = registry.database, ActiveHolds(registry), 0
    with database.read(slow=True) as connection:
        if not (seqs := _user_rows(connection, registry, user_id)):
            return 0
        holds.refresh(connection)
        for page in pages(connection, registry, _records.c.user_seq.in_(seqs)):
            _check_erasable(holds, user_id, page, count)

    finished = False
    while not finished:
        with database.write_page() as connection:
            if not (seqs := _user_rows(connection, registry, user_id)):
                break
            # The lock makes a concurrent writer wait, and then start afresh as a new user.
            rows = tables.users.c.seq.in_(seqs)
            connection.execute(sa.select(tables.users.c.seq).where(rows).with_for_update())
            page = fetch(connection, registry, _records.c.user_seq.in_(seqs), order=(), limit=PAGE)
            holds.refresh(connection)
            _check_erasable(holds, user_id, page, count)
            _unlink(connection, registry, page)
            # A list of the records would tie them to each other again.
            details: dict[str, object] = {"records": len(page)}
            if finished := len(page) < PAGE:
                connection.execute(tables.users.delete().where(rows))
            else:
                details["continues"] = True
            registry.log(connection, "erasure", details)
        count += len(page)
    truncate_wal(database)
    return count


def truncate_wal(database: Database) -> None:
    """Drop the old copies of deleted rows that SQLite's write-ahead log still holds."""
    if not database.is_sqlite:
        return
    # This keeps writers out for as long as it waits for readers, so it only waits briefly.
    for _ in range(_TRUNCATE_TRIES):
        if not database.pragma("wal_checkpoint(TRUNCATE)", wait_seconds=_TRUNCATE_WAIT_SECONDS):
            return
        time.sleep(1.5 * _TRUNCATE_WAIT_SECONDS)
    warnings.warn(
        "A long-running reader kept SQLite from emptying its write-ahead log, so copies of the "
        "deleted rows may remain there until the next erasure or purge, or until every process "
        "has closed the registry.",
        stacklevel=2,
    )


def _partial_erasure_error(
    erased: dict[str, int], left: dict[str, int], refusals: Mapping[str, Exception]
) -> PartialErasureError:
    lines = [f"The erasure is not complete. It erased {by_tenant(erased) or 'no record'}."]
    lines += [f"It left {by_tenant({name: left[name]})}: {why}" for name, why in refusals.items()]
    error = PartialErasureError("\n".join(lines))
    error.erased, error.left = erased, left
    return error


def _user_rows(connection: sa.Connection, registry: Registry, user_id: str) -> list[int]:
    return [user.seq for user in find_users(connection, registry.keyring, registry.tenant, user_id)]


def _check_erasable(
    holds: ActiveHolds, user_id: str, page: Sequence[StoredRecord], erased: int
) -> None:
    outcome = f"erasure stopped after {erased:,} records" if erased else "nothing was erased"
    if holds.is_on_user(user_id) or any(
        holds.covers(user_id, stored.record.created_at) for stored in page
    ):
        raise PolicyError(
            f"A legal hold covers this user, so {outcome} in this tenant. `bimark holds list "
            "--all-tenants` shows the holds, and `bimark holds release` ends one."
        )
    records = (stored.record for stored in page)
    if repointed := [
        record.id for record in records if Finding.USER_REPOINTED in record.problem_codes
    ]:
        raise RegistryError(  # Erasing it would hide the tampering.
            f"Record {repointed[0]} was re-pointed at this user, so {outcome}. "
            "Run `bimark verify`, and restore that record from a backup."
        )


def _unlink(connection: sa.Connection, registry: Registry, page: Sequence[StoredRecord]) -> None:
    keyring, cleared = registry.keyring, dict.fromkeys((*_DESTROYED, *statements.PERSONAL))
    remove_from_indexes(connection, [stored.row["seq"] for stored in page])
    changes = [
        cleared
        | {"target": stored.row["seq"], "erasure_stamp": keyring.stamp("erasure", stored.record.id)}
        for stored in page
    ]
    if changes:
        update = _records.update().where(_records.c.seq == sa.bindparam("target"))
        connection.execute(update, changes)
