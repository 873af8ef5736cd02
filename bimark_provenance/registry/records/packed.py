"""Packed messages in the registry: the numbers of models and users, and what a message holds."""

from __future__ import annotations

import secrets
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.keys import Keyring, PackedFields, Scheme
from bimark_provenance.registry.database.tables import counters, models, user_numbers
from bimark_provenance.registry.records.users import User

_MAX_BIGINT = 2**63 - 1  # The largest number that a column holds.
_NUMBERS_TRIED = 64


def packed_message(
    connection: sa.Connection,
    keyring: Keyring,
    scheme: Scheme,
    model_id: str,
    at: datetime,
    user: User | None,
) -> int:
    """The message of a salted scheme for a model, a time and a user. It numbers any that is new."""
    assert scheme.packed is not None
    layout, secret = scheme.packed, scheme.secret(keyring.get(scheme.key_id).subkey("message"))
    salt, number = b"", 0
    if user is not None:
        salt = user.secret.mac("packed", layout.user_bits)[:16]
        number = _user_number(connection, scheme.tenant, layout.user_bits, salt)
    model_number = _model_number(connection, scheme.tenant, model_id)
    fields = PackedFields(model_number, layout.bucket_of(at), number)
    return layout.pack(secret, fields, layout.masks(secret, salt, model_id))


def decode_packed(
    connection: sa.Connection, keyring: Keyring, scheme: Scheme, message: int
) -> dict[str, Any] | None:
    """The fields of a packed message, or None under a scheme of tags."""
    if (layout := scheme.packed) is None:
        return None
    secret = scheme.secret(keyring.get(scheme.key_id).subkey("message"))
    model_number, time_bucket, user_number = layout.unpack(secret, message)
    salt = b""
    if scheme.salted:
        numbered = sa.select(user_numbers.c.salt).filter_by(
            tenant=scheme.tenant, bits=layout.user_bits, number=min(user_number, _MAX_BIGINT)
        )
        salt = connection.scalar(numbered) or b""
        model_number ^= layout.masks(secret, salt, None)[0]
    named = {"tenant": scheme.tenant, "number": min(model_number, _MAX_BIGINT)}
    model_id = connection.scalar(sa.select(models.c.model_id).filter_by(**named))
    if scheme.salted:
        time_bucket ^= layout.masks(secret, salt, model_id)[1]
    start = layout.bucket_start(time_bucket)
    return PackedFields(model_number, time_bucket, user_number)._asdict() | {
        "model_id": model_id,
        "bucket_start": start and timestamp(start),
    }


def _user_number(connection: sa.Connection, tenant: str, bits: int, salt: bytes) -> int:
    """A restore would wind a counter back, so a new user gets an unused number at random."""
    numbers = sa.select(user_numbers.c.number)
    number: int | None = connection.scalar(numbers.filter_by(salt=salt))
    if number is not None:
        return number
    used, room = numbers.filter_by(tenant=tenant, bits=bits), min(2**bits - 1, _MAX_BIGINT)
    tried = (1 + secrets.randbelow(room) for _ in range(_NUMBERS_TRIED if room else 0))
    number = next((n for n in tried if not connection.scalar(used.filter_by(number=n))), None)
    if number is None:  # The field is nearly full.
        free = sorted(set(range(1, room + 1)) - set(connection.scalars(used)))
        number = secrets.choice(free or [room + 1])  # Packing then says that it overflows.
    row = {"tenant": tenant, "bits": bits, "number": number, "salt": salt}
    connection.execute(user_numbers.insert(), row)
    return number


def _model_number(connection: sa.Connection, tenant: str, model_id: str) -> int:
    name = {"tenant": tenant, "model_id": model_id}
    number: int | None = connection.scalar(sa.select(models.c.number).filter_by(**name))
    if number is None:
        counter = {"tenant": tenant, "name": "model"}
        # The counter's row stays locked until the transaction ends.
        raised = counters.update().filter_by(**counter).values(value=counters.c.value + 1)
        if not connection.execute(raised).rowcount:
            connection.execute(counters.insert().values(value=1, **counter))
        given_out = sa.select(counters.c.value).filter_by(**counter)
        number = connection.execute(given_out).scalar_one() - 1
        connection.execute(models.insert().values(number=number, **name))
    return number
