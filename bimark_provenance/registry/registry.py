"""What each part of ``Provenance`` works through: a deployment, one tenant and one actor."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import sqlalchemy as sa

from bimark_provenance.keys import Keyring
from bimark_provenance.registry.deployment import Deployment
from bimark_provenance.registry.ledger.events import EventKind, log_event
from bimark_provenance.registry.names import check_name

DEFAULT_TENANT = "default"


class Registry:
    """A deployment as one tenant sees it. It may not exist yet, and :meth:`checked` makes sure.

    Attributes:
        deployment: What all tenants share, such as the connections.
        tenant: Whose records these are.
        actor: Who events are logged under.
    """

    def __init__(self, deployment: Deployment, tenant: str, actor: str) -> None:
        self.deployment, self.actor = deployment, actor
        self.tenant = check_name("tenant", tenant, 128)
        self.database, self.schemes = deployment.database, deployment.schemes
        self.last_nonempty_filter: object = None  # The cache of ``filters.why_empty``.

    @property
    def keyring(self) -> Keyring:
        """The keyring as it is now."""
        return self.deployment.keys.load()

    def for_tenant(self, tenant: str, actor: str | None = None) -> Registry:
        """The same deployment as another tenant sees it."""
        return Registry(self.deployment, tenant, actor or self.actor)

    def initialize(self) -> None:
        """Create whatever does not exist yet, and apply any migrations."""
        self.deployment.for_writing(recheck=True)

    def check(self) -> None:
        """Raise unless it can be read, and seal whatever a killed process left in the queue."""
        self.deployment.for_reading()
        self.deployment.seal_backlog()

    def close(self) -> None:
        """Seal what was written, and close idle connections."""
        self.deployment.sealer.flush()
        self.database.close()

    def checked(self) -> Registry:
        """Return itself, or raise unless it exists and the keyring has every key that it used."""
        self.deployment.for_reading()
        return self

    def read(self, *, slow: bool = False) -> AbstractContextManager[sa.Connection]:
        """One snapshot of the checked registry."""
        return self.checked().database.read(slow=slow)

    @contextmanager
    def changing(self) -> Iterator[Registry]:
        """Yield the checked registry, and schedule a seal once the block has changed it."""
        yield self.checked()
        self.deployment.sealer.wake()

    def log(self, connection: sa.Connection, kind: EventKind, details: Mapping[str, Any]) -> None:
        """Add an event to the tenant's log, in the transaction that carries it out."""
        log_event(connection, self.keyring, self.tenant, kind, self.actor, details)

    def commit_event(self, kind: EventKind, details: Mapping[str, Any]) -> None:
        """Add an event in a transaction of its own."""
        with self.database.write() as connection:
            self.log(connection, kind, details)
        self.deployment.sealer.wake()
