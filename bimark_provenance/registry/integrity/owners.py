"""Which tenants a damaged row concerns. Its own tenant column is not taken on trust."""

from __future__ import annotations

import sqlalchemy as sa

from bimark_provenance.base.forks import cached_property
from bimark_provenance.keys import Keyring
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.findings import Finding
from bimark_provenance.registry.names import is_id_of
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.checking import CheckedRow


class TenantResolver:
    """Finds a row's tenants. The result is empty if it could have been any tenant's."""

    def __init__(self, connection: sa.Connection, keyring: Keyring) -> None:
        self._connection, self._keyring = connection, keyring

    def of_id(self, entry_id: object, *listed_under: str) -> tuple[str, ...]:
        """The tenant that the id was made for, with the one that its row is now listed under."""
        names = (*listed_under, *self._tenants)
        made_for = (name for name in names if is_id_of(self._keyring, name, str(entry_id)))
        owner = next(made_for, None)
        return () if owner is None else tuple(sorted({owner, *listed_under}))

    def of_record(self, checked: CheckedRow) -> tuple[str, ...]:
        """As :meth:`of_id`. An older record is placed by its stamp, or by its user's commitment."""
        record_id, listed_under = checked.row["id"], str(checked.row["tenant"])
        if Finding.CONTENTS_ALTERED not in checked.problems:
            return (listed_under,)
        if owners := self.of_id(record_id, listed_under):
            return owners
        key, user = self._keyring.find(checked.row["key_id"]), checked.user
        if key is None or not isinstance(record_id, str):
            return ()
        row = {"id": record_id, "tenant": listed_under}
        if checked.row["user_commitment"] != statements.user_commitment_of(key, row, user):
            return ()
        if user is None:  # The salt then came from the tenant's own key.
            return (listed_under,)
        of_user = sa.select(tables.users.c.tenant).filter_by(seq=user.seq)
        return tuple(sorted({listed_under, *self._connection.scalars(of_user)}))

    @cached_property
    def _tenants(self) -> list[str]:
        named = (tables.records, tables.events, tables.users, tables.schemes)
        query = sa.union(*(sa.select(table.c.tenant) for table in named))
        return [name for name in self._connection.scalars(query) if isinstance(name, str)]
