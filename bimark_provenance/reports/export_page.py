"""A person's export as a page in plain language, to be handed to that person."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from bimark_provenance.base.periods import parse_zone
from bimark_provenance.registry.privacy.export import Audit, ExportedRecord, TenantExport
from bimark_provenance.reports.templating import render


@dataclass(frozen=True)
class _Section:
    export: TenantExport
    replies: list[ExportedRecord]
    #: Records that fail their integrity check, and so may be someone else's.
    damaged: int

    @property
    def audits(self) -> list[tuple[Audit, int]]:
        """Each with the number of its reply on the page, newest first."""
        numbered = enumerate(self.replies, start=1)
        found = [(audit, number) for number, reply in numbered for audit in reply.audits]
        return sorted(found, key=lambda pair: pair[0].at, reverse=True)


def write_export_page(exports: Sequence[TenantExport], user_id: str, time_zone: str) -> bytes:
    """The page. It names no auditor, and no other person whom an audit listed."""
    parse_zone(time_zone)
    sections = []
    for export in exports:
        records = list(export.records())
        intact = [it for it in records if not it.record.problems]
        if records:
            sections.append(_Section(export, intact, len(records) - len(intact)))
    return render(
        "export.html", user_id=user_id, sections=sections, zone=time_zone, now=datetime.now(UTC)
    )
