"""What the event log shows of a report's period: audits, erasures, labels and detectors."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, cast

import sqlalchemy as sa

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.ledger.events import Event, EventKind, read_events
from bimark_provenance.registry.privacy.holds import read_holds
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.registry import Registry
from bimark_provenance.reports.compliance.model import (
    Activity,
    Disclosure,
    Finding,
    Labels,
    PublicDetector,
)


def read_activity(connection: sa.Connection, registry: Registry, where: RecordFilter) -> Activity:
    """The tenant's audits, reads, erasures and purges in the period."""
    moment, keyring = tables.events.c.created_at, registry.keyring
    period = [moment >= where.since] if where.since else []
    period += [moment < where.until] if where.until else []
    kinds, records, verdicts, auditors = (Counter[str]() for _ in range(4))
    findings, cut_off = Counter[Finding](), ""
    for event in read_events(connection, keyring, registry.tenant, *period):
        if not event.intact:
            continue  # The ledger check reports it.
        kinds[event.kind] += not event.details.get("continues")  # A large erasure has several.
        if event.kind == "audit":
            verdicts[event.details["verdict"]] += 1
            auditors[event.actor] += 1
            if finding := _finding(event.details):
                findings[finding] += 1
        elif event.kind in ("erasure", "purge"):
            records[event.kind] += event.details["records"]
            cut_off = max(cut_off, event.details.get("before", ""))
    return Activity(
        audits=dict(verdicts.most_common()),
        findings=dict(findings.most_common()),
        auditors=dict(auditors.most_common()),
        record_accesses=kinds["access"],
        erasures=kinds["erasure"],
        erased_records=records["erasure"],
        purged_records=records["purge"],
        purged_before=cut_off or None,
        legal_holds=len(read_holds(connection, keyring, registry.tenant)[0]),
    )


def read_disclosure(
    connection: sa.Connection, registry: Registry, where: RecordFilter
) -> Disclosure:
    """The labels and detectors of the whole tenant. An altered event counts for nothing."""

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


def _finding(audit: Mapping[str, Any]) -> Finding | None:
    if "standing" not in audit:  # In format 1, a watermark attributed and a passage had no bound.
        by_verdict: dict[str, Finding] = {
            "attributed": "watermark",
            "passage_match": "unbounded_lead",
        }
        return by_verdict.get(audit["verdict"])
    standing = audit["standing"]
    return cast(Finding | None, audit["technique"] if standing == "attributed" else standing)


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
