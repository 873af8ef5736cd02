"""What a token's holder may do. The API and the site both come through here."""

from __future__ import annotations

import math
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path
from typing import IO, Annotated, Any, ClassVar

from fastapi import Depends, HTTPException, Request
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from bimark_provenance.audit.result import AuditResult
from bimark_provenance.audit.signed import detection
from bimark_provenance.base.periods import parse_period, parse_zone
from bimark_provenance.documents import Document, Item, read_document
from bimark_provenance.documents.pieces import File
from bimark_provenance.documents.sniffing import sniff
from bimark_provenance.errors import InputError
from bimark_provenance.provenance import Provenance
from bimark_provenance.registry.access.tokens import Token
from bimark_provenance.registry.records.filters import why_empty
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.record import Record
from bimark_provenance.registry.records.typed_filter import with_typed_ids
from bimark_provenance.reports import Format, batch_results
from bimark_provenance.service.downloads import report_name
from bimark_provenance.service.uploads import Upload, items_of
from bimark_provenance.web.limits import ConcurrencyLimit, RateLimit

# A request waits this long at most for an index to catch up.
_INDEX_SECONDS = 3.0
_MEDIA_TYPES = {"html": "text/html", "json": "application/json", "zip": "application/zip"}


class Filters(BaseModel):
    """Which records to cover. A blank field is no filter."""

    user: str = ""
    pseudonym: str = Field("", description="What reports call a user, such as user-0123456789ab.")
    model: str = ""
    since: str = Field("", description="Such as 2026-03-01, March 2026 or 30 days ago.")
    until: str = Field(
        "",
        description="A day or a month is included whole. A time of day is not, unless the word "
        "`included` follows it.",
    )
    time_zone: str = Field("UTC", description="Such as Europe/Berlin, Berlin or +02:00.")

    include_end: ClassVar[bool] = False

    def zone(self) -> tzinfo:
        """The zone that the dates are meant in."""
        return parse_zone(self.time_zone if self.time_zone.strip() else "UTC")


class RecordQuery(Filters):
    """One page of records, newest first."""

    limit: int = Field(50, ge=1, le=500)
    after: str = Field("", description="The last record id of the page before.")


class ReportQuery(Filters):
    """A report. CSV comes in a zip archive, with its signature."""

    format: Format = "html"
    show_users: bool = False
    check_ledger: bool = True
    allow_empty: bool = Field(False, description="Sign it even if its filters select no record.")


@dataclass(frozen=True)
class Checked:
    """An audit, cut down to what the role may see. A detector gets no ``result``."""

    detection: dict[str, Any]
    result: AuditResult | None
    signed: str
    document: Document


@dataclass(frozen=True)
class Operations:
    """One token's view: its tenant, its role, and its name in the event log.

    ``rewrites`` has the arguments that an auditor's audits get for tracing rewrites.
    """

    provenance: Provenance
    token: Token
    evaluations: Sequence[Path]
    readers: ConcurrencyLimit
    row_rate: RateLimit
    rewrites: Mapping[str, Any]

    def read(self, data: bytes, name: str, encoding: str | None = None) -> Document:
        """Read an upload. Plain text does not wait behind files that need a reader."""
        with nullcontext() if sniff(File(data, name)) == "text" else self.readers:
            return read_document(data, name, encoding=encoding)

    def check(self, document: Document, weak_leads: bool = False) -> Checked:
        """Audit a text. Only an auditor may ask for weak leads."""
        if weak_leads:
            self.require_auditor()
        limited = self.token.role != "auditor"
        slow = {} if limited else self.rewrites
        result = self.provenance.audit(
            document, must_log=True, weak_leads=weak_leads, index_seconds=_INDEX_SECONDS, **slow
        )
        signed = self.provenance.sign_result(result, detection_only=limited)
        return Checked(detection(result), None if limited else result, signed, document)

    def check_all(
        self, files: Sequence[Upload], column: str | None, encoding: str | None, weak_leads: bool
    ) -> list[tuple[Item, Checked | None]]:
        """Audit each file, or each of its rows. One that could not be audited has an ``error``."""
        if weak_leads:
            self.require_auditor()
        with self.readers:
            items = items_of(files, column, encoding)
        # Each answer tells a forger something, so a batch must not multiply a detector's rate.
        if self.token.role != "auditor" and (wait := self.row_rate.wait(self.token.id, len(items))):
            seconds = math.ceil(wait)
            message = f"Too many rows. This batch can be checked in {seconds} seconds."
            raise HTTPException(429, message, {"retry-after": str(seconds)})
        return [self._check_item(item, weak_leads) for item in items]

    def _check_item(self, item: Item, weak_leads: bool) -> tuple[Item, Checked | None]:
        if item.document is None:
            return item, None
        try:
            return item, self.check(item.document, weak_leads)
        except InputError as error:
            return replace(item, error=str(error)), None

    def spreadsheet(self, done: Sequence[tuple[Item, Checked | None]], zone: tzinfo) -> bytes:
        """What :meth:`check_all` found, as CSV."""
        in_full = self.token.role == "auditor"
        lines = [batch_results.header(with_records=in_full)]
        for item, checked in done:
            told, result = (checked.detection, checked.result) if checked else (None, None)
            lines.append(batch_results.lines(item, told, result, zone, with_records=in_full))
        return b"".join(lines)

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

    def report(self, query: ReportQuery, *, named_by_period: bool = False) -> StreamingResponse:
        """A signed report, as a download. Programs rely on the API's having one name."""
        self.require_auditor()
        where = self.where(query)
        if not query.allow_empty:
            try:
                self.check_filter(where, query.zone())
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
        name = report_name(where, query.zone()) if named_by_period else "report"
        kind = "zip" if query.format == "csv" else query.format
        with ExitStack() as on_failure:
            file = on_failure.enter_context(tempfile.SpooledTemporaryFile(2**24))
            if kind == "zip":
                with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                    with archive.open(f"{name}.csv", "w", force_zip64=True) as member:
                        envelope = report.write(member, "csv")
                    archive.writestr(f"{name}.csv.jws", f"{envelope}\n")
            else:
                report.write(file, query.format)
            on_failure.pop_all()
        disposition = {"content-disposition": f'attachment; filename="{name}.{kind}"'}
        return StreamingResponse(_drain(file), media_type=_MEDIA_TYPES[kind], headers=disposition)

    def where(self, filters: Filters) -> RecordFilter:
        """The filter that these fields spell."""
        self.require_auditor()
        start, end, zone = filters.since.strip(), filters.until.strip(), str(filters.zone())
        since, until = parse_period(start, end, zone=zone, include_end=filters.include_end)
        pseudonym = filters.pseudonym.strip().lower() or None
        user, model = (it if it.strip() else None for it in (filters.user, filters.model))
        where = RecordFilter(pseudonym=pseudonym, since=since, until=until)
        return with_typed_ids(where, user, model, self.provenance.iter_records)

    def check_filter(self, where: RecordFilter, zone: tzinfo) -> None:
        """As ``Provenance.check_filter``, with the times of its message in the viewer's zone."""
        registry = self.provenance._registry
        with registry.read(slow=True) as connection:
            if reason := why_empty(connection, registry, where, zone):
                raise InputError(reason)

    def require_auditor(self) -> None:
        """Refuse a detector."""
        if self.token.role != "auditor":
            raise HTTPException(403, "This needs an auditor's token.")


def _operations(request: Request) -> Operations:
    token, state = request.scope["auth"], request.app.state
    provenance = state.provenance.for_tenant(token.tenant, actor=token.actor)
    return Operations(
        provenance, token, state.evaluations, state.readers, state.row_rate, state.rewrites
    )


def _drain(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield from iter(lambda: file.read(2**20), b"")


CurrentOperations = Annotated[Operations, Depends(_operations)]
