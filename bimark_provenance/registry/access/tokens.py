"""Tokens for the service and the gateway. Only a hash is kept, stamped with tenant and role."""

from __future__ import annotations

import hashlib
import hmac
import logging
import re
import secrets
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from typing import Any, Literal, get_args

import sqlalchemy as sa

from bimark_provenance.errors import InputError, KeyringError
from bimark_provenance.keys import Keyring
from bimark_provenance.registry.database.tables import tokens
from bimark_provenance.registry.ledger.events import log_event
from bimark_provenance.registry.ledger.key_history import registered_keys
from bimark_provenance.registry.names import check_name
from bimark_provenance.registry.registry import Registry

Role = Literal["detector", "auditor", "app", "monitor"]

_TOKEN = re.compile(r"bimark_([0-9a-f]{12})_[A-Za-z0-9_-]{43}")

_log = logging.getLogger(__name__)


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
        raise InputError(
            f"The role must be 'detector', 'auditor', 'app' or 'monitor', not {role!r}."
        )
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
    with registry.database.write() as connection:
        if not _revoke(connection, registry, check_name("token id", token_id)):
            raise InputError(
                f"There is no live token {token_id!r}. `bimark tokens list` shows them."
            )
    _note_in_keyring(registry, [token_id])


def revoke_after_restore(registry: Registry, keep: Collection[str]) -> list[Token]:
    """Log a restore, and revoke every tenant's tokens but those to ``keep``. Returns the revoked.

    A backup cannot know which of its tokens were revoked after it was made.
    """
    keyring = registry.keyring
    live = tokens.select().filter_by(revoked_at=None).order_by(tokens.c.created_at)
    with registry.database.write(exclusive=True) as connection:
        found = [_token(row, keyring) for row in connection.execute(live).mappings()]
        if unknown := sorted(set(keep) - {token.id for token in found if not token.revoked_at}):
            raise InputError(f"There is no live token {unknown[0]!r} to keep. Nothing was changed.")
        revoked = [token for token in found if token.id not in keep]
        for token in revoked:
            _revoke(
                connection, Registry(registry.deployment, token.tenant, registry.actor), token.id
            )
        log_event(connection, keyring, None, "restore", registry.actor, {})
    if revoked:
        _note_in_keyring(registry, [token.id for token in revoked])
    return revoked


def list_tokens(registry: Registry) -> list[Token]:
    """The tenant's tokens, oldest first."""
    query = tokens.select().filter_by(tenant=registry.tenant).order_by(tokens.c.created_at)
    with registry.database.read() as connection:
        return [_token(row, registry.keyring) for row in connection.execute(query).mappings()]


def authenticate(registry: Registry, presented: str) -> Token | None:
    """The live token that was presented, whatever its tenant, or None."""
    match = _TOKEN.fullmatch(presented)
    if match is None:
        return None
    with registry.database.read() as connection:
        row = connection.execute(tokens.select().filter_by(id=match[1])).mappings().first()
        keyring, known = registry.keyring, registered_keys(connection)
    if row is None or not hmac.compare_digest(row["hash"], _hash(presented)):
        return None
    token, key_id = _token(row, keyring), row["stamp"][:8].hex()
    if token.revoked_at or known.get(key_id):  # Whoever has a revoked key could have stamped it.
        return None
    if (key := keyring.find(key_id)) is None and key_id in known:
        raise KeyringError(
            f"Token {token.id} was issued under key {key_id}, which the keyring "
            f"{registry.deployment.keys.where} does not have yet. Supply the current keyring."
        )
    trusted = key is not None and not key.revoked_at
    return token if trusted and keyring.stamped(row["stamp"], *_claim(row)) else None


def _revoke(connection: sa.Connection, registry: Registry, token_id: str) -> bool:
    live = tokens.update().filter_by(id=token_id, tenant=registry.tenant, revoked_at=None)
    # Without its stamp, clearing revoked_at does not bring the token back.
    if not connection.execute(live.values(revoked_at=datetime.now(UTC), stamp=b"")).rowcount:
        return False
    registry.log(connection, "token-revoked", {"id": token_id})
    return True


def _note_in_keyring(registry: Registry, token_ids: Collection[str]) -> None:
    now = datetime.now(UTC)
    try:
        registry.deployment.keys.update(lambda keyring: keyring.without_tokens(token_ids, now))
    except KeyringError:
        _log.warning(
            "The revocation is in the registry alone, because the keyring %s cannot be written. "
            "It holds until an older backup is restored.",
            registry.deployment.keys.where,
        )


def _token(row: Mapping[Any, Any], keyring: Keyring) -> Token:
    token = Token(**{item.name: row[item.name] for item in fields(Token)})
    return replace(token, revoked_at=token.revoked_at or keyring.revoked_tokens.get(token.id))


def _hash(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


def _claim(row: Mapping[Any, Any]) -> list[str]:
    return ["token", row["id"], row["tenant"], row["name"], row["role"], row["hash"].hex()]
