"""Legal holds, which keep records from being purged or erased."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from bimark_provenance.canonical import timestamp
from bimark_provenance.errors import InputError, RegistryError
from bimark_provenance.keys import Keyring
from bimark_provenance.registry import tables
from bimark_provenance.registry.events import log_event, read_events
from bimark_provenance.registry.reader import RecordFilter
from bimark_provenance.registry.registry import Registry, check_name, new_id, parse_id
from bimark_provenance.registry.users import ensure_user, load_users


@dataclass(frozen=True)
class Hold:
    """Covers one user or all, within a period or always."""

    id: str
    reason: str
    user_id: str | None
    since: datetime | None
    until: datetime | None


def place_hold(registry: Registry, reason: str, where: RecordFilter, actor: str) -> Hold:
    """Place a hold. It also covers matching records that are written later."""
    keyring, tenant = registry.keyring, registry.tenant
    hold = Hold(new_id(), check_name("reason", reason), where.user_id, where.since, where.until)
    with registry.database.write(alone=True) as connection:
        user = (
            None if hold.user_id is None else ensure_user(connection, keyring, tenant, hold.user_id)
        )
        row = {name: getattr(hold, name) for name in ("id", "reason", "since", "until")}
        row |= {"tenant": tenant, "user_seq": user and user.seq}
        connection.execute(tables.holds.insert(), row | {"stamp": keyring.stamp(*_claim(row))})
        # The event outlives the hold, so it names neither the user nor the reason.
        log_event(connection, keyring, tenant, "hold-placed", actor, {"hold": hold.id})
    return hold


def release_hold(registry: Registry, hold_id: str, actor: str) -> None:
    """End a hold."""
    hold_id, table = parse_id("hold", hold_id), tables.holds
    with registry.database.write(alone=True) as connection:
        ours = (table.c.id == hold_id) & (table.c.tenant == registry.tenant)
        if not connection.execute(table.delete().where(ours)).rowcount:
            raise InputError(f"There is no hold {hold_id}. `bimark holds list` shows them.")
        details = {"hold": hold_id}
        log_event(connection, registry.keyring, registry.tenant, "hold-released", actor, details)


def read_holds(
    connection: sa.Connection, keyring: Keyring, tenant: str
) -> tuple[list[Hold], list[str]]:
    """The tenant's sound holds, and the ids of any that were altered or removed."""
    expected: set[str] = set()
    kinds = tables.events.c.kind.in_(["hold-placed", "hold-released"])
    for event in read_events(connection, keyring, tenant, kinds):
        if event.intact:
            change = expected.add if event.kind == "hold-placed" else expected.discard
            change(event.details["hold"])
    query = tables.holds.select().where(tables.holds.c.tenant == tenant).order_by(tables.holds.c.id)
    rows = connection.execute(query).all()
    users = load_users(connection, keyring, [row.user_seq for row in rows])
    sound = [
        Hold(row.id, row.reason, row.user_seq and users[row.user_seq].user_id, row.since, row.until)
        for row in rows
        if keyring.stamped(row.stamp, *_claim(row._mapping))
        and (row.user_seq is None or row.user_seq in users)
    ]
    return sound, sorted((expected | {row.id for row in rows}) - {hold.id for hold in sound})


def sound_holds(connection: sa.Connection, registry: Registry) -> list[Hold]:
    """The tenant's holds, or an error if one was tampered with."""
    holds, damaged = read_holds(connection, registry.keyring, registry.tenant)
    if damaged:
        raise RegistryError(
            f"Legal hold {damaged[0]} was altered or removed outside bimark, so nothing will be "
            "purged or erased. Run `bimark verify`, and restore the hold from a backup."
        )
    return holds


def held(connection: sa.Connection, registry: Registry) -> sa.ColumnElement[bool]:
    """The condition for the records that some hold covers. It is never NULL."""
    filters = [
        RecordFilter(user_id=hold.user_id, since=hold.since, until=hold.until)
        for hold in sound_holds(connection, registry)
    ]
    covered = (sa.and_(*where.conditions(connection, registry)) for where in filters)
    return sa.func.coalesce(sa.or_(sa.false(), *covered), sa.false())


def _claim(row: Mapping[Any, Any]) -> list[object]:
    period = [row[name] and timestamp(row[name]) for name in ("since", "until")]
    return ["hold", *(str(row[name]) for name in ("id", "tenant", "user_seq", "reason")), *period]
