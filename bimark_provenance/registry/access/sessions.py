"""Sessions on the site. A browser holds a random secret, and the registry holds only its hash."""

from __future__ import annotations

import json
import re
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from bimark_provenance.base.canonical import canonical_json, timestamp
from bimark_provenance.base.json_objects import Json
from bimark_provenance.keys import Keyring
from bimark_provenance.keys.keyring import stamp_key_id
from bimark_provenance.registry.access.tokens import Role, Token, hash_of, live_token
from bimark_provenance.registry.database.tables import sessions
from bimark_provenance.registry.ledger.events import log_event
from bimark_provenance.registry.ledger.key_history import with_revocations
from bimark_provenance.registry.registry import Registry

_SECRET = re.compile(r"session_[A-Za-z0-9_-]{43}")


class Person(NamedTuple):
    """Someone whom an identity provider vouched for, with their role in each tenant."""

    name: str
    subject: str
    roles: dict[str, Role]


@dataclass(frozen=True, kw_only=True)
class SignedIn(Token):
    """A person, in the place of a token. Its ``id`` is the same in each of their sessions."""

    subject: str
    tenants: tuple[str, ...]

    @property
    def actor(self) -> str:
        """How the person appears in the event log."""
        return _actor(self.name, self.subject)


class _Session(NamedTuple):
    claims: Json
    ends_at: datetime


def start_session(registry: Registry, holder: Token | Person, lifetime: timedelta) -> str:
    """The secret of a new session. A person's sign-in is logged in each of their tenants."""
    secret = f"session_{secrets.token_urlsafe(32)}"
    now, keyring = datetime.now(UTC), registry.keyring
    claims: Json = (
        {"token": holder.id}
        if isinstance(holder, Token)
        else holder._asdict() | {"tenant": next(iter(holder.roles))}
    )
    with registry.database.write() as connection:
        connection.execute(sessions.delete().where(sessions.c.ends_at <= now))
        connection.execute(sessions.insert(), _row(keyring, secret, claims, now + lifetime))
        if isinstance(holder, Person):
            actor = _actor(holder.name, holder.subject)
            for tenant, role in holder.roles.items():
                log_event(connection, keyring, tenant, "sign-in", actor, {"role": role})
    registry.deployment.sealer.wake()
    return secret


def is_session(presented: str) -> bool:
    """Whether it has the form of a session's secret."""
    return _SECRET.fullmatch(presented) is not None


def session_holder(registry: Registry, secret: str) -> Token | None:
    """Whose live session this is. One that began with a token ends with that token."""
    if (found := _live_session(registry, secret)) is None:
        return None
    claims, ends_at = found
    if "token" in claims:
        return live_token(registry, claims["token"])
    return SignedIn(
        id=hash_of(claims["subject"]).hex()[:16],
        tenant=claims["tenant"],
        name=claims["name"],
        role=claims["roles"][claims["tenant"]],
        created_at=datetime.now(UTC),
        revoked_at=None,
        expires_at=ends_at,
        subject=claims["subject"],
        tenants=tuple(claims["roles"]),
    )


def switch_tenant(registry: Registry, secret: str, tenant: str) -> bool:
    """Move a person's session to another of their tenants, and say whether they have that one."""
    session = _live_session(registry, secret)
    if session is None or tenant not in session.claims.get("roles", ()):
        return False
    claims = session.claims | {"tenant": tenant}
    row = _row(registry.keyring, secret, claims, session.ends_at)
    with registry.database.write() as connection:
        connection.execute(sessions.update().filter_by(hash=row["hash"]).values(row))
    return True


def end_session(registry: Registry, secret: str) -> None:
    """End it on every server. Only one that exists costs a write."""
    if _live_session(registry, secret) is not None:
        with registry.database.write() as connection:
            connection.execute(sessions.delete().filter_by(hash=hash_of(secret)))


def _live_session(registry: Registry, secret: str) -> _Session | None:
    if not is_session(secret) or sessions.name in registry.database.missing_schema:
        return None
    with registry.database.read() as connection:
        row = connection.execute(sessions.select().filter_by(hash=hash_of(secret))).first()
        keyring = with_revocations(connection, registry.keyring)
    if row is None or row.ends_at <= datetime.now(UTC):
        return None
    if not keyring.stamped(row.stamp, *_stamped_fields(row.hash, str(row.claims), row.ends_at)):
        return None
    # Whoever has a revoked key could have stamped it.
    is_trusted = keyring.get(stamp_key_id(row.stamp)).revoked_at is None
    return _Session(json.loads(row.claims), row.ends_at) if is_trusted else None


def _row(keyring: Keyring, secret: str, claims: Json, ends_at: datetime) -> dict[str, Any]:
    digest, text = hash_of(secret), canonical_json(claims).decode()
    stamp = keyring.stamp(*_stamped_fields(digest, text, ends_at))
    return {"hash": digest, "claims": text, "ends_at": ends_at, "stamp": stamp}


def _stamped_fields(digest: bytes, claims: str, ends_at: datetime) -> list[str]:
    return ["session", digest.hex(), claims, timestamp(ends_at)]


def _actor(name: str, subject: str) -> str:
    return f"{name[:110]} (subject {subject[:130]})"
