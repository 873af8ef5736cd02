"""Tokens for the service and the gateway. Only a hash is kept, stamped with tenant and role."""

from __future__ import annotations

import hashlib
import hmac
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from typing import Any, Literal, get_args

from bimark_provenance.errors import InputError
from bimark_provenance.registry.database.tables import tokens
from bimark_provenance.registry.ledger.key_history import with_revocations
from bimark_provenance.registry.names import check_name
from bimark_provenance.registry.registry import Registry

Role = Literal["detector", "auditor", "app"]

_TOKEN = re.compile(r"bimark_([0-9a-f]{12})_[A-Za-z0-9_-]{43}")


@dataclass(frozen=True)
class Token:
    """What is known about a token. The token itself is shown once, when it is created."""

    id: str
    tenant: str
    name: str
    role: Role
    created_at: datetime
    revoked_at: datetime | None

    @property
    def actor(self) -> str:
        """How the token's holder appears in the event log."""
        return f"{self.name} (token {self.id})"


def create_token(registry: Registry, name: str, role: Role) -> str:
    """Issue a token for the registry's tenant."""
    if role not in get_args(Role):
        raise InputError(f"The role must be 'detector', 'auditor' or 'app', not {role!r}.")
    token_id, keyring = secrets.token_hex(6), registry.keyring
    token = f"bimark_{token_id}_{secrets.token_urlsafe(32)}"
    details = {"id": token_id, "name": check_name("token name", name, 128), "role": role}
    row = details | {"tenant": registry.tenant, "hash": _hash(token)}
    with registry.database.write() as connection:
        stamp = keyring.stamp(*_claim(row))
        connection.execute(tokens.insert(), row | {"created_at": datetime.now(UTC), "stamp": stamp})
        registry.log(connection, "token-created", details)
    return token


def revoke_token(registry: Registry, token_id: str) -> None:
    """Stop a token from working, from its next request on."""
    ours = tokens.update().filter_by(id=check_name("token id", token_id), tenant=registry.tenant)
    with registry.database.write() as connection:
        # Without its stamp, clearing revoked_at does not bring the token back.
        revoke = ours.filter_by(revoked_at=None).values(revoked_at=datetime.now(UTC), stamp=b"")
        if not connection.execute(revoke).rowcount:
            raise InputError(
                f"There is no live token {token_id!r}. `bimark tokens list` shows them."
            )
        details = {"id": token_id}
        registry.log(connection, "token-revoked", details)


def list_tokens(registry: Registry) -> list[Token]:
    """The tenant's tokens, oldest first."""
    query = tokens.select().filter_by(tenant=registry.tenant).order_by(tokens.c.created_at)
    with registry.database.read() as connection:
        return [_token(row) for row in connection.execute(query).mappings()]


def authenticate(registry: Registry, presented: str) -> Token | None:
    """The live token that was presented, whatever its tenant, or None."""
    match = _TOKEN.fullmatch(presented)
    if match is None:
        return None
    with registry.database.read() as connection:
        row = connection.execute(tokens.select().filter_by(id=match[1])).mappings().first()
        keyring = with_revocations(connection, registry.keyring)
    if row is None or row["revoked_at"] or not hmac.compare_digest(row["hash"], _hash(presented)):
        return None
    # Whoever has a revoked key could have stamped a token of their own.
    trusted = any(not key.revoked_at and key.id == row["stamp"][:8].hex() for key in keyring.keys)
    return _token(row) if trusted and keyring.stamped(row["stamp"], *_claim(row)) else None


def _token(row: Mapping[Any, Any]) -> Token:
    return Token(**{item.name: row[item.name] for item in fields(Token)})


def _hash(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


def _claim(row: Mapping[Any, Any]) -> list[str]:
    return ["token", row["id"], row["tenant"], row["name"], row["role"], row["hash"].hex()]
