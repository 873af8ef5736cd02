"""Start a record: choose its message, and commit it before any of its output exists."""

from __future__ import annotations

import secrets
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from bimark_provenance.errors import RegistryError
from bimark_provenance.keys import Key, Keyring, Scheme, Secret
from bimark_provenance.keys.mark import Mark
from bimark_provenance.keys.messages import make_tag
from bimark_provenance.recording import Draft
from bimark_provenance.recording.protocol import MAX_CONVERSATION_ID
from bimark_provenance.registry.database import ConflictError, tables
from bimark_provenance.registry.keeping import Keep
from bimark_provenance.registry.names import (
    check_name,
    json_text,
    new_id_of,
    plain_text,
    token_count,
)
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.free_text import encrypt_free_text, free_text_secret
from bimark_provenance.registry.records.packed import packed_message
from bimark_provenance.registry.records.rows import SCHEME_ID, insert_row
from bimark_provenance.registry.records.users import User, ensure_user, find_users
from bimark_provenance.registry.registry import Registry
from bimark_provenance.text.tokenizer import StoredTokenizer

_ATTEMPTS = 8
_TAG_ATTEMPTS = 4096


class _NewSchemeError(Exception):
    """The draft's scheme has to be stored first."""


@dataclass(frozen=True, kw_only=True, repr=False)
class OpenRecord:
    """A committed record, with what it takes to write its output.

    Attributes:
        digest: The hash of its first statement, to which the later ones are chained.
        keep: What to keep of its output.
        keeps_odds: Whether to keep its odds too, which is so only if they would give a bound.
    """

    id: str
    key: Key
    message: int | None
    digest: bytes
    draws_secret: Secret
    tokenizer: StoredTokenizer | None
    mark: Mark | None = None
    keep: Keep = "nothing"
    keeps_odds: bool = False


def start_record(
    registry: Registry,
    keyring: Keyring,
    draft: Draft,
    scheme: Scheme | None,
    now: datetime,
    record_id: str | None = None,
    writer: str | None = None,
) -> OpenRecord:
    """Choose a message and commit the record. Raises ``ConflictError`` if its id is taken."""
    key, record_id = keyring.active, record_id or new_id_of(keyring, registry.tenant)
    row = {
        "id": record_id,
        "statement_format": statements.FORMAT,
        "tenant": registry.tenant,
        "created_at": now,
        "model_id": check_name("model id", draft.model_id),
        "key_id": key.id,
        "writer": writer,
        "imported_at": None,
        "unmarked_reason": plain_text(draft.unmarked_reason),
        "sampling": json_text("sampling settings", draft.sampling),
        "prompt_tokens": token_count("prompt length", draft.prompt_tokens),
        "run_id": check_name("run id", draft.run_id) if draft.run_id else None,
        "group_id": check_name("group id", draft.group_id) if draft.group_id else None,
        "conversation_id": check_name("conversation id", draft.conversation_id, MAX_CONVERSATION_ID)
        if draft.conversation_id
        else None,
        "tags": json_text("tags", draft.tags) if draft.tags else None,
        "prompt_digest": statements.text_digest(
            key, registry.tenant, f"prompt {record_id}", draft.prompt
        ),
    }
    attempt = 0
    while True:
        try:
            return _commit(registry, keyring, draft, scheme, row)
        except _NewSchemeError:
            assert scheme is not None
            assert draft.tokenizer is not None
            registry.schemes.register(registry.database, scheme, draft.tokenizer)
        except ConflictError:  # The same tag, or the same new user, in two writers at once.
            attempt += 1
            if attempt == _ATTEMPTS:
                raise


def _commit(
    registry: Registry, keyring: Keyring, draft: Draft, scheme: Scheme | None, row: dict[str, Any]
) -> OpenRecord:
    database, user_id = registry.database, draft.user_id
    # A known user's record with a tag is one statement, which needs no transaction around it. If
    # the user is erased just before it, the foreign key makes it a conflict.
    if not database.is_sqlite and (scheme is None or scheme.packed is None):
        with database.write_autocommit() as connection:
            if user_id is None:
                return _insert(connection, keyring, draft, scheme, dict(row), None)
            if known := find_users(connection, keyring, registry.tenant, user_id):
                return _insert(connection, keyring, draft, scheme, dict(row), known[0])
    with database.write() as connection:
        user = None if user_id is None else ensure_user(connection, keyring, row["tenant"], user_id)
        return _insert(connection, keyring, draft, scheme, dict(row), user)


def _insert(
    connection: sa.Connection,
    keyring: Keyring,
    draft: Draft,
    scheme: Scheme | None,
    row: dict[str, Any],
    user: User | None,
) -> OpenRecord:
    key, message = keyring.active, None
    if scheme is not None and draft.unmarked_reason is None:
        message = _choose_message(connection, keyring, scheme, row, user)
    if row["tags"] is not None:
        secret = free_text_secret(key, row["tenant"], row["id"], user)
        row["tags"] = encrypt_free_text(secret, row["tags"])
    row |= statements.message_columns(message)
    row["exclusive"] = True if scheme is not None and scheme.packed is None else None
    row |= statements.user_columns(key, row, user)
    scheme_digest = scheme.digest if scheme else None
    digest = statements.digest(statements.start_statement(row, scheme_digest), statements.FORMAT)
    row["stamp"] = keyring.stamp("record", digest.hex())
    if not insert_row(connection, row, scheme_digest, digest):
        raise _NewSchemeError
    return OpenRecord(
        id=row["id"],
        key=key,
        message=message,
        digest=digest,
        draws_secret=statements.draws_secret(key, row, user),
        tokenizer=draft.tokenizer,
    )


def _choose_message(
    connection: sa.Connection,
    keyring: Keyring,
    scheme: Scheme,
    row: dict[str, Any],
    user: User | None,
) -> int:
    if scheme.packed is not None:
        return packed_message(connection, keyring, scheme, row["model_id"], row["created_at"], user)

    secret, bits = scheme.secret(keyring.active.subkey("message")), scheme.profile.message_bits
    for _ in range(_TAG_ATTEMPTS):
        tag = make_tag(
            secret,
            bits,
            model_id=row["model_id"],
            at=row["created_at"],
            user_id=user.user_id if user else None,
            nonce=secrets.token_bytes(16),
        )
        # The unique index decides. Asking first only pays when tags are short.
        if bits > 48 or not _is_taken(connection, scheme, tag):
            return tag
    raise RegistryError(
        f"The {bits}-bit tags under this key are used up. Use a longer message, or rotate the key."
    )


def _is_taken(connection: sa.Connection, scheme: Scheme, tag: int) -> bool:
    existing = sa.select(tables.records.c.seq).filter_by(
        scheme_id=SCHEME_ID, **statements.message_columns(tag)
    )
    return connection.scalar(existing, {"scheme": scheme.digest}) is not None
