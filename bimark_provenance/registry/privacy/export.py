"""All that the registry holds about one person: their records, and who used them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple, get_args

import sqlalchemy as sa

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.registry.database import chunks, tables
from bimark_provenance.registry.ledger.events import Event, read_events
from bimark_provenance.registry.privacy.tenants import covered_tenants
from bimark_provenance.registry.records.reader import PAGE, RecordFilter, StoredRecord, fetch
from bimark_provenance.registry.records.record import Record
from bimark_provenance.registry.records.users import find_users
from bimark_provenance.registry.registry import Registry

Kept = Literal["wording", "odds", "draws", "fingerprints", "output_digest", "prompt_digest"]


class Audit(NamedTuple):
    """An audit that listed a record. Its ``standing`` is None if the log does not have it."""

    at: datetime
    standing: str | None


class Access(NamedTuple):
    """A time that someone read the person's records, and ``what`` they asked for."""

    at: datetime
    what: str


@dataclass(frozen=True)
class ExportedRecord:
    """A record, with what is kept of its reply and the audits that listed it."""

    record: Record
    wording: str | None
    kept: tuple[Kept, ...]
    audits: list[Audit]

    @property
    def storage(self) -> str:
        """What is kept, in sentences."""
        return " ".join(_storage_sentences(self.record, self.kept))

    def to_dict(self) -> dict[str, Any]:
        """The record as JSON values."""
        return self.record.to_dict() | {
            "wording": self.wording,
            "storage": self.storage,
            "kept": list(self.kept),
            "audits": [{"at": timestamp(it.at), "standing": it.standing} for it in self.audits],
        }


class TenantExport:
    """One tenant's part of an export. It has nothing on who audited, or on other matches.

    Attributes:
        audits: By the id of the person's record, oldest first.
        accesses: Oldest first.
        log_is_intact: False if an altered event could have been about the person.
    """

    def __init__(self, registry: Registry, user_id: str) -> None:
        self._registry, self.tenant = registry, registry.tenant
        self.audits: dict[str, list[Audit]] = defaultdict(list)
        self.accesses: list[Access] = []
        self.log_is_intact = True
        records, keyring = tables.records, registry.checked().keyring
        with registry.read(slow=True) as connection:
            theirs = RecordFilter(user_id=user_id).conditions(connection, registry)
            newest_first = records.c.created_at.desc(), records.c.id.desc()
            query = sa.select(records.c.id).where(*theirs).order_by(*newest_first)
            self._ids = dict.fromkeys(connection.scalars(query))
            users = find_users(connection, keyring, self.tenant, user_id)
            self._pseudonyms = {user.pseudonym for user in users}
            kinds = tables.events.c.kind.in_(["audit", "access"])
            for event in read_events(connection, keyring, self.tenant, kinds) if users else ():
                self._add_event(event)

    def records(self) -> Iterator[ExportedRecord]:
        """Newest first. Each page has its own transaction, so a slow reader holds nothing open."""
        for page in chunks(self._ids, PAGE):
            with self._registry.read() as connection:
                rows = fetch(connection, self._registry, tables.records.c.id.in_(page))
            found = {it.record.id: it for it in rows if it.record.user_state != "erased"}
            yield from (self._exported(found[name]) for name in page if name in found)

    def _exported(self, stored: StoredRecord) -> ExportedRecord:
        record, reply = stored.record, stored.reply(self._registry.keyring, with_steps=False)
        columns = {**stored.row, "odds": stored.row["odds_steps"]}
        kept = tuple(name for name in get_args(Kept) if columns[name])
        # A record that fails its check may be someone else's, and so may its audits.
        audits = [] if record.problems else self.audits.get(record.id, [])
        return ExportedRecord(record, reply.text if reply else None, kept, audits)

    def _add_event(self, event: Event) -> None:
        self.log_is_intact &= event.intact
        details = event.details
        listed = details["records"] if isinstance(details.get("records"), list) else []
        theirs = [(at, it) for at, it in enumerate(listed) if str(it) in self._ids]
        if event.kind == "audit":
            # Earlier releases logged only the standing of the first match.
            standings = dict(enumerate(details.get("standings") or [details.get("standing")]))
            for record_id, at in {it: at for at, it in reversed(theirs)}.items():
                self.audits[record_id].append(Audit(event.created_at, standings.get(at)))
        elif theirs or details.get("user") in self._pseudonyms:
            self.accesses.append(Access(event.created_at, details["what"]))


def tenant_exports(registry: Registry, user_id: str, all_tenants: bool) -> list[TenantExport]:
    """The parts of a person's export."""
    return [TenantExport(it, user_id) for it in covered_tenants(registry, user_id, all_tenants)]


def _storage_sentences(record: Record, kept: tuple[Kept, ...]) -> Iterator[str]:
    if "wording" in kept:
        what = "what was saved of this reply" if record.status == "started" else "this reply"
        yield f"The registry stores {what}, encrypted, until its user is erased or it is purged."
        yield "Its words and meaning may be indexed for searching."
    else:
        yield "The registry does not store the text of this reply."
    if "odds" in kept or "draws" in kept:
        yield "It keeps, encrypted, how likely each word was."
    if "fingerprints" in kept:
        yield "It keeps fingerprints of the wording, which recognise a copy and outlast an erasure."
    if "wording" not in kept and "draws" in kept:
        yield "From these, someone who has the registry's keys could work out much of the reply."
    if "output_digest" in kept:
        yield "It keeps a digest, which recognises the whole reply."
    if "prompt_digest" in kept:
        yield "It does not store the prompt, only a digest that could confirm a guess at it."
    else:
        yield "It does not store the prompt."
