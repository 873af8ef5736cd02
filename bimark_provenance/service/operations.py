"""What a token's holder may do. The API and the site both come through here."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Request
from fastapi.responses import StreamingResponse

from bimark_provenance.audit.result import AuditResult
from bimark_provenance.audit.signed import detection
from bimark_provenance.base.periods import parse_period
from bimark_provenance.documents import Document, Item, read_document
from bimark_provenance.documents.pieces import File
from bimark_provenance.documents.sniffing import sniff
from bimark_provenance.errors import InputError
from bimark_provenance.provenance import Provenance
from bimark_provenance.registry.access.tokens import Token
from bimark_provenance.registry.records.filters import with_typed_ids
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.record import Record
from bimark_provenance.reports.results import batch_results
from bimark_provenance.reports.verification import check_files
from bimark_provenance.reports.verification.file_check import FileCheck
from bimark_provenance.reports.verification.submitted import SubmittedFile
from bimark_provenance.service.downloads import report_download, report_name
from bimark_provenance.service.queries import Filters, RecordQuery, ReportQuery
from bimark_provenance.service.responses import TOKEN
from bimark_provenance.service.uploads import Form, Upload, read_batch
from bimark_provenance.web.limits import ConcurrencyLimit, RateLimit

# A request waits this long at most for an index to catch up.
_INDEX_SECONDS = 3.0


@dataclass(frozen=True)
class CheckResult:
    """An audit, cut down to what the role may see. A detector gets no ``result``."""

    detection: dict[str, Any]
    result: AuditResult | None
    signed: str
    document: Document


@dataclass(frozen=True)
class Operations:
    """One token's view: its tenant, its role, and its name in the event log.

    Attributes:
        provenance: Opened for the token's tenant and actor.
        token: The one that the request came with.
        evaluations: Attached to every report.
        file_readers: Limits how many uploads are parsed at once, across all requests.
        row_rate: Limits how many rows a detector checks, across all requests.
        rewrite_options: The further arguments of an auditor's audits, for tracing rewrites.
    """

    provenance: Provenance
    token: Token
    evaluations: Sequence[Path]
    file_readers: ConcurrencyLimit
    row_rate: RateLimit
    rewrite_options: Mapping[str, Any]

    @property
    def is_auditor(self) -> bool:
        """Whether the token may see records. A detector's may not."""
        return self.token.role == "auditor"

    def read(self, data: bytes, name: str, encoding: str | None = None) -> Document:
        """Read an upload. Plain text does not wait behind files that need a reader."""
        with nullcontext() if sniff(File(data, name)) == "text" else self.file_readers:
            return read_document(data, name, encoding=encoding)

    def check(self, document: Document, weak_leads: bool = False) -> CheckResult:
        """Audit a text. Only an auditor may ask for weak leads."""
        if weak_leads:
            self.require_auditor()
        options = self.rewrite_options if self.is_auditor else {}
        result = self.provenance.audit(
            document, must_log=True, weak_leads=weak_leads, index_seconds=_INDEX_SECONDS, **options
        )
        signed = self.provenance.sign_result(result, detection_only=not self.is_auditor)
        return CheckResult(detection(result), result if self.is_auditor else None, signed, document)

    def check_all(
        self, files: Sequence[Upload], column: str | None, encoding: str | None, weak_leads: bool
    ) -> list[tuple[Item, CheckResult | None]]:
        """Audit each file, or each of its rows. One that could not be audited has an ``error``."""
        if weak_leads:
            self.require_auditor()
        with self.file_readers:
            items = read_batch(files, column, encoding)
        # Each answer tells a forger something, so a batch must not multiply a detector's rate.
        if not self.is_auditor and (wait := self.row_rate.take(self.token.id, len(items))):
            seconds = math.ceil(wait)
            message = f"Too many rows. This batch can be checked in {seconds} seconds."
            raise HTTPException(429, message, {"retry-after": str(seconds)})
        return [self._check_item(item, weak_leads) for item in items]

    def _check_item(self, item: Item, weak_leads: bool) -> tuple[Item, CheckResult | None]:
        if item.document is None:
            return item, None
        try:
            return item, self.check(item.document, weak_leads)
        except InputError as error:
            return replace(item, error=str(error)), None

    def spreadsheet(
        self, results: Sequence[tuple[Item, CheckResult | None]], zone: tzinfo
    ) -> bytes:
        """What :meth:`check_all` found, as CSV."""
        lines = [batch_results.header(with_records=self.is_auditor)]
        for item, checked in results:
            detected, result = (checked.detection, checked.result) if checked else (None, None)
            lines.append(
                batch_results.lines(item, detected, result, zone, with_records=self.is_auditor)
            )
        return b"".join(lines)

    def verify(self, form: Form) -> list[FileCheck]:
        """Check signed files. Only what they hold is shown, so any role may ask."""
        files = [
            SubmittedFile.of_bytes(upload.name, upload.data, as_original=field == "original")
            for field, upload in form.files
        ]
        keys = self.provenance.public_keys()
        with self.file_readers:  # A zip archive is expanded in memory.
            return check_files(files, keys)

    def records(self, query: RecordQuery, where: RecordFilter) -> tuple[list[Record], str | None]:
        """A page of records, and where the next one starts."""
        self.require_auditor()
        found = list(
            self.provenance.iter_records(where, limit=query.limit + 1, after=query.after or None)
        )
        shown = found[: query.limit]
        # Ids beside a user would tie that user's records together even after an erasure.
        of_one_user = where.user_id or where.pseudonym
        seen: Any = len(shown) if of_one_user else [record.id for record in shown]
        self.provenance.log_access(
            "records", user_id=where.user_id, pseudonym=where.pseudonym, records=seen
        )
        return shown, shown[-1].id if len(found) > len(shown) else None

    def record(self, record_id: str) -> Record:
        """One record."""
        self.require_auditor()
        record = self.provenance.record(record_id)
        self.provenance.log_access("record", records=[record.id])
        return record

    def report(self, query: ReportQuery, *, from_form: bool = False) -> StreamingResponse:
        """A signed report, as a download. The API's always has the same name, for programs."""
        self.require_auditor()
        where = self.where(query, from_form=from_form)
        if not query.allow_empty:
            try:
                self.provenance.check_filter(where, time_zone=str(query.zone()))
            except InputError:  # The refusal too tells the auditor something about a user.
                self.provenance.log_access(
                    "records", user_id=where.user_id, pseudonym=where.pseudonym, records=0
                )
                raise
        report = self.provenance.report(
            where,
            time_zone=str(query.zone()),
            show_users=query.show_users,
            evaluations=self.evaluations,
            check_ledger=query.check_ledger,
            must_log=True,
            allow_empty=True,
        )
        name = report_name(where, query.zone()) if from_form else "report"
        return report_download(report, query.format, name)

    def where(self, filters: Filters, *, from_form: bool = False) -> RecordFilter:
        """The record filter. A form says "To (included)", so there a time of day is included."""
        self.require_auditor()
        start, end, zone = filters.since.strip(), filters.until.strip(), str(filters.zone())
        since, until = parse_period(start, end, zone=zone, include_end=from_form)
        pseudonym = filters.pseudonym.strip().lower() or None
        user, model = (it if it.strip() else None for it in (filters.user, filters.model))
        where = RecordFilter(pseudonym=pseudonym, since=since, until=until)
        return with_typed_ids(where, user, model, self.provenance.iter_records)

    def require_auditor(self) -> None:
        """Refuse a detector."""
        if not self.is_auditor:
            raise HTTPException(403, "This needs an auditor's token.")


def _operations(request: Request) -> Operations:
    token, state = request.scope[TOKEN], request.app.state
    provenance = state.provenance.for_tenant(token.tenant, actor=token.actor)
    return Operations(
        provenance,
        token,
        state.evaluations,
        state.file_readers,
        state.row_rate,
        state.rewrite_options,
    )


CurrentOperations = Annotated[Operations, Depends(_operations)]
