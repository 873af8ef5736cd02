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
from functools import cache
from typing import Any, Literal, get_args

import sqlalchemy as sa

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.errors import InputError, KeyringError
from bimark_provenance.keys import Keyring
from bimark_provenance.keys.keyring import stamp_key_id
from bimark_provenance.registry.database import columns_or_null
from bimark_provenance.registry.database.tables import keys, sessions, tokens
from bimark_provenance.registry.ledger.events import log_event
from bimark_provenance.registry.names import check_datetime, check_name
from bimark_provenance.registry.registry import Registry

Role = Literal["detector", "auditor", "app", "monitor", "writer", "recorder"]
#: These record through a server. Only the first gets a key to mark with.
WRITING_ROLES: tuple[Role, ...] = ("writer", "recorder")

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
    expires_at: datetime | None = None

    @property
    def actor(self) -> str:
        """How the token's holder appears in the event log."""
        return f"{self.name} (token {self.id})"


def token_id_of(presented: str) -> str | None:
    """The public part of what has a token's form."""
    match = _TOKEN.fullmatch(presented)
    return match[1] if match else None


def hash_of(text: str) -> bytes:
    """The SHA-256 that stands in for a token, a session's secret or a person's subject."""
    return hashlib.sha256(text.encode()).digest()


def create_token(
    registry: Registry, name: str, role: Role, expires_at: datetime | None = None
) -> str:
    """Issue a token for the registry's tenant."""
    if role not in get_args(Role):
        *others, last = map(repr, get_args(Role))
        raise InputError(f"The role must be {', '.join(others)} or {last}, not {role!r}.")
    if expires_at is not None:
        check_datetime(expires_at)
        if expires_at <= datetime.now(UTC):
            raise InputError(f"A token cannot expire in the past ({timestamp(expires_at)}).")
    token_id, keyring = secrets.token_hex(6), registry.keyring
    token = f"bimark_{token_id}_{secrets.token_urlsafe(32)}"
    details = {"id": token_id, "name": check_name("token name", name, 128), "role": role}
    row = details | {"tenant": registry.tenant, "hash": hash_of(token), "expires_at": expires_at}
    if expires_at is not None:
        details["expires_at"] = timestamp(expires_at)
    with registry.database.write() as connection:
        stamp = keyring.stamp(*_stamped_fields(row))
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
    _revoke_in_keyring(registry, [token_id])


def revoke_after_restore(registry: Registry, keep: Collection[str]) -> list[Token]:
    """Log a restore, and revoke every tenant's tokens but those to ``keep``. Returns the revoked.

    A backup cannot know which of its tokens were revoked after it was made. Sessions end too.
    """
    keyring = registry.keyring
    live = tokens.select().filter_by(revoked_at=None).order_by(tokens.c.created_at)
    with registry.database.write(exclusive=True) as connection:
        found = [_token_from_row(row, keyring) for row in connection.execute(live).mappings()]
        if unknown := sorted(set(keep) - {token.id for token in found if not token.revoked_at}):
            raise InputError(f"There is no live token {unknown[0]!r} to keep. Nothing was changed.")
        revoked = [token for token in found if token.id not in keep]
        for token in revoked:
            _revoke(connection, registry.for_tenant(token.tenant), token.id)
        connection.execute(sessions.delete())
        log_event(connection, keyring, None, "restore", registry.actor, {})
    if revoked:
        _revoke_in_keyring(registry, [token.id for token in revoked])
    return revoked


def list_tokens(registry: Registry) -> list[Token]:
    """The tenant's tokens, oldest first."""
    query = _select(registry.database.missing_schema).where(tokens.c.tenant == registry.tenant)
    query = query.order_by(tokens.c.created_at)
    with registry.database.read() as connection:
        rows = connection.execute(query).mappings()
        return [_token_from_row(row, registry.keyring) for row in rows]


def authenticate(registry: Registry, presented: str) -> Token | None:
    """The live token that was presented, whatever its tenant, or None."""
    token_id = token_id_of(presented)
    return None if token_id is None else live_token(registry, token_id, hash_of(presented))


def live_token(registry: Registry, token_id: str, digest: bytes | None = None) -> Token | None:
    """The token with this id, and this hash if one is given, unless it no longer works."""
    database = registry.database
    rows = database.read_once(_select_with_keys(database.missing_schema), {"token_id": token_id})
    if not rows or (digest is not None and not hmac.compare_digest(rows[0].hash, digest)):
        return None
    row, keyring = rows[0]._asdict(), registry.keyring
    known = {it.key_id: it.key_revoked_at for it in rows}
    token, key_id = _token_from_row(row, keyring), stamp_key_id(row["stamp"])
    if token.revoked_at or known.get(key_id):  # Whoever has a revoked key could have stamped it.
        return None
    if token.expires_at is not None and token.expires_at <= datetime.now(UTC):
        return None
    if (key := keyring.find(key_id)) is None and key_id in known:
        raise KeyringError(
            f"Token {token.id} was issued under key {key_id}, which the keyring "
            f"{registry.deployment.keys.where} does not have yet. Supply the current keyring."
        )
    trusted = key is not None and not key.revoked_at
    return token if trusted and keyring.stamped(row["stamp"], *_stamped_fields(row)) else None


def _revoke(connection: sa.Connection, registry: Registry, token_id: str) -> bool:
    live = tokens.update().filter_by(id=token_id, tenant=registry.tenant, revoked_at=None)
    # Without its stamp, clearing revoked_at does not bring the token back.
    if not connection.execute(live.values(revoked_at=datetime.now(UTC), stamp=b"")).rowcount:
        return False
    registry.log(connection, "token-revoked", {"id": token_id})
    return True


def _revoke_in_keyring(registry: Registry, token_ids: Collection[str]) -> None:
    now = datetime.now(UTC)
    try:
        registry.deployment.keys.update(lambda keyring: keyring.without_tokens(token_ids, now))
    except KeyringError:
        _log.warning(
            "The revocation is in the registry alone, because the keyring %s cannot be written. "
            "It holds until an older backup is restored.",
            registry.deployment.keys.where,
        )


@cache
def _select(missing_schema: frozenset[str]) -> sa.Select[Any]:
    return sa.select(*columns_or_null(tokens.c, missing_schema))


@cache
def _select_with_keys(missing_schema: frozenset[str]) -> sa.Select[Any]:
    """One statement, since it runs for every request. It gives a row for each key."""
    listed = (keys.c.id.label("key_id"), keys.c.revoked_at.label("key_revoked_at"))
    query = _select(missing_schema).add_columns(*listed).outerjoin_from(tokens, keys, sa.true())
    return query.where(tokens.c.id == sa.bindparam("token_id"))


def _token_from_row(row: Mapping[Any, Any], keyring: Keyring) -> Token:
    token = Token(**{item.name: row[item.name] for item in fields(Token)})
    return replace(token, revoked_at=token.revoked_at or keyring.revoked_tokens.get(token.id))


def _stamped_fields(row: Mapping[Any, Any]) -> list[str]:
    claim = ["token", row["id"], row["tenant"], row["name"], row["role"], row["hash"].hex()]
    return claim if row["expires_at"] is None else [*claim, timestamp(row["expires_at"])]
