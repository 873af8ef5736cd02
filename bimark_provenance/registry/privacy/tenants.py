"""Find a user id in every tenant. Only a holder of the keyring may, so no HTTP route comes here."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping

import sqlalchemy as sa

from bimark_provenance.errors import OtherTenantsWarning
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.records.users import User, check_user_id, find_users
from bimark_provenance.registry.registry import Registry


def tenants_of(registry: Registry, user_id: str) -> dict[str, int]:
    """The tenants that know a user id, each with how many records it has of that user."""
    check_user_id(user_id)
    with registry.read(slow=True) as connection:
        return _record_counts(connection, _users_by_tenant(connection, registry, user_id))


def covered_tenants(registry: Registry, user_id: str | None, all_tenants: bool) -> list[Registry]:
    """The tenants that a request is for, its own first. It warns if that leaves the user out."""
    if user_id is None:
        return own_tenant_first(registry, _every_tenant(registry) if all_tenants else ())
    check_user_id(user_id)
    with registry.read(slow=True) as connection:
        others = _users_by_tenant(connection, registry, user_id)
        others.pop(registry.tenant, None)
        if all_tenants:
            return own_tenant_first(registry, others)
        note = left_out(_record_counts(connection, others), registry.tenant)
    if note:
        warnings.warn(f"{note} Pass all_tenants=True to cover them.", OtherTenantsWarning, 4)
    return [registry]


def own_tenant_first(registry: Registry, names: Iterable[str]) -> list[Registry]:
    """The registry's own tenant, and then each other one that is named."""
    return [registry, *(registry.for_tenant(name) for name in names if name != registry.tenant)]


def left_out(counts: Mapping[str, int], tenant: str) -> str | None:
    """Sentences on the records that a request for only this tenant would miss, if there are any."""
    others = {name: count for name, count in counts.items() if count and name != tenant}
    if not others:
        return None
    return (
        f"This covers only tenant {tenant!r}. The same id also has {by_tenant(others)}, "
        "where it may or may not be the same person."
    )


def by_tenant(counts: Mapping[str, int]) -> str:
    """Counts of records, in words."""
    return " and ".join(f"{n:,} record(s) in tenant {name!r}" for name, n in counts.items())


def _users_by_tenant(
    connection: sa.Connection, registry: Registry, user_id: str
) -> dict[str, list[User]]:
    keyring = registry.keyring
    return {
        tenant: users
        for tenant in _tenants_in(connection, tables.users)
        if (users := find_users(connection, keyring, tenant, user_id))
    }


def _record_counts(connection: sa.Connection, users: Mapping[str, list[User]]) -> dict[str, int]:
    counts = {}
    for tenant, rows in users.items():
        theirs = tables.records.c.user_seq.in_([user.seq for user in rows])
        counts[tenant] = connection.execute(sa.select(sa.func.count()).where(theirs)).scalar_one()
    return counts


def _every_tenant(registry: Registry) -> Iterable[str]:
    with registry.read(slow=True) as connection:
        having = (tables.records, tables.holds)
        return sorted({name for table in having for name in _tenants_in(connection, table)})


def _tenants_in(connection: sa.Connection, table: sa.Table) -> list[str]:
    """One step of the index for each tenant, where DISTINCT would read all of it."""
    names, first = list[str](), sa.select(sa.func.min(table.c.tenant))
    name = connection.scalar(first)
    while isinstance(name, str):
        names.append(name)
        name = connection.scalar(first.where(table.c.tenant > name))
    return names
