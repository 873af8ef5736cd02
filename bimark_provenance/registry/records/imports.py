"""Record replies that were written long ago, many in one transaction."""

from __future__ import annotations

import time
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from typing import Any

import sqlalchemy as sa

from bimark_provenance.keys import Key, Keyring
from bimark_provenance.passages.fingerprints import take_fingerprints
from bimark_provenance.passages.kept import KeptReply
from bimark_provenance.recording import IMPORTED
from bimark_provenance.registry.database import ConflictError, insert_numbers
from bimark_provenance.registry.database.tables import passages, queue, records
from bimark_provenance.registry.keeping import Keep
from bimark_provenance.registry.names import json_text
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.free_text import encrypt_free_text, free_text_secret
from bimark_provenance.registry.records.import_duplicates import (
    LiveRecords,
    OldReply,
    SkipReason,
    choose_ids,
)
from bimark_provenance.registry.records.recorder import LocalRecorder, Marking
from bimark_provenance.registry.records.rows import indexed_hashes
from bimark_provenance.registry.records.users import User, ensure_user
from bimark_provenance.registry.registry import Registry

#: The tag in which an imported record keeps what its log calls it.
IMPORT_TAG = "import"

_ATTEMPTS = 8
_GAP_SECONDS = 0.11  # Between two pages, for waiting writers. Preparing one usually takes longer.
_EMPTY_ROW = dict.fromkeys(name for name in records.c.keys() if name != "seq")


class RecordImporter:
    """One run of an import. It creates the registry if need be.

    Example:
        >>> reply = OldReply(user_id="alice", created_at=then, model_id="m", text=text)
        >>> [record_id] = RecordImporter(registry, marking).add([reply])
    """

    def __init__(self, registry: Registry, marking: Marking) -> None:
        self._registry, self._recorder = registry, LocalRecorder(registry, marking)
        self._live, self._next_write = LiveRecords(registry), 0.0

    @property
    def keep(self) -> Keep:
        """What its records keep, which is what a live one would."""
        return self._recorder.keep

    def add(self, replies: Sequence[OldReply]) -> list[str | SkipReason]:
        """Commit a few hundred replies. For each: its new record's id, or why it needs none."""
        registry = self._registry
        keyring, keep = registry.deployment.for_writing(), self.keep
        with registry.database.read(slow=True) as connection:
            results = self._preview(connection, replies)
        wanted = [at for at, result in enumerate(results) if not isinstance(result, SkipReason)]
        if not wanted:
            return results

        @cache
        def output(at: int, record_id: str) -> dict[str, Any]:
            return _output(keyring.active, registry.tenant, record_id, replies[at], keep)

        for at in wanted:  # This is most of the work, so it is done while nobody waits.
            output(at, results[at])
        registry.database.yield_to_writers(max(0.0, self._next_write - time.monotonic()))
        for attempt in range(_ATTEMPTS):
            try:
                with registry.database.write(exclusive=True, slow=True) as connection:
                    # Meanwhile, another import may have added some.
                    ids = choose_ids(connection, registry, [replies[at] for at in wanted])
                    new = [
                        (replies[at], output(at, it))
                        for at, it in zip(wanted, ids, strict=True)
                        if not isinstance(it, SkipReason)
                    ]
                    self._write(connection, keyring, new, keep)
                break
            except ConflictError:  # A live writer added one of the users at the same moment.
                if attempt + 1 == _ATTEMPTS:
                    raise
        registry.deployment.sealer.wake()
        # In the background, sealing would hold the write lock while it waits for the interpreter.
        registry.deployment.sealer.flush()
        self._next_write = time.monotonic() + _GAP_SECONDS
        for at, result in zip(wanted, ids, strict=True):
            results[at] = result
        return results

    def _preview(
        self, connection: sa.Connection, replies: Sequence[OldReply]
    ) -> list[str | SkipReason]:
        """What :meth:`add` would return, as of this snapshot."""
        results = choose_ids(connection, self._registry, replies)
        new = [at for at, result in enumerate(results) if not isinstance(result, SkipReason)]
        live_reasons = self._live.skip_reasons(connection, [replies[at] for at in new])
        for at, reason in zip(new, live_reasons, strict=True):
            results[at] = reason or results[at]
        return results

    def _write(
        self,
        connection: sa.Connection,
        keyring: Keyring,
        new: Sequence[tuple[OldReply, dict[str, Any]]],
        keep: Keep,
    ) -> None:
        if not new:
            return
        tenant, now = self._registry.tenant, datetime.now(UTC)
        names = sorted({reply.user_id for reply, _ in new if reply.user_id is not None})
        users: dict[str | None, User] = {
            name: ensure_user(connection, keyring, tenant, name) for name in names
        }
        rows, entries = [], []
        for reply, output in new:
            row = _with_user(keyring.active, output, reply, users.get(reply.user_id), keep)
            row["imported_at"] = now
            _, digests = statements.statements_of(row, None)
            row["stamp"] = keyring.stamp("record", digests[statements.FINISHED].hex())
            rows.append(row)
            entries += [
                {"kind": kind, "entry_id": row["id"], "digest": digest}
                for kind, digest in digests.items()
            ]
        # With RETURNING, SQLAlchemy sends all rows in a few statements.
        added = connection.execute(records.insert().returning(records.c.id, records.c.seq), rows)
        seqs = {row.id: row.seq for row in added}
        connection.execute(queue.insert().returning(queue.c.seq), entries)
        indexed = [
            (value, seqs[row["id"]])
            for row in rows
            for value in indexed_hashes(row["fingerprints"])
        ]
        insert_numbers(connection, passages, indexed)
        self._registry.log(connection, "import", {"records": len(rows)})


def _output(key: Key, tenant: str, record_id: str, reply: OldReply, keep: Keep) -> dict[str, Any]:
    """The columns that do not depend on the user."""
    fingerprints = None
    if keep != "nothing":
        secret = key.subkey("passage", tenant)
        fingerprints = take_fingerprints(secret, record_id, reply.text, reply.prompt, whole=True)
    return _EMPTY_ROW | {
        "id": record_id,
        "statement_format": statements.FORMAT,
        "tenant": tenant,
        "created_at": reply.created_at,
        "model_id": reply.model_id,
        "key_id": key.id,
        "unmarked_reason": IMPORTED,
        "sampling": "{}",
        "prompt_tokens": reply.prompt_tokens,
        "prompt_digest": statements.text_digest(key, tenant, f"prompt {record_id}", reply.prompt),
        "finished_at": reply.created_at,
        "finish_reason": reply.finish_reason,
        "completion_tokens": reply.completion_tokens,
        "output_digest": statements.text_digest(key, tenant, f"output {record_id}", reply.text),
        "fingerprints": fingerprints and fingerprints.to_bytes(),
    }


def _with_user(
    key: Key, output: dict[str, Any], reply: OldReply, user: User | None, keep: Keep
) -> dict[str, Any]:
    row = dict(output)
    if reply.source:
        secret = free_text_secret(key, row["tenant"], row["id"], user)
        row["tags"] = encrypt_free_text(secret, json_text("tags", {IMPORT_TAG: dict(reply.source)}))
    if keep == "wording":
        row["wording"] = KeptReply(reply.text).encrypt(statements.draws_secret(key, row, user))
        row["wording_digest"] = statements.draws_digest(row["wording"])
    return row | statements.user_columns(key, row, user)
