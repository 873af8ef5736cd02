"""Read a tenant's event log, and add to it who saw which records."""

from collections.abc import Iterator, Mapping

from bimark_provenance.registry.database import tables
from bimark_provenance.registry.ledger.events import Event, EventKind, read_events
from bimark_provenance.registry.records.users import find_users
from bimark_provenance.registry.registry import Registry


def stream_events(registry: Registry, kind: EventKind | None) -> Iterator[Event]:
    """The events of one kind, or all of them, oldest first."""
    conditions = [tables.events.c.kind == kind] if kind else []
    with registry.read() as connection:
        yield from read_events(connection, registry.keyring, registry.tenant, *conditions)


def log_access(
    registry: Registry,
    what: str,
    user_id: str | None,
    pseudonym: str | None,
    details: Mapping[str, object],
) -> None:
    """Log that the actor saw records. A user who was asked about is logged by pseudonym."""
    if user_id is not None:
        with registry.read() as connection:
            users = find_users(connection, registry.keyring, registry.tenant, user_id)
        pseudonym = users[0].pseudonym if users else "unknown"
    user = {} if pseudonym is None else {"user": pseudonym}
    registry.commit_event("access", {"what": what, **details, **user})
