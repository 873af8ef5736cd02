"""Users: encrypted at rest, found by a keyed index, each with a secret that erasure destroys."""

from __future__ import annotations

import json
import re
import secrets
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import sqlalchemy as sa

from bimark_provenance.base.canonical import canonical_json
from bimark_provenance.errors import InputError
from bimark_provenance.keys import Key, Keyring, Secret
from bimark_provenance.keys.secret import SIZE
from bimark_provenance.registry.database import chunks, run_prepared, tables

MAX_USER_ID = 1024
PSEUDONYM = re.compile(r"user-[0-9a-f]{12}")
_ROWS_PER_FETCH = 5000


@dataclass(frozen=True)
class User:
    """A decrypted user row."""

    seq: int
    user_id: str = field(repr=False)
    secret: Secret = field(repr=False)

    @property
    def pseudonym(self) -> str:
        """A stable name for reports, which leads nowhere once the user is erased."""
        return "user-" + self.secret.mac("pseudonym")[:6].hex()


def check_user_id(user_id: object) -> str:
    """Refuse anything but text of a sensible length. Ids are compared exactly."""
    if not isinstance(user_id, str) or not user_id.strip() or len(user_id) > MAX_USER_ID:
        raise InputError(f"A user id must be text of 1 to {MAX_USER_ID} characters.")
    return user_id


def find_users(
    connection: sa.Connection, keyring: Keyring, tenant: str, user_id: str
) -> list[User]:
    """The user's rows. There are two only if the user first appeared during a rotation."""
    check_user_id(user_id)
    lookups = {f"key_{n}": _lookup(key, tenant, user_id) for n, key in enumerate(keyring.keys)}
    rows = run_prepared(connection, _by_lookup(tuple(lookups)), lookups)
    return [user for row in rows if (user := decrypt_user(keyring, row)) is not None]


def find_by_pseudonym(
    connection: sa.Connection, keyring: Keyring, tenant: str, pseudonym: str
) -> list[User]:
    """A pseudonym is stored nowhere, so this decrypts each of the tenant's users."""
    query = tables.users.select().where(tables.users.c.tenant == tenant)
    rows = connection.execute(query.execution_options(yield_per=_ROWS_PER_FETCH))
    opened = (decrypt_user(keyring, row) for row in rows)
    return [user for user in opened if user is not None and user.pseudonym == pseudonym]


def ensure_user(connection: sa.Connection, keyring: Keyring, tenant: str, user_id: str) -> User:
    """Find the user, or add them."""
    if found := find_users(connection, keyring, tenant, user_id):
        return found[0]
    key, secret = keyring.active, Secret.generate()
    number = 1 + secrets.randbits(62)  # A counter would repeat itself after a restore.
    # Padding keeps the box from giving away the exact length of the id.
    plain = canonical_json(user_id)
    plain = secret.reveal() + plain.ljust(-(-len(plain) // 64) * 64)
    added = connection.execute(
        tables.users.insert(),
        {
            "tenant": tenant,
            "number": number,
            "key_id": key.id,
            "lookup": _lookup(key, tenant, user_id),
            "box": key.subkey("user-box", tenant).encrypt(plain, number),
        },
    ).inserted_primary_key
    assert added is not None
    return User(added.seq, user_id, secret)


def load_users(
    connection: sa.Connection, keyring: Keyring, seqs: Collection[int | None]
) -> dict[int, User]:
    """The users with these row numbers, without any that are missing or were altered."""
    found = {}
    for chunk in chunks(seq for seq in set(seqs) if seq is not None):
        some = tables.users.c.seq.in_(chunk)
        for row in connection.execute(tables.users.select().where(some)).all():
            if (user := decrypt_user(keyring, row)) is not None:
                found[user.seq] = user
    return found


def load_user_ids(
    connection: sa.Connection, keyring: Keyring, rows: Iterable[sa.Row[*tuple[Any, ...]]]
) -> dict[int, str]:
    """The ids of the users of these records, by their ``user_seq``."""
    users = load_users(connection, keyring, [row.user_seq for row in rows])
    return {seq: user.user_id for seq, user in users.items()}


def decrypt_user(keyring: Keyring, row: sa.Row[Any]) -> User | None:
    """Decrypt a user row, or return None if it was altered."""
    key = keyring.find(row.key_id)
    if key is None or not isinstance(row.box, bytes):
        return None
    plain = key.subkey("user-box", row.tenant).decrypt(row.box, row.number)
    if plain is None:
        return None
    user_id = json.loads(plain[SIZE:])
    if row.lookup != _lookup(key, row.tenant, user_id):
        return None
    return User(row.seq, user_id, Secret(plain[:SIZE]))


@cache
def _by_lookup(names: tuple[str, ...]) -> sa.Select[Any]:
    lookups = [sa.bindparam(name, type_=sa.LargeBinary) for name in names]
    query = tables.users.select().where(tables.users.c.lookup.in_(lookups))
    return query.order_by(tables.users.c.seq)


def _lookup(key: Key, tenant: str, user_id: str) -> bytes:
    return key.subkey("user-index", tenant).mac(user_id)[:16]
