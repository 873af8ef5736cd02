"""What the event log shows of labels and detectors in a report's period."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import datetime

import sqlalchemy as sa

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.ledger.events import Event, EventKind, read_events
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.registry import Registry
from bimark_provenance.reports.compliance.model import Disclosure, Labels, PublicDetector


def read_disclosure(
    connection: sa.Connection, registry: Registry, where: RecordFilter
) -> Disclosure:
    """For the whole tenant. An altered event counts for nothing."""

    def events(*kinds: EventKind) -> Iterable[Event]:
        of_kinds = tables.events.c.kind.in_(kinds)
        found = read_events(connection, registry.keyring, registry.tenant, of_kinds)
        return (event for event in found if event.intact)

    return Disclosure(
        labels=_labels(it for it in events("label") if _overlaps(where, it.created_at)),
        public_detector=_public_detector(events("public-detector"), where),
        detector_tokens=_detector_tokens(
            events("token-created", "token-revoked", "key-added", "key-revoked"), where
        ),
    )


def _overlaps(where: RecordFilter, first: datetime, last: datetime | None = None) -> bool:
    began = where.until is None or first < where.until
    return began and (where.since is None or (last or first) >= where.since)


def _labels(events: Iterable[Event]) -> Labels:
    formats, standards, visible = Counter[str](), Counter[str](), 0
    for event in events:
        formats[event.details["format"]] += 1
        standards.update(event.details["standards"])
        visible += bool(event.details["visible"])
    return Labels(
        files=formats.total(),
        by_format=dict(formats.most_common()),
        by_standard=dict(standards.most_common()),
        visible=visible,
    )


def _public_detector(events: Iterable[Event], where: RecordFilter) -> PublicDetector:
    runs = defaultdict[str, list[Event]](list)
    for event in events:
        runs[event.details["run"]].append(event)
    starts, unconfirmed, days = [], [], set()
    for run in runs.values():
        first, last = run[0].created_at, run[-1].created_at
        if _overlaps(where, first, last):
            starts.append(first)
        elif where.since and last < where.since and run[-1].details["state"] != "stopped":
            unconfirmed.append(last)  # A server that is killed logs no stop.
        answers = (it.created_at for it in run if it.details["state"] == "answered")
        days |= {moment.date() for moment in answers if _overlaps(where, moment)}
    return PublicDetector(
        on=bool(starts),
        started_at=timestamp(min(starts)) if starts else None,
        days_with_answers=len(days),
        last_seen_at=timestamp(max(unconfirmed)) if unconfirmed and not starts else None,
    )


def _detector_tokens(events: Iterable[Event], where: RecordFilter) -> int:
    """A token ends when it expires or is revoked, or when the key that issued it is revoked."""
    issued, revoked, key_id = [], dict[str | None, datetime](), None
    for event in events:
        if event.kind == "key-added":
            key_id = event.details["key_id"]
        elif event.kind != "token-created":
            revoked[event.details.get("id") or event.details["key_id"]] = event.created_at
        elif event.details["role"] == "detector":
            issued.append((event, key_id))
    count = 0
    for event, key_id in issued:
        expiry = event.details.get("expires_at")
        ends = [revoked.get(event.details["id"]), revoked.get(key_id)]
        ends.append(expiry and datetime.fromisoformat(expiry))
        count += _overlaps(where, event.created_at, min(filter(None, ends), default=where.since))
    return count
