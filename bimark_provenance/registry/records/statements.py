"""What the ledger holds about a record: one statement when it starts and one when it ends.

Anything that identifies a person enters only through a commitment, salted from the user's own
secret. Erasure destroys that secret, which unlinks the record and leaves both statements valid.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

from bimark_provenance.base import canonical
from bimark_provenance.keys import Key, Secret
from bimark_provenance.registry.database.tables import BLOCKS
from bimark_provenance.registry.records.users import User
from bimark_provenance.watermark.profile import COLUMN_BITS

Columns = Mapping[str, Any]

#: From this format on, statements are hashed in the form that RFC 8785 gives them.
FORMAT = 3
STARTED = "start"
FINISHED = "finish"
DETAILS = ("run_id", "group_id", "tags", "prompt_digest")
#: Everything that a commitment covers and erasure clears.
PERSONAL = (*DETAILS, "conversation_id")
_OF_DRAWS = ("draws_digest", "passage_strength")
_OF_WORDING = ("wording_digest", "odds_steps")


def message_columns(message: int | None) -> dict[str, int | None]:
    """Cut a message into the indexed columns."""
    return {
        name: None if message is None else message >> index * COLUMN_BITS & (1 << COLUMN_BITS) - 1
        for index, name in enumerate(BLOCKS)
    }


def message_of(row: Columns) -> int | None:
    """The inverse of :func:`message_columns`."""
    if row[BLOCKS[0]] is None:
        return None
    return sum(row[name] << index * COLUMN_BITS for index, name in enumerate(BLOCKS))


def personal_secret(key: Key, tenant: str, user: User | None) -> Secret:
    """The user's own secret, or the tenant's for an anonymous record."""
    return user.secret if user else key.subkey("digest", tenant)


def user_salt(key: Key, row: Columns, user: User | None) -> Secret:
    """The salt of one record's user commitment, which opens no other record's."""
    return personal_secret(key, row["tenant"], user).derive("user", row["id"])


def user_commitment(salt: Secret, user_id: str | None) -> bytes:
    """Commit to a user id, or to there being none."""
    return salt.mac(user_id)


def user_commitment_of(key: Key, row: Columns, user: User | None) -> bytes:
    """The commitment that a record has if it is this user's."""
    return user_commitment(user_salt(key, row, user), user.user_id if user else None)


def details_commitment(key: Key, row: Columns, user: User | None) -> bytes:
    """Commit to the columns that erasure clears."""
    details = [_plain(row[name]) for name in DETAILS]
    if row["conversation_id"] is not None:
        details.append(row["conversation_id"])
    return personal_secret(key, row["tenant"], user).mac("details", row["id"], *details)[:16]


def user_columns(key: Key, row: Columns, user: User | None) -> dict[str, Any]:
    """The columns that tie a new row to its user. Its tags must be in their stored form."""
    return {
        "user_seq": user and user.seq,
        "user_commitment": user_commitment_of(key, row, user),
        "details_commitment": details_commitment(key, row, user),
    }


def draws_secret(key: Key, row: Columns, user: User | None) -> Secret:
    """What one record's draws and wording are encrypted under. Erasing the user destroys it."""
    return personal_secret(key, row["tenant"], user).derive("draws", row["id"])


def draws_digest(stored: bytes) -> bytes:
    """What the ledger knows of encrypted draws or wording. It stays when they are erased."""
    return hashlib.sha256(stored).digest()[:16]


def text_digest(key: Key, tenant: str, purpose: str, text: str) -> bytes:
    """A keyed digest that ignores line-ending style and surrounding white space."""
    plain = hashlib.sha256(canonical.utf8(text.replace("\r\n", "\n").strip())).hexdigest()
    return key.subkey("digest", tenant).mac(purpose, plain)[:16]


def start_statement(row: Columns, scheme_digest: str | None) -> dict[str, Any]:
    """The facts that are fixed before generation."""
    names = ("id", "tenant", "model_id", "key_id", "unmarked_reason", "sampling", "prompt_tokens")
    imported = row["imported_at"]
    return {
        "format": row["statement_format"] or 1,
        "created_at": canonical.timestamp(row["created_at"]),
        "scheme": scheme_digest,
        "message": [row[name] for name in BLOCKS],
        **{name: _plain(row[name]) for name in (*names, "user_commitment", "details_commitment")},
        **({} if row["writer"] is None else {"writer": _plain(row["writer"])}),
        **({} if imported is None else {"imported_at": canonical.timestamp(imported)}),
    }


def finish_statement(row: Columns, start_digest: bytes) -> dict[str, Any]:
    """The facts of the output, chained to the start."""
    names: tuple[str, ...] = ("finish_reason", "completion_tokens", "strength", "output_digest")
    if any(row[name] is not None for name in _OF_DRAWS):  # Without them it is as in format 1.
        names += _OF_DRAWS
    if row["server_check"] is not None:
        names += ("server_check",)
    return {
        "start": start_digest.hex(),
        "finished_at": canonical.timestamp(row["finished_at"]),
        "fingerprints": row["fingerprints"] and hashlib.sha256(row["fingerprints"]).hexdigest(),
        **{name: _plain(row[name]) for name in names},
        **_of_wording(row),
    }


def progress_statement(row: Columns, start_digest: bytes) -> dict[str, Any]:
    """The wording that a stream has saved. A stamp covers it, and the ledger does not."""
    return {
        "progress_of": start_digest.hex(),
        "fingerprints": hashlib.sha256(row["fingerprints"]).hexdigest(),
        "draws_digest": _plain(row["draws_digest"]),
        **_of_wording(row),
    }


def stamped_digest(row: Columns, digests: Mapping[str, bytes]) -> bytes:
    """What the row's stamp is on: its last statement, or the progress that followed its start."""
    saved = ("fingerprints", "draws_digest", *_OF_WORDING)
    if FINISHED in digests or all(row[name] is None for name in saved):
        return [*digests.values()][-1]
    return digest(progress_statement(row, digests[STARTED]), FORMAT)


def statements_of(
    row: Columns, scheme_digest: str | None
) -> tuple[dict[str, dict[str, Any]], dict[str, bytes]]:
    """The record's statements so far, and their digests, in order and by kind in the ledger."""
    start = start_statement(row, scheme_digest)
    found, digests = {STARTED: start}, {STARTED: digest(start, start["format"])}
    ended = ("finished_at", "finish_reason", "completion_tokens", "strength", "output_digest")
    if any(row[name] is not None for name in (*ended, "passage_strength", "server_check")):
        found[FINISHED] = finish_statement(row, digests[STARTED])
        digests[FINISHED] = digest(found[FINISHED], start["format"])
    return found, digests


def digest(statement: Mapping[str, Any], statement_format: int) -> bytes:
    """The hash of either statement of a record, under the format that its start names."""
    if statement_format == FORMAT:
        return hashlib.sha256(canonical.rfc8785_json(statement)).digest()
    if statement_format != 1:
        raise ValueError("No release wrote statements in this format.")
    # These were hashed as 64.0, which jq and JavaScript write back as 64.
    whole = (name for name in ("strength", "passage_strength") if type(statement.get(name)) is int)
    return canonical.digest({**statement, **{name: float(statement[name]) for name in whole}})


def _of_wording(row: Columns) -> dict[str, object]:
    kept = {name: _plain(row[name]) for name in _OF_WORDING}
    return kept if any(value is not None for value in kept.values()) else {}


def _plain(value: object) -> object:
    return value.hex() if isinstance(value, bytes) else value
