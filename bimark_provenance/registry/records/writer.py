"""Write a record: once before generation, and once when it ends."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from bimark_provenance.base import canonical
from bimark_provenance.errors import InputError, RegistryError
from bimark_provenance.keys import Keyring, PackedFields, Scheme, Secret
from bimark_provenance.keys.messages import make_tag
from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.fingerprints import Fingerprints
from bimark_provenance.registry.database import ConflictError, tables
from bimark_provenance.registry.names import check_name, new_id, token_count
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.rows import SCHEME_ID, finish_row, insert_row
from bimark_provenance.registry.records.users import User, ensure_user, find_users, next_number
from bimark_provenance.registry.registry import Registry
from bimark_provenance.text.tokenizer import StoredTokenizer, encodable

MAX_JSON_BYTES = 16_384
_ATTEMPTS = 8
_TAG_DRAWS = 4096


class _NewSchemeError(Exception):
    """The draft's scheme has to be stored first."""


@dataclass(frozen=True, kw_only=True)
class Draft:
    """What the caller knows before generation. See ``Record`` for the fields."""

    model_id: str
    user_id: str | None
    prompt: str = field(repr=False)
    scheme: Scheme | None
    tokenizer: StoredTokenizer | None
    unmarked_reason: str | None = None
    sampling: Mapping[str, Any] = field(default_factory=dict)
    prompt_tokens: int | None = None
    run_id: str | None = None
    group_id: str | None = None
    tags: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Started:
    """A committed record that awaits its output."""

    id: str
    message: int | None
    digest: bytes
    draws_secret: Secret


def start_record(registry: Registry, keyring: Keyring, draft: Draft, now: datetime) -> Started:
    """Choose a message and commit the record."""
    key, record_id = keyring.active, new_id()
    row = {
        "id": record_id,
        "statement_format": statements.FORMAT,
        "tenant": registry.tenant,
        "created_at": now,
        "model_id": check_name("model id", draft.model_id),
        "key_id": key.id,
        "unmarked_reason": _text(draft.unmarked_reason),
        "sampling": _json("sampling settings", draft.sampling),
        "prompt_tokens": token_count("prompt length", draft.prompt_tokens),
        "run_id": check_name("run id", draft.run_id) if draft.run_id else None,
        "group_id": check_name("group id", draft.group_id) if draft.group_id else None,
        "tags": _json("tags", draft.tags) if draft.tags else None,
        "prompt_digest": statements.text_digest(
            key, registry.tenant, f"prompt {record_id}", draft.prompt
        ),
    }
    attempt = 0
    while True:
        try:
            return _commit(registry, keyring, draft, row)
        except _NewSchemeError:
            assert draft.scheme is not None
            assert draft.tokenizer is not None
            registry.schemes.register(registry.database, draft.scheme, draft.tokenizer)
        except ConflictError:  # The same tag, or the same new user, in two writers at once.
            attempt += 1
            if attempt == _ATTEMPTS:
                raise


def finish_record(
    registry: Registry,
    started: Started,
    *,
    finish_reason: str,
    completion_tokens: int | None,
    strength: float | None,
    output_digest: bytes,
    fingerprints: Fingerprints | None,
    draws: Draws | None,
    passage_strength: float | None,
) -> None:
    """Commit what is known of the output."""
    encrypted = draws and draws.encrypt(started.draws_secret)
    row: dict[str, Any] = {
        "finished_at": datetime.now(UTC),
        "finish_reason": check_name("finish reason", finish_reason, 128),
        "completion_tokens": completion_tokens,
        "strength": strength,
        "output_digest": output_digest,
        "fingerprints": fingerprints and fingerprints.to_bytes(),
        "draws": encrypted,
        "draws_digest": encrypted and statements.draws_digest(encrypted),
        "passage_strength": passage_strength,
    }
    digest = statements.digest(statements.finish_statement(row, started.digest), statements.FORMAT)
    row["stamp"] = registry.keyring.stamp("record", digest.hex())
    hashes = fingerprints.hashes if fingerprints else ()
    with registry.database.write_each() as connection:
        if not finish_row(connection, started.id, row, hashes, digest):
            raise RegistryError(f"Record {started.id} was already finished, or has been removed.")


def _commit(registry: Registry, keyring: Keyring, draft: Draft, row: dict[str, Any]) -> Started:
    database, user_id = registry.database, draft.user_id
    # A known user's record with a tag is one statement, which needs no transaction around it. If
    # the user is erased just before it, the foreign key makes it a conflict.
    if not database.is_sqlite and (draft.scheme is None or draft.scheme.packed is None):
        with database.write_each() as connection:
            if user_id is None:
                return _insert(connection, keyring, draft, dict(row), None)
            if known := find_users(connection, keyring, registry.tenant, user_id):
                return _insert(connection, keyring, draft, dict(row), known[0])
    with database.write() as connection:
        user = None if user_id is None else ensure_user(connection, keyring, row["tenant"], user_id)
        return _insert(connection, keyring, draft, dict(row), user)


def _insert(
    connection: sa.Connection,
    keyring: Keyring,
    draft: Draft,
    row: dict[str, Any],
    user: User | None,
) -> Started:
    key, scheme, message = keyring.active, draft.scheme, None
    if scheme is not None and draft.unmarked_reason is None:
        message = _choose_message(connection, keyring, scheme, row, user)
    row |= statements.message_columns(message) | {
        "exclusive": True if scheme is not None and scheme.packed is None else None,
        "user_seq": user and user.seq,
        "user_commitment": statements.user_commitment(
            statements.user_salt(key, row, user), draft.user_id
        ),
        "details_commitment": statements.details_commitment(key, row, user),
    }
    scheme_digest = scheme.digest if scheme else None
    digest = statements.digest(statements.start_statement(row, scheme_digest), statements.FORMAT)
    row["stamp"] = keyring.stamp("record", digest.hex())
    if not insert_row(connection, row, scheme_digest, digest):
        raise _NewSchemeError
    return Started(row["id"], message, digest, statements.draws_secret(key, row, user))


def _choose_message(
    connection: sa.Connection,
    keyring: Keyring,
    scheme: Scheme,
    row: dict[str, Any],
    user: User | None,
) -> int:
    secret = scheme.secret(keyring.active.subkey("message"))
    if scheme.packed is not None:
        fields = PackedFields(
            _model_number(connection, scheme.tenant, row["model_id"]),
            scheme.packed.bucket_of(row["created_at"]),
            user.number if user else 0,
        )
        return scheme.packed.pack(secret, fields)

    bits = scheme.profile.message_bits
    for _ in range(_TAG_DRAWS):
        tag = make_tag(
            secret,
            bits,
            model_id=row["model_id"],
            at=row["created_at"],
            user_id=user.user_id if user else None,
            nonce=secrets.token_bytes(16),
        )
        # The unique index has the last word. Asking first only pays when tags are short.
        if bits > 48 or not _is_taken(connection, scheme, tag):
            return tag
    raise RegistryError(
        f"The {bits}-bit tags under this key are used up. Use a longer message, or rotate the key."
    )


def _is_taken(connection: sa.Connection, scheme: Scheme, tag: int) -> bool:
    holder = sa.select(tables.records.c.seq).filter_by(
        scheme_id=SCHEME_ID, **statements.message_columns(tag)
    )
    return connection.scalar(holder, {"scheme": scheme.digest}) is not None


def _model_number(connection: sa.Connection, tenant: str, model_id: str) -> int:
    name = {"tenant": tenant, "model_id": model_id}
    number: int | None = connection.scalar(sa.select(tables.models.c.number).filter_by(**name))
    if number is None:
        number = next_number(connection, tenant, "model") - 1
        connection.execute(tables.models.insert().values(number=number, **name))
    return number


def _text(value: object) -> str | None:
    if value is None:
        return None
    return encodable(str.__str__(value) if isinstance(value, str) else str(value))


def _json(what: str, value: Mapping[str, Any]) -> str:
    try:
        encoded = canonical.canonical_json(dict(value))
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be a mapping of JSON values: {error}.") from None
    if len(encoded) > MAX_JSON_BYTES:
        raise InputError(f"The {what} take {len(encoded)} bytes; the limit is {MAX_JSON_BYTES}.")
    return encoded.decode()
