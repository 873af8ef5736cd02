"""Tell whether an old reply has a record already, or once had one.

An imported record's id is a keyed hash of the reply's second, its text and a counter. The ledger
keeps every id, so a repeat is recognised even after a purge. The user is left out of the hash:
otherwise a holder of the keys could try names against it, and so undo an erasure.
"""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import Enum
from typing import Any

import sqlalchemy as sa

from bimark_provenance.base.canonical import utf8
from bimark_provenance.keys import Keyring
from bimark_provenance.passages.fingerprints import INDEX_WORDS, whole_hash
from bimark_provenance.registry.database import chunks
from bimark_provenance.registry.database.tables import leaves, records
from bimark_provenance.registry.names import repeatable_id_of
from bimark_provenance.registry.records.passage_index import records_by_hash
from bimark_provenance.registry.records.users import load_user_ids
from bimark_provenance.registry.registry import Registry
from bimark_provenance.text.words import Words

#: A log may give the time at which a reply ended, or read it from another clock.
SAME_REPLY_WITHIN = timedelta(minutes=10)

_MAX_RECORDS_PER_HASH = 200
_OWNERS = sa.select(
    *records.c["id", "seq", "user_seq", "model_id", "erasure_stamp", "created_at", "imported_at"]
)


@dataclass(frozen=True, kw_only=True, repr=False)
class OldReply:
    """A reply as a log gives it. ``source`` is what the log calls it, and is stored encrypted."""

    user_id: str | None
    created_at: datetime
    model_id: str
    text: str
    prompt: str = ""
    finish_reason: str = "stop"
    prompt_tokens: int | None = None
    completion_tokens: int | None = None
    source: Mapping[str, str] = field(default_factory=dict)


class SkipReason(Enum):
    """Why a reply gets no new record."""

    RECORDED = "recorded"
    #: A record with its time and text was erased or purged. Nothing says whose that was.
    REMOVED = "removed"


#: A user id and a model, or None for a record that was erased or purged.
_Owner = tuple[str | None, str] | None


def choose_ids(
    connection: sa.Connection, registry: Registry, replies: Sequence[OldReply]
) -> list[str | SkipReason]:
    """For each reply, the id that its record is to have, or what an earlier import did with it."""
    keyring, contents = registry.keyring, [_content(reply) for reply in replies]

    def id_of(content: tuple[int, str], counter: int) -> str:
        second, digest = content
        made_at = str(uuid.UUID(int=1000 * second << 80))
        request = f"import {second} {digest} {counter}"
        return repeatable_id_of(keyring, registry.tenant, made_at, request)

    taken: dict[tuple[int, str], list[_Owner]] = {content: [] for content in contents}
    first_free: dict[tuple[tuple[int, str], int], str] = {}
    unsettled, step = list(taken), 1
    while unsettled:
        asked = {it: [id_of(it, len(taken[it]) + n) for n in range(step)] for it in unsettled}
        owners = _owners(connection, keyring, [it for ids in asked.values() for it in ids])
        unsettled, step = [], 4 * step
        for content, ids in asked.items():
            for record_id in ids:
                if record_id not in owners:
                    first_free[content, len(taken[content])] = record_id
                    break
                taken[content].append(owners[record_id])
            else:
                unsettled.append(content)

    results: list[str | SkipReason] = []
    for reply, content in zip(replies, contents, strict=True):
        known = taken[content]
        if (reply.user_id, reply.model_id) in known:
            results.append(SkipReason.RECORDED)
        elif None in known:
            results.append(SkipReason.REMOVED)
        else:
            results.append(first_free.get((content, len(known))) or id_of(content, len(known)))
            known.append((reply.user_id, reply.model_id))
    return results


class LiveRecords:
    """Finds the replies that were recorded as they were written, since a log has those too."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._first: list[datetime] | None = None

    def skip_reasons(
        self, connection: sa.Connection, replies: Sequence[OldReply]
    ) -> list[SkipReason | None]:
        """None for each reply that has no such record, or too few words to be found by them."""
        keyring, tenant = self._registry.keyring, self._registry.tenant
        live = records.c.tenant == tenant, records.c.imported_at.is_(None)
        if self._first is None:
            first = sa.select(records.c.created_at).where(*live).order_by(records.c.created_at)
            self._first = list(connection.scalars(first.limit(1)))
        wholes = [self._whole_hashes(keyring, reply) for reply in replies]
        asked = sorted({it for own in wholes for it in own})
        found = records_by_hash(connection, asked, _MAX_RECORDS_PER_HASH)
        seqs = {seq for own in found.values() for seq in own}
        rows = {it.seq: it for it in _rows(connection, records.c.seq, seqs)}
        names = load_user_ids(connection, keyring, rows.values())

        def skip_reason(reply: OldReply, hashes: Sequence[int]) -> SkipReason | None:
            same = (rows[seq] for it in hashes for seq in found.get(it, ()) if seq in rows)
            near = [
                row
                for row in same
                if row.imported_at is None
                and abs(row.created_at - reply.created_at) <= SAME_REPLY_WITHIN
            ]
            if any(not it.erasure_stamp and names.get(it.user_seq) == reply.user_id for it in near):
                return SkipReason.RECORDED
            return SkipReason.REMOVED if any(row.erasure_stamp for row in near) else None

        return list(map(skip_reason, replies, wholes))

    def _whole_hashes(self, keyring: Keyring, reply: OldReply) -> list[int]:
        if not self._first or reply.created_at < self._first[0] - SAME_REPLY_WITHIN:
            return []
        if len(words := Words(reply.text)) < INDEX_WORDS:
            return []
        tenant = self._registry.tenant
        return [whole_hash(key.subkey("passage", tenant), words) for key in keyring.keys]


def _content(reply: OldReply) -> tuple[int, str]:
    """Two exports of one reply may differ in their fractions of a second and their white space."""
    text = " ".join(reply.text.split())
    return int(reply.created_at.timestamp()), hashlib.sha256(utf8(text)).hexdigest()


def _owners(connection: sa.Connection, keyring: Keyring, ids: Sequence[str]) -> dict[str, _Owner]:
    rows = _rows(connection, records.c.id, ids)
    names = {None: None} | load_user_ids(connection, keyring, rows)
    owners: dict[str, _Owner] = {
        row.id: (names[row.user_seq], row.model_id)
        if row.user_seq in names and not row.erasure_stamp
        else None
        for row in rows
    }
    rest = [record_id for record_id in ids if record_id not in owners]
    for chunk in chunks(rest):
        some = leaves.c.entry_id.in_(chunk)
        owners |= dict.fromkeys(connection.scalars(sa.select(leaves.c.entry_id).where(some)))
    return owners


def _rows(connection: sa.Connection, column: sa.Column[Any], values: Collection[Any]) -> list[Any]:
    queries = (_OWNERS.where(column.in_(chunk)) for chunk in chunks(values))
    return [row for query in queries for row in connection.execute(query)]
