"""Gather a report from one snapshot of the registry, write it in a format, and sign it."""

from __future__ import annotations

import hashlib
import os
import warnings
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Literal, get_args

import sqlalchemy as sa

from bimark_provenance.audit.signed import detector_id
from bimark_provenance.base.canonical import timestamp
from bimark_provenance.base.file_names import warn_if_misnamed
from bimark_provenance.base.files import replacing
from bimark_provenance.base.periods import parse_zone
from bimark_provenance.errors import InputError
from bimark_provenance.keys.signing import sign
from bimark_provenance.registry.database import ReadOnlyError
from bimark_provenance.registry.integrity.verify import Verification, verify_registry
from bimark_provenance.registry.ledger.key_history import key_history
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.users import find_users
from bimark_provenance.registry.registry import Registry
from bimark_provenance.reports.compliance import duties, formats, model, sentences
from bimark_provenance.reports.compliance.activity import read_activity, read_disclosure
from bimark_provenance.reports.compliance.outputs import Outputs
from bimark_provenance.reports.compliance.tally import Tally
from bimark_provenance.reports.evaluation import load_evaluation
from bimark_provenance.reports.trailer import TRAILERS, sidecar

Format = Literal["html", "json", "csv"]
FORMATS: tuple[Format, ...] = get_args(Format)
Rows = Literal["outputs", "duties"]

_HOW_TO_ASK: dict[str, str] = {
    name: f'format="{name}" (--format {name} to the command)' for name in FORMATS
}


class Report:
    """Made by ``Provenance.report``, which describes the arguments."""

    def __init__(
        self,
        registry: Registry,
        where: RecordFilter,
        time_zone: str,
        show_users: bool,
        evaluations: Sequence[str | os.PathLike[str]],
        check_ledger: bool,
    ) -> None:
        if where.writer is not None:  # It would look as if it covered all records.
            raise InputError("A report cannot be limited to a writer. List those records instead.")
        self._registry, self._where, self._show_users = registry.checked(), where, show_users
        self._zone = parse_zone(time_zone)
        self._evaluations = [load_evaluation(path) for path in evaluations]
        self._check_ledger = check_ledger
        #: Whether the event log says that this report was made.
        self.logged = True

    def save(
        self, path: str | os.PathLike[str], format: Format = "html", *, rows: Rows = "outputs"
    ) -> None:
        """Write a file, whole or not at all. A CSV file gets its signature in ``<path>.jws``.

        The file's name does not choose the format. If it names another one than ``format``,
        there is a ``FileNameWarning``.
        """
        _check_options(format, rows)
        warn_if_misnamed(path, format, _HOW_TO_ASK, stacklevel=2)
        with replacing(Path(path)) as file:
            envelope = self.write(file, format, rows=rows)
        if format not in TRAILERS:
            with replacing(sidecar(Path(path))) as file:
                file.write(f"{envelope}\n".encode())

    def write(self, file: IO[bytes], format: Format = "html", *, rows: Rows = "outputs") -> str:
        """Stream the report in bounded memory, and return its signature as a JWS.

        A CSV has ``rows`` for either ``outputs`` or ``duties``. The other formats hold both.
        """
        _check_options(format, rows)
        check = verify_registry(self._registry) if self._check_ledger else None
        ledger, issued_at = self._ledger(check), timestamp(datetime.now(UTC))
        failed_check = check if ledger.status == "failed" else None
        digest, keyring = hashlib.sha256(), self._registry.keyring
        with self._registry.database.read(slow=True) as connection:
            outputs = Outputs(
                connection, self._registry, self._where, self._show_users, failed_check
            )
            scope = self._scope(connection)
            if format == "csv" and rows == "outputs":
                chunks = formats.output_rows(outputs, ledger, self._show_users)
            else:
                tally = Tally(outputs, self._zone, self._where.until)
                summary = self._summary(connection, outputs, tally, scope, ledger, issued_at)
                if format == "html":
                    chunks = formats.html_chunks(summary, outputs, tally)
                elif format == "json":
                    chunks = formats.json_chunks(summary, outputs)
                else:
                    chunks = formats.duty_rows(summary)
            for chunk in chunks:
                digest.update(chunk)
                file.write(chunk)
        statement = {
            "type": model.REPORT,
            "format": format,
            "sha256": digest.hexdigest(),
            "issued_at": issued_at,
            "detector": {"id": detector_id(keyring)},
            "scope": scope.model_dump(),
            "ledger": ledger.status,
        }
        envelope = sign(keyring.active, statement)
        file.write(TRAILERS.get(format, "").format(envelope).encode())
        return envelope

    def _log_request(self, log_access: Callable[..., None], must_log: bool) -> None:
        """Log that the report was asked for. If a read-only database cannot, the report says so."""
        user_id, pseudonym = self._where.user_id, self._where.pseudonym
        try:
            log_access("report", user_id=user_id, pseudonym=pseudonym, shows_users=self._show_users)
        except ReadOnlyError:
            if must_log:
                raise
            self.logged = False
            warnings.warn(sentences.NOT_LOGGED, stacklevel=3)

    def _ledger(self, found: Verification | None) -> model.Ledger:
        if found is None:
            return model.Ledger(status="not checked", problems=0, checkpoint=None)
        # How many problems lie outside the tenant would say how many records others have.
        own = found.tenant_problem_counts.get(self._registry.tenant, 0)
        problems = own + bool(found.shared_problem_count)
        return model.Ledger(
            status="failed" if problems else "verified",
            problems=problems,
            problems_elsewhere=found.problem_count > own + found.shared_problem_count,
            checkpoint=found.checkpoint,
        )

    def _scope(self, connection: sa.Connection) -> model.Scope:
        where, registry = self._where, self._registry
        user = where.user_id
        if user is not None and not self._show_users:
            found = find_users(connection, registry.keyring, registry.tenant, user)
            user = found[0].pseudonym if found else "(a user with no records)"
        user = user or where.pseudonym
        return model.Scope(
            tenant=registry.tenant,
            since=where.since and timestamp(where.since),
            until=where.until and timestamp(where.until),
            time_zone=str(self._zone),
            model_id=where.model_id,
            user=user and user.encode("utf-8", "backslashreplace").decode(),
            shows_user_ids=self._show_users,
        )

    def _summary(
        self,
        connection: sa.Connection,
        outputs: Outputs,
        tally: Tally,
        scope: model.Scope,
        ledger: model.Ledger,
        issued_at: str,
    ) -> model.Summary:
        keyring, (coverage, by_model) = self._registry.keyring, tally.coverage()
        kinds, kinds_by_model = tally.kinds()
        not_traceable, caveats = tally.reasons_and_caveats()
        summary = model.Summary(
            type="bimark.report.v1",
            issued_at=issued_at,
            detector=detector_id(keyring),
            disclaimer=sentences.DISCLAIMER,
            scope=scope,
            headline=sentences.headline(coverage),
            attention=[],
            coverage=coverage,
            empty_calls=tally.empty_calls,
            stored_replies=tally.stored,
            storage=sentences.storage(tally.stored),
            traceable_from_bits=round(outputs.bits_needed.watermark, 1),
            passage_from_bits=round(outputs.bits_needed.passage, 1),
            by_model=by_model,
            servers=tally.servers(),
            volume=tally.volume(),
            exception_counts=tally.exception_counts(),
            keys=[
                model.KeyEntry(
                    id=key.id,
                    state=key.state,
                    created_at=timestamp(key.created_at),
                    revoked_at=key.revoked_at and timestamp(key.revoked_at),
                    outputs=tally.by_key[key.id],
                )
                for key in key_history(connection, keyring)
            ],
            activity=read_activity(connection, self._registry, self._where),
            ledger=ledger,
            evaluations=self._evaluations,
            measures=[],
            kinds=kinds,
            kinds_by_model=kinds_by_model,
            not_traceable=not_traceable,
            caveats=caveats,
            imports=tally.imports(),
            disclosure=read_disclosure(connection, self._registry, self._where),
        )
        summary.attention = sentences.attention(summary)
        summary.attention += [] if self.logged else [sentences.NOT_LOGGED]
        summary.duties = duties.duties(summary)
        summary.measures = duties.measures(summary.duties)
        summary.overview = sentences.overview(summary)
        return summary


def _check_options(format: str, rows: str) -> None:
    if rows not in get_args(Rows):
        raise InputError(f"The rows must be outputs or duties, not {rows!r}.")
    if format not in FORMATS:
        raise InputError(f"The format must be html, json or csv, not {format!r}.")
