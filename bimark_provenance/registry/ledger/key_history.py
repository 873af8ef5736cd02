"""Keep the registry's list of keys and the keyring in step, and notice when they are not."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime

import sqlalchemy as sa

from bimark_provenance.errors import KeyringError
from bimark_provenance.keys import Keyring, KeyringStore
from bimark_provenance.registry.database import Database, tables
from bimark_provenance.registry.ledger.events import log_event


@dataclass(frozen=True)
class KeyInfo:
    """The public facts about a key. ``state`` is ``active``, ``retired`` or ``revoked``."""

    id: str
    state: str
    created_at: datetime
    revoked_at: datetime | None


def registered_keys(connection: sa.Connection) -> dict[str, datetime | None]:
    """The id of every key in use, with when it was revoked."""
    return {row.id: row.revoked_at for row in connection.execute(tables.keys.select())}


def with_revocations(connection: sa.Connection, keyring: Keyring) -> Keyring:
    """The keyring with the revocations that were made on other hosts, which its file may lack."""
    registered = registered_keys(connection)
    return replace(
        keyring,
        keys=tuple(
            replace(key, revoked_at=registered[key.id])
            if registered.get(key.id) and not key.revoked_at
            else key
            for key in keyring.keys
        ),
    )


def key_history(connection: sa.Connection, keyring: Keyring) -> list[KeyInfo]:
    """Every key. One revoked in either place counts, so an old keyring cannot hide it."""
    history = []
    for key in with_revocations(connection, keyring).keys:
        state = "active" if key.id == keyring.active.id else "retired"
        history.append(
            KeyInfo(key.id, "revoked" if key.revoked_at else state, key.created_at, key.revoked_at)
        )
    return history


def require_keys(database: Database, keys: KeyringStore, key_ids: Collection[str]) -> Keyring:
    """The keyring, provided that it can read all that these keys wrote."""
    if key_ids and not keys.exists():
        raise KeyringError(
            f"The registry at {database.name} has been used, but there is no keyring "
            f"{keys.where}. {keys.advice} A new keyring could not read these records."
        )
    keyring = keys.load()
    if missing := sorted(key_id for key_id in key_ids if keyring.find(key_id) is None):
        raise KeyringError(
            f"This registry was written with key {', '.join(missing)}, which is not in the keyring "
            f"{keys.where}. {keys.advice}"
        )
    return keyring


def register_keys(
    database: Database, keys: KeyringStore, actor: str, running_with: Keyring | None
) -> Keyring:
    """Log keys that are new or newly revoked, however the keyring came to change.

    A process that is already ``running_with`` a keyring needs only that one's keys, so that a
    rotation on another host does not stop it.
    """
    with database.write(exclusive=True) as connection:
        known = registered_keys(connection)
        needed = [key_id for key_id in known if not running_with or running_with.find(key_id)]
        keyring = require_keys(database, keys, needed)
        for key in keyring.keys:
            if key.id not in known:
                connection.execute(
                    tables.keys.insert(), {"id": key.id, "created_at": key.created_at}
                )
                log_event(connection, keyring, None, "key-added", actor, {"key_id": key.id})
            if key.revoked_at and not known.get(key.id):
                update = tables.keys.update().where(tables.keys.c.id == key.id)
                connection.execute(update.values(revoked_at=key.revoked_at))
                log_event(connection, keyring, None, "key-revoked", actor, {"key_id": key.id})
    return keyring
