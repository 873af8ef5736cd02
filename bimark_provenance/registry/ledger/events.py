"""Administrative events: who changed keys, erased, purged, audited or read records."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal

import sqlalchemy as sa

from bimark_provenance.base import canonical
from bimark_provenance.keys import Keyring
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.ledger.tree import enqueue
from bimark_provenance.registry.names import check_name, new_id_of

EVENT = "event"

EventKind = Literal[
    "key-added",
    "key-revoked",
    "erasure",
    "purge",
    "hold-placed",
    "hold-released",
    "audit",
    "access",
    "token-created",
    "token-revoked",
    "sign-in",
    "restore",
    "keep-changed",
    "probe",
    "odds-checked",
    "bound-withdrawn",
    "import",
    "label",
    "public-detector",
]


@dataclass(frozen=True)
class Event:
    """One event. Its details never hold a user id or any audited text."""

    id: str
    kind: str
    created_at: datetime
    actor: str
    details: dict[str, Any]
    intact: bool

    def to_dict(self) -> dict[str, Any]:
        """The event as JSON values."""
        return vars(self) | {"created_at": canonical.timestamp(self.created_at)}


def log_event(
    connection: sa.Connection,
    keyring: Keyring,
    tenant: str | None,
    kind: EventKind,
    actor: str,
    details: Mapping[str, Any],
) -> None:
    """Record an event in the transaction that carries it out."""
    row: dict[str, Any] = {
        "id": new_id_of(keyring, tenant),
        "tenant": tenant,
        "kind": kind,
        "created_at": datetime.now(UTC),
        "actor": check_name("actor", actor, 256),
        "details": canonical.canonical_json(details).decode(),
    }
    digest = event_digest(row)
    connection.execute(tables.events.insert(), row | {"stamp": keyring.stamp(EVENT, digest.hex())})
    enqueue(connection, EVENT, row["id"], digest)


def event_digest(row: Mapping[Any, Any]) -> bytes:
    """What the ledger holds about an event."""
    statement = {name: str(row[name]) for name in ("id", "kind", "actor", "details")}
    tenant = None if row["tenant"] is None else str(row["tenant"])
    moment = canonical.timestamp(row["created_at"])
    return canonical.digest(statement | {"format": 1, "tenant": tenant, "created_at": moment})


def event_from_row(keyring: Keyring, row: sa.Row[Any]) -> Event:
    """Check an event's stamp. An altered event shows no details."""
    intact = keyring.stamped(row.stamp, EVENT, event_digest(row._mapping).hex())
    details = json.loads(row.details) if intact else {}
    return Event(row.id, row.kind, row.created_at, row.actor, details, intact)


def read_events(
    connection: sa.Connection, keyring: Keyring, tenant: str, *conditions: sa.ColumnElement[bool]
) -> Iterator[Event]:
    """Stream the tenant's events and the key events, oldest first."""
    table = tables.events
    visible = (table.c.tenant == tenant) | table.c.tenant.is_(None)
    query = table.select().where(visible, *conditions).order_by(table.c.seq)
    for row in connection.execute(query.execution_options(yield_per=1000)):
        yield event_from_row(keyring, row)
