"""Which tenant may use each response or item that an upstream server stores.

Tenants share the gateway's key to that server, so the server itself cannot tell them apart.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy.dialects import postgresql, sqlite

from bimark_provenance.base.canonical import utf8
from bimark_provenance.registry.database import chunks
from bimark_provenance.registry.database.tables import upstream_ids
from bimark_provenance.registry.registry import Registry

_IDS_PER_QUERY = 500


class Owner(NamedTuple):
    """A tenant, and the address of the server that gave it an id."""

    tenant: str
    server: str


class UpstreamIds:
    """The owners of upstream ids. Some servers repeat their ids, so one id can have several."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry

    def add(self, owner: Owner, ids: Collection[str]) -> None:
        """Commit that a tenant was given these ids."""
        database = self._registry.database
        insert = (sqlite if database.is_sqlite else postgresql).insert(upstream_ids)
        rows = [{"digest": digest, **owner._asdict()} for digest in sorted(map(_digest, ids))]
        with database.write() as connection:
            connection.execute(insert.on_conflict_do_nothing(), rows)

    def owners(self, ids: Collection[str]) -> dict[str, set[Owner]]:
        """The owners of each id."""
        by_digest = {_digest(own): own for own in ids}
        found = {own: set[Owner]() for own in ids}
        with self._registry.database.read() as connection:
            for digests in chunks(by_digest, _IDS_PER_QUERY):
                wanted = upstream_ids.c.digest.in_(digests)
                for row in connection.execute(upstream_ids.select().where(wanted)):
                    found[by_digest[bytes(row.digest)]].add(Owner(row.tenant, row.server))
        return found


def _digest(own_id: str) -> bytes:
    """With an id and the server's key, a reader of the database could fetch the conversation."""
    return hashlib.sha256(utf8(own_id)).digest()[:16]
