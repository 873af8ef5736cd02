"""Make one tenant's reports and exhibits."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bimark_provenance.audit.options import as_document
from bimark_provenance.audit.result import AuditResult
from bimark_provenance.documents.document import Document
from bimark_provenance.errors import EmptyFilterWarning, InputError
from bimark_provenance.registry.database import ReadOnlyError
from bimark_provenance.registry.records.finder import RecordFinder
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.registry import Registry
from bimark_provenance.reports.compliance.report import Report
from bimark_provenance.reports.compliance.sentences import NOT_LOGGED
from bimark_provenance.reports.results.exhibit import write_exhibit


@dataclass(frozen=True)
class Reporter:
    """``Provenance`` describes the arguments of these methods."""

    registry: Registry
    records: RecordFinder
    log_access: Callable[..., None]
    sign_result: Callable[[AuditResult], str]

    def report(
        self,
        where: RecordFilter,
        *,
        time_zone: str,
        show_users: bool,
        evaluations: Sequence[str | os.PathLike[str]],
        check_ledger: bool,
        must_log: bool,
        allow_empty: bool,
    ) -> Report:
        """A compliance report. Asking for it is logged."""
        if where.writer is not None:  # It would look as if it covered all records.
            raise InputError("A report cannot be limited to a writer. List those records instead.")
        registry = self.registry.checked()
        report = Report(registry, where, time_zone, show_users, evaluations, check_ledger)
        if not allow_empty and (reason := self.records.why_empty(where)):
            warnings.warn(reason, EmptyFilterWarning, stacklevel=3)
        try:
            self.log_access(
                "report", user_id=where.user_id, pseudonym=where.pseudonym, shows_users=show_users
            )
        except ReadOnlyError:
            if must_log:
                raise
            report.logged = False
            warnings.warn(NOT_LOGGED, stacklevel=3)
        return report

    def exhibit(self, result: AuditResult, text: str | Document, name: str) -> bytes:
        """A result as one signed HTML page."""
        keyring, document = self.registry.deployment.for_reading(), as_document(text)
        signed = self.sign_result(result)
        return write_exhibit(keyring, self.registry.tenant, result, document, name, signed)
