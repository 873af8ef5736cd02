"""Legal holds, which keep records from being purged or erased."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.errors import EmptyFilterWarning, InputError, RegistryError
from bimark_provenance.keys import Keyring
from bimark_provenance.keys.keyring import stamp_key_id
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.ledger.events import read_events
from bimark_provenance.registry.names import check_name, new_id, parse_id
from bimark_provenance.registry.privacy.tenants import covered_tenants
from bimark_provenance.registry.records.filters import why_empty_in
from bimark_provenance.registry.records.finder import count_matching
from bimark_provenance.registry.records.free_text import (
    decrypt_free_text,
    encrypt_free_text,
    free_text_secret,
)
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.users import User, ensure_user, load_users
from bimark_provenance.registry.registry import Registry

_HOLD_EVENTS = tables.events.c.kind.in_(["hold-placed", "hold-released"])


@dataclass(frozen=True)
class Hold:
    """Covers one user or all, within a period or always.

    Attributes:
        tenant: Whose records it covers.
        records: How many it covered when it was placed or listed.
    """

    id: str
    reason: str
    user_id: str | None
    since: datetime | None
    until: datetime | None
    tenant: str | None = field(default=None, compare=False)
    records: int | None = field(default=None, compare=False)


def place_holds(
    registry: Registry, reason: str, where: RecordFilter, all_tenants: bool
) -> list[Hold]:
    """Place a hold in each tenant, or in none. It also covers records that are written later."""
    check_name("reason", reason)
    tenants = covered_tenants(registry, where.user_id, all_tenants)
    with registry.changing(), registry.database.write(exclusive=True) as connection:
        placed = [_insert(connection, tenant, reason, where) for tenant in tenants]
    with registry.read(slow=True) as connection:
        placed = [_with_count(connection, *pair) for pair in zip(tenants, placed, strict=True)]
        is_empty = not any(hold.records for hold in placed)
        cause = why_empty_in(connection, registry, where) if is_empty else None
    if cause:
        warnings.warn(
            f"Hold {placed[0].id} covers no record so far. {cause}", EmptyFilterWarning, 3
        )
    return placed


def list_holds(registry: Registry, all_tenants: bool) -> list[Hold]:
    """The holds in force, each with how many records it covers."""
    tenants = covered_tenants(registry, None, all_tenants)
    with registry.read(slow=True) as connection:
        return [
            _with_count(connection, tenant, hold)
            for tenant in tenants
            for hold in verified_holds(connection, tenant)
        ]


def release_hold(registry: Registry, hold_id: str) -> None:
    """End a hold."""
    hold_id, table = parse_id("hold", hold_id), tables.holds
    with registry.database.write(exclusive=True) as connection:
        ours = (table.c.id == hold_id) & (table.c.tenant == registry.tenant)
        if not connection.execute(table.delete().where(ours)).rowcount:
            raise InputError(
                f"There is no hold {hold_id} in tenant {registry.tenant!r}. "
                "`bimark holds list --all-tenants` shows each hold's tenant."
            )
        registry.log(connection, "hold-released", {"hold": hold_id})


def read_holds(
    connection: sa.Connection, keyring: Keyring, tenant: str
) -> tuple[list[Hold], list[str]]:
    """The tenant's intact holds, and the ids of any that were altered or removed."""
    expected: set[str] = set()
    for event in read_events(connection, keyring, tenant, _HOLD_EVENTS):
        if event.intact:
            change = expected.add if event.kind == "hold-placed" else expected.discard
            change(event.details["hold"])
    query = tables.holds.select().where(tables.holds.c.tenant == tenant).order_by(tables.holds.c.id)
    rows = connection.execute(query).all()
    users = load_users(connection, keyring, [row.user_seq for row in rows])
    intact = [
        _hold_from_row(keyring, row, users.get(row.user_seq))
        for row in rows
        if keyring.stamped(row.stamp, *_stamped_fields(row._mapping))
        and (row.user_seq is None or row.user_seq in users)
    ]
    return intact, sorted((expected | {row.id for row in rows}) - {hold.id for hold in intact})


def verified_holds(connection: sa.Connection, registry: Registry) -> list[Hold]:
    """The tenant's holds, or an error if one was tampered with."""
    holds, damaged = read_holds(connection, registry.keyring, registry.tenant)
    if damaged:
        raise RegistryError(
            f"Legal hold {damaged[0]} was altered or removed outside bimark, so nothing will be "
            "purged or erased. Run `bimark verify`, and restore the hold from a backup."
        )
    return holds


class ActiveHolds:
    """A tenant's holds, for a job that consults them in one transaction after another."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._by_user: dict[str | None, list[Hold]] = {}
        self._changes: int | None = None

    def refresh(self, connection: sa.Connection) -> None:
        """Read the holds again if any was placed or released."""
        changes = connection.scalar(sa.select(sa.func.count()).where(_HOLD_EVENTS))
        if changes != self._changes:
            self._by_user = {}
            for hold in verified_holds(connection, self._registry):
                self._by_user.setdefault(hold.user_id, []).append(hold)
            self._changes = changes

    def is_on_user(self, user_id: str) -> bool:
        """Whether a hold is on this user in particular, for any period."""
        return user_id in self._by_user

    def covers(self, user_id: str | None, created_at: datetime) -> bool:
        """Whether a record of this user and time is held."""
        return any(
            (hold.since is None or hold.since <= created_at)
            and (hold.until is None or created_at < hold.until)
            for name in {None, user_id}
            for hold in self._by_user.get(name, ())
        )


def _insert(
    connection: sa.Connection, registry: Registry, reason: str, where: RecordFilter
) -> Hold:
    keyring, tenant = registry.keyring, registry.tenant
    hold = Hold(new_id(), reason, where.user_id, where.since, where.until, tenant)
    user = None if hold.user_id is None else ensure_user(connection, keyring, tenant, hold.user_id)
    row = {name: getattr(hold, name) for name in ("id", "since", "until", "tenant")}
    row["user_seq"] = user and user.seq
    secret = free_text_secret(keyring.active, tenant, hold.id, user)
    row["reason"] = encrypt_free_text(secret, reason)
    connection.execute(tables.holds.insert(), row | {"stamp": keyring.stamp(*_stamped_fields(row))})
    # The event outlives the hold, so it names neither the user nor the reason.
    registry.log(connection, "hold-placed", {"hold": hold.id})
    return hold


def _with_count(connection: sa.Connection, registry: Registry, hold: Hold) -> Hold:
    where = RecordFilter(user_id=hold.user_id, since=hold.since, until=hold.until)
    return replace(hold, records=count_matching(connection, registry, where))


def _hold_from_row(keyring: Keyring, row: sa.Row[Any], user: User | None) -> Hold:
    secret = free_text_secret(keyring.get(stamp_key_id(row.stamp)), row.tenant, row.id, user)
    # The stamp holds, so a reason that does not decrypt is one that an earlier release stored.
    reason = decrypt_free_text(secret, row.reason) or row.reason
    return Hold(row.id, reason, user.user_id if user else None, row.since, row.until, row.tenant)


def _stamped_fields(row: Mapping[Any, Any]) -> list[object]:
    period = [row[name] and timestamp(row[name]) for name in ("since", "until")]
    return ["hold", *(str(row[name]) for name in ("id", "tenant", "user_seq", "reason")), *period]
